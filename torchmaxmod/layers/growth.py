"""MaxMod's criterion from the gradients of any loss, and the moves that it picks for a layer.

With g the gradient of the loss in the output, one Gauss-Newton step along a new feature φ changes the function by a
mean square in proportion to (Σ g φ)² / Σ φ², if the present basis has been projected out of φ. The best move has the
most of that for each knot that it adds, after what chance would give is taken off.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import outer
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings

PLACES = 31  # New knots are sought at so many quantiles of an input, and at three places in each cell.
PAIR_CELLS = 3  # An interaction is also sought on this many cells an input, since two knots show only a twist.
CONTEXT_DIRECTIONS = 12  # So many main directions of a context are allowed for when knots are ranked.
DENSE_FEATURES = 1_200  # With more, only the inputs' own curves are projected out, since that is cubic in them.
SHORTLIST = 3  # So many of the best places are tried, in case a spline cannot take the first.
GROWTH, FEWEST_MOVES = 0.5, 4  # A step adds up to this share of knots, since the gradients were of the old function.
FALSE_MOVES = 0.1  # Pure noise earns a move in at most this share of steps.
WEAKEST = 0.05  # It ends at a move with this share of its best criterion, which training may yet make needless.


class Seen(NamedTuple):
    """Rows that a layer was trained on: `n x D` points, the loss's `n x outputs` gradients, and the contexts."""

    X: Tensor
    gradients: Tensor
    context: Tensor


class Gains(NamedTuple):
    """For some sets of new features: what each gains beyond chance, and the mean and the variance of chance's gain."""

    gain: Tensor
    chance: Tensor
    variance: Tensor

    def is_clear(self, tests: int) -> Tensor:
        """Whether chance would seldom give one of so many tests as much, by a χ² with those moments."""
        unit = self.variance / self.chance
        return torch.special.gammaincc(self.chance / unit, (self.gain + self.chance) / unit) < FALSE_MOVES / tests


class Offer(NamedTuple):
    """A larger basis, and its new features at the rows as the row-wise Kronecker product of two factors."""

    criterion: float
    basis: HatBasis
    factors: tuple[Tensor, Tensor]


class Grown(NamedTuple):
    """A step's basis, the criterion of its first move, and whether the budget has held a move back."""

    basis: HatBasis
    criterion: float
    over_budget: bool


class Grower:
    """One step, from `basis`. It joins inputs only if it `may_join` them."""

    def __init__(self, basis: HatBasis, seen: Seen, budget: int, may_join: bool) -> None:
        self.basis, self.X, self.budget, self.may_join, self.over_budget = basis, seen.X, budget, may_join, False
        # The parameters are affine in the context, so its main directions multiply each feature.
        directions, sizes, _ = torch.linalg.svd(seen.context - seen.context.mean(0), full_matrices=False)
        self.context = directions[:, sizes > 0.1 * sizes[:1]][:, :CONTEXT_DIRECTIONS]
        is_small = basis.size < min(DENSE_FEATURES, len(seen.X) / 2)
        present = evaluation.features(basis if is_small else Layout(zip(basis.axes), basis.axes), seen.X)
        self.residuals = _without(seen.gradients, torch.cat([present, self.context], 1))

    def step(self) -> Grown:
        most, first = self.basis.size * (1 + GROWTH), 0.0
        for count in itertools.count():
            best = max(self._offers(), key=lambda offer: offer.criterion, default=None)
            if best is None or best.criterion < WEAKEST * first or (count >= FEWEST_MOVES and best.basis.size > most):
                break
            self.basis, first = best.basis, first or best.criterion
            self.residuals = _without(self.residuals, outer(best.factors))
        return Grown(self.basis, first, self.over_budget)

    def _offers(self) -> Iterator[Offer]:
        basis = self.basis
        features = {dim: axis.features(self.X[:, dim]) for dim, axis in basis.axes.items()}
        pairs = [
            pair for pair in itertools.combinations(basis.axes, 2) if self.may_join and basis.block_with(pair) is None
        ]
        tests = len(basis.axes) * PLACES + 2 * len(pairs)
        for dim in basis.axes:
            lines = [[features[mate] for mate in basis.blocks[home] if mate != dim] for home in basis.homes[dim]]
            mates = torch.cat([*(outer(own or [torch.ones_like(self.X[:, :1])]) for own in lines), self.context], 1)
            yield from self._knot(dim, features[dim], mates, tests)
            if basis.axes[dim].smooth:  # One knot moves a whole spline, and so cannot follow a step within a cell.
                halved = basis.axes[dim].halved()
                new = _contrasts(_without(halved.features(self.X[:, dim]), features[dim]))
                yield from self._whole(functools.partial(_joined, basis, [], {dim: halved}), new, mates, tests)
        finer = {dim: _with_cells(basis.axes[dim]) for dim in set(itertools.chain(*pairs))}
        for axes in (basis.axes, finer):
            contrasts = {dim: _contrasts(axes[dim].features(self.X[:, dim])) for dim in finer}
            for first, second in pairs:
                joined = [own for dim in (first, second) for own in basis.blocks[basis.block_of(dim)]]
                grown = functools.partial(_joined, basis, joined, {dim: axes[dim] for dim in (first, second)})
                yield from self._whole(grown, contrasts[first], contrasts[second], tests)

    def _whole(self, grown: Callable[[], Layout], first: Tensor, second: Tensor, tests: int) -> Iterator[Offer]:
        """A move that adds all products of two sets of features. Few such are clear, so its layout is made late."""
        gains = Gains(*(part.sum() for part in self._gains(first, second)))
        if gains.is_clear(tests):
            yield from self._offer(float(gains.gain), grown(), (first, second))

    def _knot(self, dim: int, present: Tensor, mates: Tensor, tests: int) -> Iterator[Offer]:
        basis, x = self.basis, self.X[:, dim]
        axis, knots = basis.axes[dim], basis.knots[dim]
        levels = torch.arange(1, 1 + PLACES).to(x) / (1 + PLACES)
        within = knots[:-1, None].lerp(knots[1:, None], x.new_tensor([0.25, 0.5, 0.75])).flatten()
        places = torch.cat([x.quantile(levels), within])
        cell, position = axis.locate(places)
        left, right = knots[cell], knots[cell + 1]
        is_apart = (places - left).minimum(right - places) > settings.SEPARATION * (knots[-1] - knots[0])
        is_apart &= (position - 0.5).abs() < (0.3 if axis.smooth else 0.49)
        places, left, right = places[is_apart], left[is_apart], right[is_apart]
        hats = ((x[:, None] - left) / (places - left)).minimum((right - x[:, None]) / (right - places)).clamp_min(0)
        new = _without(hats, present)
        found = self._gains(new, mates)
        is_new = ((hats > 0).sum(0) >= settings.ROWS_FOR_A_KINK) & (new.square().sum(0) > 1e-6 * hats.square().sum(0))
        gains = found.gain.where(is_new & found.is_clear(tests), 0.0)
        for place in gains.argsort(descending=True)[:SHORTLIST].tolist():
            grown = Axis(torch.cat([knots, places[place, None]]).sort().values, axis.smooth)
            if gains[place] > 0 and grown.overshoot <= settings.OVERSHOOT:
                yield from self._offer(
                    float(gains[place]), Layout(basis.blocks, basis.axes | {dim: grown}), (new[:, place, None], mates)
                )
                return

    def _offer(self, gain: float, grown: Layout, factors: tuple[Tensor, Tensor]) -> Iterator[Offer]:
        size = grown.size + self.basis.size - sum(self.basis.sizes)
        if size > self.budget:
            self.over_budget = True
        else:
            basis = HatBasis.on(grown.blocks, grown.axes, self.basis.gridless)
            yield Offer(gain / len(self.X) / max(size - self.basis.size, 1), basis, factors)

    def _gains(self, first: Tensor, second: Tensor) -> Gains:
        """Of each column of `first`, times all those of `second`."""
        sizes = (first.square().mT @ second.square()).clamp_min(1e-300)
        pulls = sum(((first * own[:, None]).mT @ second).square() for own in self.residuals.mT)
        chance = (first.square() * self.residuals.square().sum(1, keepdim=True)).mT @ second.square() / sizes
        return Gains((pulls / sizes - chance).sum(1), chance.sum(1), 2 * chance.square().sum(1))


def _joined(basis: Layout, dims: list[int], axes: dict[int, Axis]) -> Layout:
    return Layout(join_groups([*basis.blocks, dims], 1), basis.axes | axes)


def _without(values: Tensor, features: Tensor) -> Tensor:
    """What least squares on `features` leaves of `values`."""
    gram = features.mT @ features
    gram = gram + torch.diag(1e-8 * gram.diagonal() + 1e-300)
    return values - features @ torch.cholesky_solve(features.mT @ values, torch.linalg.cholesky(gram))


def _contrasts(features: Tensor) -> Tensor:
    """An orthogonal basis of their span, without the constant."""
    vectors, sizes, _ = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    return vectors[:, sizes > 1e-6 * math.sqrt(len(features))]


def _with_cells(axis: Axis) -> Axis:
    while len(axis) <= PAIR_CELLS:
        axis = axis.halved()
    return axis
