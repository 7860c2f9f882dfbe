"""Moves each draw to the nearest function that has the shape: the projected posterior of Lin and Dunson (2014).

With `RRᵀ` the covariance of a metric, a draw `α` becomes `α + Rz` for the least `|z|` that makes it feasible. Unlike
truncation, that lets a draw be flat, or lie on a bound, where the truth does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.common import size_limits
from torchmaxmod.common.numerics import CHUNK_ENTRIES, ROUGH_DRAWS, TRIES
from torchmaxmod.constraints.inequalities import Listed
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.mode import Ellipsoid, find_mode
from torchmaxmod.qp.solve import MANY_ROWS, row_space
from torchmaxmod.sampling.faces import Faces
from torchmaxmod.sampling.mending import mended
from torchmaxmod.sampling.nearest import STIFFNESS, Nearest

SMALL_QP = 8_192  # Up to this many inequalities times knots, each draw gets a QP of its own.
RARELY = 0.125  # So it does if no more than this share of the draws lack the shape, since their QPs are then easy.
OWN_QPS = 5e7  # But the number of those draws times the squared knots must be no more than this.
KEPT = 0.9  # Draws that are pulled back towards a centre should keep this share of their way from it.
INWARDS = 1e-6  # Moving this share of the way to a point inside makes up for rounding.
SMALL_MOVE = 0.05  # A squared move below this share of the draws' own variance does not show in a band.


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
        elif len(draws) * system.basis.size**2 <= OWN_QPS and self._is_rarely_broken():
            moved = self._exactly(draws.split(1), system)
        if moved is None:
            moved = self._by_splitting(draws, divided)
        # Equal exact rows, say, leave the splitting no room. Without such equalities, large QPs take seconds a draw.
        is_quick = system.basis.size < MANY_ROWS or bool(system.equalities())
        if moved is None and is_quick and entries <= CHUNK_ENTRIES:
            moved = self._exactly(system.balanced(draws).split(1), divided)
        return moved

    def _is_rarely_broken(self) -> bool:
        return bool((self.system.violation(self.trial) > self.system.tolerance).double().mean() < RARELY)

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
        size_limits.check(
            size, size_limits.SAMPLED_KNOTS, "The number of knots to sample", "Fit with a smaller max_knots."
        )
        draws, trial, mode = (
            onto_equalities(self.system.balanced(part), self.metric, system)
            for part in (draws, self.trial, self.mode[None])
        )
        splitting = _Splitting(self.metric, system, trial, self.tick)
        trial = torch.cat([trial, 2 * trial - trial.mean(0)])  # The wider copies meet faces that only rare draws do.
        splitting.learn(trial)
        if len(splitting.faces) < system.count:  # Moving off one face can break the next.
            splitting.learn(splitting.moved(trial))
        inside = (mended_trial := mended(trial, system)).mean(0)

        def checked(found: Tensor) -> Tensor | None:
            """On a cubic grid of several inputs, rounding leaves mended draws outside, unless they move in a little."""
            tries = (found, found.lerp(inside, INWARDS))
            return next((own for own in tries if (system.violation(own) <= system.tolerance).all()), None)

        if checked(mended_trial) is not None:
            self._stiffen(splitting, trial[: ROUGH_DRAWS // 2], system)
            if (moved := checked(mended(splitting.moved(draws), system))) is not None:
                return moved
        if (centre := splitting.centre(mode)) is None:
            return None
        for margin in (1 / 16, 1 / 8, 1 / 4, 1 / 2):  # A wider one gets the draws inside, but lifts them off the faces.
            moved = splitting.moved(trial, centre, margin)
            if system.reach(centre, moved).mean() > KEPT:
                return system.pulled_back(centre, splitting.moved(draws, centre, margin))
            splitting.learn(moved)
        return None

    def _stiffen(self, splitting: "_Splitting", trial: Tensor, system: InequalitySystem) -> None:
        """Stiffen the splitting for as long as the `trial` draws then end nearer to where they began.

        Where the rows press hard on the shape, a soft splitting ends well outside. Mending takes no heed of the rows,
        and from there it would shift all draws by several sds.
        """
        negligible = SMALL_MOVE * self.squared_norm(trial - trial.mean(0))
        least, best = math.inf, splitting.stiffness
        for attempt in range(TRIES):
            if attempt:
                splitting.weigh(3 * best)
            found = mended(moved := splitting.moved(trial), system)
            if (distance := self.squared_norm(found - trial)) > least - negligible:
                splitting.weigh(best)
                return
            if self.squared_norm(found - moved) <= negligible:
                return
            least, best = distance, splitting.stiffness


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


class _Splitting:
    """Moves draws onto the `faces` that they have been seen to break; `trial` holds typical draws."""

    def __init__(self, metric: Ellipsoid, system: InequalitySystem, trial: Tensor, tick: Callable[[], object]) -> None:
        self.metric, self.system, self.trial, self.tick = metric, system, trial, tick
        self.faces, self.stiffness = Faces(metric, system, system.equalities()), STIFFNESS
        self._nearest: Nearest | None = None

    def weigh(self, stiffness: float) -> None:
        """Make the solver afresh, for the present inequalities and that stiffness."""
        self.stiffness, spreads = stiffness, self.faces.slacks(self.trial).std(0)
        self._nearest = Nearest(self.faces.normals, spreads, stiffness) if len(self.faces) else None

    def moved(self, draws: Tensor, centre: Tensor | None = None, margin: float = 0.0) -> Tensor:
        """`draws`, moved about onto these faces; or further in, by a `margin` that is a share of the `centre`'s."""
        if self._nearest is None:
            return draws
        aim, moved = 0 if centre is None else margin * self.faces.slacks(centre), []
        for chunk in draws.split(max(len(self.trial), CHUNK_ENTRIES // len(self.faces))):
            moved.append(chunk + self.metric.root(self.faces.free(self._nearest.moves(self.faces.slacks(chunk) - aim))))
            self.tick()
        return torch.cat(moved)

    def centre(self, mode: Tensor) -> Tensor | None:
        """A function near the `mode` that has the shape and lies strictly inside these faces, if they leave room."""
        for _ in range(2 * TRIES):
            centre = mode
            if self._nearest is not None:
                if (move := self._nearest.centre(self.faces.slacks(mode)[0])) is None:
                    return None
                centre = mode + self.metric.root(self.faces.free(move[None]))
            if self.system.violation(centre) <= self.system.tolerance:
                return centre
            if not self.learn(torch.cat([centre, 2 * centre - mode])):
                break
        return None

    def learn(self, draws: Tensor) -> int:
        """Take in the inequalities that `draws` break; return how many are new."""
        if count := self.faces.learn(self.system.violated(draws, self.faces.room)):
            self.weigh(self.stiffness)
        return count
