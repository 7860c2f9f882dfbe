"""Moves each draw to the nearest function that has the shape: the projected posterior of Lin and Dunson (2014).

With `RRᵀ` the covariance of a metric, a draw `α` becomes `α + Rz` for the least `|z|` that makes it feasible. Unlike
truncation, that lets a draw be flat, or lie on a bound, where the truth does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod import _settings as settings
from torchmaxmod._numerics import CHUNK_ENTRIES, NEGLIGIBLE, ROUGH_DRAWS, TRIES
from torchmaxmod.constraints.inequalities import Listed
from torchmaxmod.constraints.system import InequalitySystem, Key
from torchmaxmod.errors import SolverError
from torchmaxmod.posterior.mode import Ellipsoid, find_mode
from torchmaxmod.qp.solve import MANY_ROWS, row_space
from torchmaxmod.sampling.mending import mended
from torchmaxmod.sampling.nearest import STIFFNESS, Nearest

SMALL_QP = 8_192  # Up to this many inequalities times knots, each draw gets a QP of its own.
RARELY = 0.125  # So it does if no more than this share of the draws lack the shape, since their QPs are then easy.
KEPT = 0.9  # Draws that are pulled back towards a centre should keep this share of their way from it.


@dataclass(frozen=True)
class Projection:
    """Projects on `system` in the norm of `metric`.

    Attributes:
        squared_norm: The mean squared size of a batch of changes, in about that norm.
        trial: Typical draws, which show what inequalities matter.
        mode: A function that has the shape, or all but.
        tick: Called after each batch of work.
    """

    system: InequalitySystem
    metric: Ellipsoid
    squared_norm: Callable[[Tensor], float]
    trial: Tensor
    mode: Tensor
    solver: str
    tick: Callable[[], object]

    def __call__(self, draws: Tensor) -> Tensor | None:
        """The `S x size` draws with the shape; `None` if it leaves no room, or has too many faces."""
        system = self.system
        # Inequalities on sums of blocks are too many to hold together, so each block gets the shape by itself.
        divided = system.varied(True) if system.has_sums else system
        entries = divided.count * system.basis.size
        moved = None
        if entries <= SMALL_QP and all(isinstance(kind, Listed) for kind in divided.kinds):
            moved = self._exactly(system.balanced(draws).split(CHUNK_ENTRIES // entries), divided)
        elif (system.violation(self.trial) > system.tolerance).double().mean() < RARELY:
            moved = self._exactly(draws.split(1), system)
        if moved is None:
            moved = self._by_splitting(draws, divided)
        # Equal exact rows, say, leave the splitting no room. Without such equalities, large QPs take seconds a draw.
        is_quick = system.basis.size < MANY_ROWS or bool(system.equalities())
        if moved is None and is_quick and entries <= CHUNK_ENTRIES:
            moved = self._exactly(system.balanced(draws).split(1), divided)
        return moved

    def _exactly(self, chunks: Sequence[Tensor], system: InequalitySystem) -> Tensor | None:
        """By a QP for each draw; `None` if one of them is too ill-conditioned."""
        moved = []
        for chunk in chunks:
            try:
                moved.append(find_mode(_Around(chunk, self.metric), system, self.solver).coefficients)
            except SolverError:
                return None
            self.tick()
        return torch.cat(moved)

    def _by_splitting(self, draws: Tensor, system: InequalitySystem) -> Tensor | None:
        """Draws end a little outside. They are then mended in closed form, or else pulled back towards a centre."""
        size = system.basis.size
        _limits.check(size, _limits.SAMPLED_KNOTS, "The number of knots to sample", "Fit with a smaller max_knots.")
        draws, trial, mode = (
            onto_equalities(self.system.balanced(part), self.metric, system)
            for part in (draws, self.trial, self.mode[None])
        )
        faces = _Faces(self.metric, system, trial, self.tick)
        trial = torch.cat([trial, 2 * trial - trial.mean(0)])  # The wider copies meet faces that only rare draws do.
        faces.learn(trial)
        if len(faces.rows) < system.count:  # Moving off one face can break the next.
            faces.learn(faces.moved(trial))
        inside = (mended_trial := mended(trial, system)).mean(0)

        def checked(found: Tensor) -> Tensor | None:
            """On a cubic grid of several inputs, rounding leaves mended draws outside, unless they move in a little."""
            tries = (found, found.lerp(inside, settings.RINGING))
            return next((own for own in tries if (system.violation(own) <= system.tolerance).all()), None)

        if checked(mended_trial) is not None:
            self._stiffen(faces, trial[: ROUGH_DRAWS // 2], system)
            if (moved := checked(mended(faces.moved(draws), system))) is not None:
                return moved
        if (centre := faces.centre(mode)) is None:
            return None
        for margin in (1 / 16, 1 / 8, 1 / 4, 1 / 2):  # A wider one gets the draws inside, but lifts them off the faces.
            moved = faces.moved(trial, centre, margin)
            if system.reach(centre, moved).mean() > KEPT:
                return system.pulled_back(centre, faces.moved(draws, centre, margin))
            faces.learn(moved)
        return None

    def _stiffen(self, faces: "_Faces", trial: Tensor, system: InequalitySystem) -> None:
        """Stiffen the splitting for as long as the `trial` draws then end nearer to where they began.

        Where the rows press hard on the shape, a soft splitting ends well outside. Mending takes no heed of the rows,
        and from there it would shift all draws by several sds.
        """
        negligible = settings.UNRESOLVED * self.squared_norm(trial - trial.mean(0))
        least, best = math.inf, faces.stiffness
        for attempt in range(TRIES):
            if attempt:
                faces.weigh(3 * best)
            found = mended(moved := faces.moved(trial), system)
            if (distance := self.squared_norm(found - trial)) > least - negligible:
                faces.weigh(best)
                return
            if self.squared_norm(found - moved) <= negligible:
                return
            least, best = distance, faces.stiffness


def onto_equalities(draws: Tensor, metric: Ellipsoid, system: InequalitySystem) -> Tensor:
    """The nearest functions that meet the equalities. For draws from `metric` itself, that is conditioning on them."""
    if not (keys := system.equalities()):
        return draws
    matrix, bound = system.write(keys)
    span, inverse = row_space(metric.whiten_rows(matrix))
    for _ in range(2):  # The second pass mends the rounding of the first.
        draws = draws + metric.root((bound - draws @ matrix.mT) @ inverse @ span)
    return draws


@dataclass(frozen=True)
class _Around:
    """A batch of Gaussians with the covariance of `metric`. The mode of each is the projection of its mean."""

    mean: Tensor
    metric: Ellipsoid

    @property
    def width(self) -> int:
        return self.metric.width

    def root(self, white: Tensor) -> Tensor:
        return self.metric.root(white.flatten(0, -2)).view(*white.shape[:-1], -1)

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return self.metric.whiten_rows(rows)


class _Faces:
    """The inequalities that draws have been seen to break, and a solver for them; `trial` holds typical draws.

    Attributes:
        rows: With `bounds`, the inequalities `rows @ α >= bounds`, scaled so that their slacks are in sds.
        normals: The same in white coordinates, without the directions that the equalities fix.
    """

    def __init__(self, metric: Ellipsoid, system: InequalitySystem, trial: Tensor, tick: Callable[[], object]) -> None:
        self.metric, self.system, self.trial, self.tick = metric, system, trial, tick
        self.room = min(_limits.DENSE_SIDE, _limits.WORKING_ENTRIES // system.basis.size)
        self.rows, self.bounds = system.write([])
        self.normals = self._fixed = self.rows.new_zeros(0, metric.width)
        self._known: set[Key] = set(system.equalities())
        if self._known:
            self._fixed = row_space(metric.whiten_rows(system.write(system.equalities())[0]))[0]
        self._nearest: Nearest | None = None
        self.stiffness = STIFFNESS

    def weigh(self, stiffness: float) -> None:
        """Make the solver afresh, for the present inequalities and that stiffness."""
        self.stiffness, spreads = stiffness, self._slacks(self.trial).std(0)
        self._nearest = Nearest(self.normals, spreads, stiffness) if len(self.normals) else None

    def moved(self, draws: Tensor, centre: Tensor | None = None, margin: float = 0.0) -> Tensor:
        """`draws`, moved about onto these faces; or further in, by a `margin` that is a share of the `centre`'s."""
        if self._nearest is None:
            return draws
        aim, moved = 0 if centre is None else margin * self._slacks(centre), []
        for chunk in draws.split(max(len(self.trial), CHUNK_ENTRIES // len(self.rows))):
            moved.append(chunk + self.metric.root(self._free(self._nearest.moves(self._slacks(chunk) - aim))))
            self.tick()
        return torch.cat(moved)

    def centre(self, mode: Tensor) -> Tensor | None:
        """A function near the `mode` that has the shape and lies strictly inside these faces, if they leave room."""
        for _ in range(2 * TRIES):
            centre = mode
            if self._nearest is not None:
                if (move := self._nearest.centre(self._slacks(mode)[0])) is None:
                    return None
                centre = mode + self.metric.root(self._free(move[None]))
            if self.system.violation(centre) <= self.system.tolerance:
                return centre
            if not self.learn(torch.cat([centre, 2 * centre - mode])):
                break
        return None

    def _free(self, white: Tensor) -> Tensor:
        """Without the directions that the equalities fix."""
        return white - white @ self._fixed.mT @ self._fixed if len(self._fixed) else white

    def _slacks(self, draws: Tensor) -> Tensor:
        return draws @ self.rows.mT - self.bounds

    def learn(self, draws: Tensor) -> int:
        """Take in the inequalities that `draws` break, while there is room; return how many are new."""
        keys = self.system.violated(draws, self.room)
        new = [key for key in dict.fromkeys(keys) if key not in self._known][: self.room - len(self.rows)]
        if new:
            self._known.update(new)
            rows, bounds = self.system.write(new)
            normals = self._free(self.metric.whiten_rows(rows))
            norm = normals.norm(dim=1, keepdim=True)
            free = norm[:, 0] > NEGLIGIBLE * rows.norm(dim=1)
            self.rows = torch.cat([self.rows, (rows / norm)[free]])
            self.bounds = torch.cat([self.bounds, (bounds / norm[:, 0])[free]])
            normals = (normals / norm)[free]  # The scaling magnifies what rounding left, so remove that again.
            self.normals = torch.cat([self.normals, self._free(normals)])
            self.weigh(self.stiffness)
        return len(new)
