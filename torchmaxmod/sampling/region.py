"""The feasible set in whitened coordinates, as the sampler sees it."""

import itertools

import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod._numerics import NEGLIGIBLE, TRIES
from torchmaxmod.constraints.system import TIGHT, InequalitySystem, Key
from torchmaxmod.posterior.mode import Ellipsoid, Mode
from torchmaxmod.qp.feasibility import REACHES, hidden_equalities
from torchmaxmod.qp.solve import row_space, solve
from torchmaxmod.sampling.draws import normal
from torchmaxmod.sampling.hmc import ActiveConstraints

THIN = 1e-3  # A wedge narrower than this angle, or width in sds, holds a millionth of the variance, and is closed.


class Region:
    """Coordinates `z` in which the posterior is standard normal within constraints, equalities taken out.

    Only inequalities that draws have been seen to break become active, since a bounce costs time in
    proportion to their number, and bounds on a sum of blocks are too many to list.
    """

    def __init__(self, gaussian: Ellipsoid, system: InequalitySystem, mode: Mode, solver: str) -> None:
        self.gaussian, self.system, self.mode, self.solver = gaussian, system, mode, solver
        self.room = min(_limits.DENSE_SIDE, _limits.WORKING_ENTRIES // system.basis.size)
        self._reset(system.equalities())

    def _reset(self, equalities: list[Key]) -> None:
        self.span = self.mode.white[:0]
        if equalities:
            rows = self.gaussian.whiten_rows(self.system.write(equalities)[0])
            self.span = (
                row_space(rows[rows.norm(dim=1) > NEGLIGIBLE])[0]
                if (rows.norm(dim=1) > NEGLIGIBLE).any()
                else self.span
            )
        self.peak = self.free(self.mode.white)
        self.known, self.active = dict.fromkeys(equalities), ActiveConstraints(self.peak)

    def free(self, white: Tensor) -> Tensor:
        """Remove the directions that the equalities fix."""
        return white - white @ self.span.mT @ self.span if len(self.span) else white

    def normal(self, count: int, generator: torch.Generator) -> Tensor:
        """Standard normal points in the directions that are free."""
        return self.free(normal(count, self.gaussian.width, generator))

    def coefficients(self, z: Tensor) -> Tensor:
        """The coefficients at `z`, measured from the mode, which has passed its checks."""
        return self.mode.coefficients + self.gaussian.root(z - self.peak)

    def learn(self, keys: list[Key]) -> int:
        """Make the inequalities that are new active, while there is room; return how many."""
        new = [key for key in dict.fromkeys(keys) if key not in self.known][: self.room - len(self.active)]
        if new:
            self.known.update(dict.fromkeys(new))
            matrix, bound = self.system.write(new)
            normals = self.free(self.gaussian.whiten_rows(matrix))
            norm = normals.norm(dim=1)
            kept = norm > NEGLIGIBLE * matrix.norm(dim=1)
            slack = (matrix @ self.mode.coefficients - bound).clamp_min(0)[kept] / norm[kept]
            normals = self.free(normals[kept] / norm[kept, None])  # again, as the scaling magnifies what rounding left
            self.active.add(normals, slack - normals @ self.peak[0])
        return len(new)

    def interior(self) -> Tensor:
        """A start strictly inside: the mode of slightly tightened inequalities."""
        equalities = self.system.equalities()
        start = None if equalities else self._tightened()
        for attempt in range(len(REACHES) * (start is None)):
            # Equal observations under a monotone constraint, say, turn inequalities into equalities. Those on a sum of
            # blocks are not all listed at once, so the ones that the last attempt met count too. That attempt may also
            # have opened an inequality by rounding alone, which a shorter reach rules out.
            keys = [*self.system.violated(self.mode.coefficients[None], self.room, TIGHT), *self.known]
            fixed = set(equalities)
            keys = [key for key in dict.fromkeys(keys) if key not in fixed]
            matrix, bound = self.system.write(keys)
            tight = matrix @ self.mode.coefficients - bound < 2 * TIGHT * self.system.tolerance
            hidden = tight.clone()
            if tight.any():
                hidden[tight] = hidden_equalities(matrix[tight], self.system.write(equalities)[0], REACHES[attempt:])
            if hidden.any():
                self._reset(equalities := equalities + list(itertools.compress(keys, hidden.tolist())))
            elif attempt:
                continue
            if (start := self._tightened()) is not None:
                break
        for _ in range(TRIES):
            if start is not None or not self._close_thin_wedges(equalities):
                break
            start = self._tightened()
        return self.peak if start is None else start

    def _close_thin_wedges(self, equalities: list[Key]) -> bool:
        """Fix the directions in which constraints all but meet, where a chain would bounce for ever."""
        active = self.active
        near = active.normals[active.normals @ self.peak[0] + active.offsets < THIN]
        thin = near[hidden_equalities(near, near[:0], (1 / THIN,))] if len(near) else near
        if not len(thin):
            return False
        _, sizes, directions = torch.linalg.svd(thin, full_matrices=False)
        self.span = torch.cat([self.span, directions[sizes > THIN**0.5]])
        self.peak = self.free(self.mode.white)
        self.known, self.active = dict.fromkeys(equalities), ActiveConstraints(self.peak)
        return True

    def _tightened(self) -> Tensor | None:
        self.learn([key for key, binds in zip(self.mode.keys, self.mode.multipliers[0].tolist(), strict=True) if binds])
        # Tightening would break the tight ones in one round after another.
        self.learn(self.system.violated(self.mode.coefficients[None], self.room, TIGHT))
        start = self.peak[:, :0]
        for margin in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
            for _ in range(30):
                if not len(self.active):
                    return self.peak
                active = self.active
                start = torch.nn.functional.pad(start, (0, len(active) - start.shape[1]))
                solution = solve(active.normals[None], margin - active.offsets[None], 0, self.solver, start)
                # A typical draw has half a unit more energy than the mode for each binding inequality.
                rise = solution.z.square().sum() - self.peak.square().sum()
                if solution.status != "solved" or rise > 4 + (solution.multipliers > 0).sum():
                    break
                start, coefficients = solution.multipliers, self.coefficients(solution.z)
                if not self.learn(self.system.violated(coefficients, max(32, len(active) // 2), 0.0)):
                    if self.system.violated(coefficients, 1):
                        break
                    return solution.z
        return None
