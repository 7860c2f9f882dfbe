"""The feasible set in whitened coordinates, as the sampler sees it."""

import itertools

import torch
from torch import Tensor

from torchmaxmod.common.numerics import TRIES
from torchmaxmod.constraints.system import TIGHT, InequalitySystem, Key
from torchmaxmod.gp.mode import Ellipsoid, Mode
from torchmaxmod.qp.feasibility import REACHES, hidden_equalities
from torchmaxmod.qp.solve import solve
from torchmaxmod.sampling.draws import normal
from torchmaxmod.sampling.faces import Faces

THIN = 1e-3  # A wedge narrower than this angle, or width in sds, holds a millionth of the variance, and is closed.


class Region:
    """Coordinates `z` in which the posterior is standard normal within constraints, equalities taken out.

    Attributes:
        active: The inequalities that trajectories heed.
        peak: The mode.
    """

    def __init__(self, gaussian: Ellipsoid, system: InequalitySystem, mode: Mode, solver: str) -> None:
        self.gaussian, self.system, self.mode, self.solver = gaussian, system, mode, solver
        self._reset(system.equalities())

    def _reset(self, equalities: list[Key], fixed: Tensor | None = None) -> None:
        self.active = Faces(self.gaussian, self.system, equalities)
        self.active.fixed = self.active.fixed if fixed is None else fixed
        self.peak, self._offsets = self.active.free(self.mode.white), self.active.bounds

    @property
    def offsets(self) -> Tensor:
        """With the normals of the active inequalities, those are `normals @ z + offsets >= 0`."""
        if len(self._offsets) < len(self.active):
            self._offsets = self.active.slacks(self.mode.coefficients).clamp_min(0) - self.active.normals @ self.peak[0]
        return self._offsets

    def normal(self, count: int, generator: torch.Generator) -> Tensor:
        """Standard normal points in the directions that are free."""
        return self.active.free(normal(count, self.gaussian.width, generator))

    def coefficients(self, z: Tensor) -> Tensor:
        """The coefficients at `z`, measured from the mode, which has passed its checks."""
        return self.mode.coefficients + self.gaussian.root(z - self.peak)

    def interior(self) -> Tensor:
        """A start strictly inside: the mode of slightly tightened inequalities."""
        equalities = self.system.equalities()
        start = None if equalities else self._tightened()
        for attempt in range(len(REACHES) * (start is None)):
            # Equal observations under a monotone constraint, say, turn inequalities into equalities. Those on a sum of
            # blocks are not all listed at once, so the ones that the last attempt met count too. That attempt may also
            # have opened an inequality by rounding alone, which a shorter reach rules out.
            keys = [*self.system.violated(self.mode.coefficients[None], self.active.room, TIGHT), *self.active.known]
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
        near = active.normals[active.normals @ self.peak[0] + self.offsets < THIN]
        thin = near[hidden_equalities(near, near[:0], (1 / THIN,))] if len(near) else near
        if not len(thin):
            return False
        _, sizes, directions = torch.linalg.svd(thin, full_matrices=False)
        self._reset(equalities, torch.cat([active.fixed, directions[sizes > THIN**0.5]]))
        return True

    def _tightened(self) -> Tensor | None:
        self.active.learn(
            [key for key, binds in zip(self.mode.keys, self.mode.multipliers[0].tolist(), strict=True) if binds]
        )
        # Tightening would break the tight ones in one round after another.
        self.active.learn(self.system.violated(self.mode.coefficients[None], self.active.room, TIGHT))
        start = self.peak[:, :0]
        for margin in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
            for _ in range(30):
                if not len(self.active):
                    return self.peak
                active = self.active
                start = torch.nn.functional.pad(start, (0, len(active) - start.shape[1]))
                solution = solve(active.normals[None], margin - self.offsets[None], 0, self.solver, start)
                # A typical draw has half a unit more energy than the mode for each binding inequality.
                rise = solution.z.square().sum() - self.peak.square().sum()
                if solution.status != "solved" or rise > 4 + (solution.multipliers > 0).sum():
                    break
                start, coefficients = solution.multipliers, self.coefficients(solution.z)
                if not self.active.learn(self.system.violated(coefficients, max(32, len(active) // 2), 0.0)):
                    if self.system.violated(coefficients, 1):
                        break
                    return solution.z
        return None
