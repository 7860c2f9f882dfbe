"""The moves that the pilot expects to pay most, in order.

The paper's criterion is the mean squared change that a move makes, over the knots that it adds. Before any solve,
its expectation is the variance of the pilot's kernel that the move resolves. That holds for the draws as for the MAP.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod.knots.refinements import Refinements

UNRESOLVED = 0.05  # Growth ends when the basis misses only this share of the posterior's own variance.
KNOT_PENALTY = 2e-4  # A knot must remove this share of that variance, since large grids are slow to solve and sample.


@dataclass(frozen=True)
class Step:
    """One input's next axis, with the reward for it and the variance that it resolves."""

    dim: int
    axis: Axis
    reward: float
    gain: float


@dataclass(frozen=True)
class Schedule:
    """Steps in order.

    Attributes:
        whole: The blocks that they lead to, on each input's first axis.
        active: The inputs that have knots before the first step.
        steps: The steps.
        unresolved_at_start: The variance that is unresolved before them.
        unresolved: That which is after them.
        over_budget: Whether the budget has ended them.
    """

    whole: Layout
    active: frozenset[int]
    steps: tuple[Step, ...]
    unresolved_at_start: float
    unresolved: float
    over_budget: bool

    def after_steps(self, count: int) -> Layout:
        axes = {step.dim: step.axis for step in self.steps[:count]}
        return self.whole.with_axes(axes).restricted(self.active | axes.keys())

    @cached_property
    def layout(self) -> Layout:
        """After all steps."""
        return self.after_steps(len(self.steps))


@dataclass(frozen=True)
class Target:
    """How well a basis should resolve the function.

    Attributes:
        unknown: The variance that the rows leave open of the function. There is no use in resolving far less.
        noise: The variance of a row.
        budget: The most knots.
    """

    unknown: float
    noise: float
    budget: int

    @property
    def tolerance(self) -> float:
        """The variance that a basis may leave unresolved."""
        return max(UNRESOLVED * self.unknown, settings.PRECISION)

    @property
    def knot_penalty(self) -> float:
        """The variance that a knot must resolve: a share of what is unknown, and more where noise hides the gain."""
        return KNOT_PENALTY * math.sqrt(self.unknown * (self.unknown + self.noise))


def effect_variances(kernel: Anova, layout: Layout) -> dict[int, float]:
    """The variance of each input's effect, with that of all interactions in which it takes part."""
    variances, totals = kernel.raw[VARIANCE].exp().tolist(), dict.fromkeys(layout.active_dims, 0.0)
    for block, coupling in zip(layout.blocks, kernel.couplings(layout).exp().tolist() if totals else [0], strict=True):
        shares = {dim: variances[dim] / len(layout.homes[dim]) for dim in block}
        whole = math.prod(1 + coupling * share for share in shares.values())
        for dim, share in shares.items():
            totals[dim] += share * whole / (1 + coupling * share)
    return totals


class _Offer(NamedTuple):
    value: float  # the expected criterion, plus the reward
    level: int
    added: int  # knots, in all blocks
    reward: float


class Scheduler:
    """Activates the inputs of `blocks` and refines them, always by the move with the best expected criterion.

    Args:
        kernel: The pilot's.
        blocks: The blocks that the basis grows towards.
        start: The present basis.
        refinements: For each input of `blocks`.
        target: When to stop.
        rewards: The paper's, for a knot and for an input.
    """

    def __init__(
        self,
        kernel: Anova,
        blocks: Sequence[Sequence[int]],
        start: Layout,
        refinements: Mapping[int, Refinements],
        target: Target,
        rewards: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.refinements, self.target, self.rewards = refinements, target, rewards
        self.whole = Layout(blocks, {dim: axes.first for dim, axes in refinements.items()})
        self.variances = effect_variances(kernel, self.whole)
        self.levels = {dim: 0 if dim in start.axes else -1 for dim in self.whole.active_dims}  # -1 is not yet active
        self.errors = {dim: self._error(dim, level) or 0.0 for dim, level in self.levels.items()}
        self.sizes = [math.prod(self._knots(dim, self.levels[dim]) for dim in block) for block in self.whole.blocks]
        self.steps: list[Step] = []
        self.over_budget = False

    def run(self, required: Collection[int] = ()) -> Schedule:
        """The `required` inputs join before any is refined, so that the budget cannot leave one out."""
        before, active = sum(self.errors.values()), frozenset(dim for dim, level in self.levels.items() if level >= 0)
        self._take_offers(self.levels.keys() & required, refine=False)
        self._take_offers(self.levels, refine=True)
        self._take_offers(self.levels, refine=False)
        after = sum(self.errors.values())
        unfinished = after > self.target.tolerance or -1 in self.levels.values()
        return Schedule(self.whole, active, tuple(self.steps), before, after, self.over_budget and unfinished)

    def _take_offers(self, dims: Collection[int], refine: bool) -> None:
        """Make moves along `dims` until the target is met; or, without `refine`, until each of them is active."""
        homes, blocks = self.whole.homes, self.whole.blocks
        offers = {dim: self._best_offer(dim, refine) for dim in dims}
        while any(offers.values()):
            if refine and sum(self.errors.values()) <= self.target.tolerance:
                break
            offer, dim = max((offer, dim) for dim, offer in offers.items() if offer)
            if sum(self.sizes) + offer.added <= self.target.budget:
                for block in homes[dim]:
                    self.sizes[block] //= self._knots(dim, self.levels[dim])
                    self.sizes[block] *= self._knots(dim, offer.level)
                error = self._error(dim, offer.level) or 0.0
                self.steps.append(
                    Step(dim, self.refinements[dim].axis(offer.level), offer.reward, self.errors[dim] - error)
                )
                self.levels[dim], self.errors[dim] = offer.level, error
            mates = {mate for block in homes[dim] for mate in blocks[block] if mate in dims}
            for mate in mates:  # Their knots now cost more.
                offers[mate] = self._best_offer(mate, refine)

    def _best_offer(self, dim: int, refine: bool) -> _Offer | None:
        """One input's best move. A single knot can seem useless, as in a cycle, so look on until the error halves."""
        now, size, offers = self.levels[dim], sum(self.sizes), list[_Offer]()
        is_resolved = self.errors[dim] <= self.target.tolerance / (4 * len(self.levels))
        if now >= 0 and (is_resolved or not refine):
            return None
        lines = sum(self.sizes[block] for block in self.whole.homes[dim]) // self._knots(dim, now)
        for level in itertools.count(now + 1):
            if (error := self._error(dim, level)) is None:
                break
            added = lines * (self._knots(dim, level) - self._knots(dim, now))
            if size + added > self.target.budget:
                self.over_budget |= not offers
                break
            gain = self.errors[dim] - error
            reward = self.rewards[1] if now < 0 else self.rewards[0] * self.refinements[dim].distances[level]
            if not refine or gain > added * self.target.knot_penalty:
                offers.append(_Offer(gain / added + reward, level, added, reward))
            if not refine or error <= self.errors[dim] / 2:
                break
        return max(offers, key=lambda offer: offer.value, default=None)

    def _knots(self, dim: int, level: int) -> int:
        return self.refinements[dim].size(level) if level >= 0 else 1

    def _error(self, dim: int, level: int) -> float | None:
        share = self.refinements[dim].error(level) if level >= 0 else self.refinements[dim].variance
        return None if share is None else self.variances[dim] * share
