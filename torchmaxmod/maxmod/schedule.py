"""The moves that the pilot expects to pay most, in order.

The paper's criterion is the mean squared change that a move makes, over the knots that it adds. Before any solve,
its expectation is the variance of the pilot's kernel that the move resolves. That holds for the draws as for the MAP.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.interpolate
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.kernels.anova import VARIANCE, Anova
from torchmaxmod.maxmod.inputs import Input

FEW_KNOTS = 10  # past this, least squares leaves a steady share of what interpolation does


class Ladder:
    """Ever finer axes for one input, from `first` on, each with the share of its effect that it leaves unresolved.

    The kernel cannot tell where a rough effect has its steps, so for such a one the pilot's estimate is `seen` too: its
    axis and its values there.
    """

    def __init__(
        self, kernel: Anova, dim: int, column: Input, first: Axis, seen: tuple[Axis, Tensor] | None = None
    ) -> None:
        probes = column.spread(min(max(settings.PROBES, 4 * len(first) + 1), settings.MOST_PROBES), first.smooth)
        probes = probes if seen is None or first.smooth else torch.cat([probes, seen[0].knots])
        self.first, self.points = first, column.joined(first.knots, probes)
        mass = column.repeats.to(probes) @ Axis(self.points).features(column.values) + 0.5  # gaps count a little too
        self._x, self._mass = self.points.cpu().numpy(), (mass / mass.sum()).cpu().numpy()
        moments = kernel.correlation(dim, self.points)
        if seen is not None:
            effect = seen[0].resample(seen[1], 0, self.points) * (-kernel.raw[VARIANCE, dim] / 2).exp()
            moments = torch.addr(moments, effect - effect.mean(), effect - effect.mean())
        self._kernel = moments.cpu().numpy()
        self.variance = float(self._mass @ self._kernel.diagonal() - self._mass @ self._kernel @ self._mass)
        self._chosen: list[np.ndarray] = []
        self._errors: list[float] = []
        self.distances: list[float] = []  # of each rung's new knot from the old ones, as a share of the range
        self._surplus: np.ndarray | None = None
        self._share = 1 / 3
        self._climb(np.searchsorted(self._x, first.knots.cpu().numpy()), 0.0)

    def error(self, rung: int) -> float | None:
        """What `rung` knots more than the first leave unresolved; `None` past the top."""
        while len(self._errors) <= rung and self._surplus is not None:
            surplus, chosen, self._surplus = self._surplus, self._chosen[-1], None
            sums = np.add.reduceat(surplus, chosen[:-1])
            for cell in (cell for cell in np.argsort(-sums) if sums[cell] > 0):
                left, right = chosen[cell : cell + 2]
                place = left + np.searchsorted(surplus[left:right].cumsum(), sums[cell] / 2)
                distance = min(self._x[place] - self._x[left], self._x[right] - self._x[place])
                if self._climb(np.insert(chosen, cell + 1, place), distance / (self._x[-1] - self._x[0])):
                    break
        return self._errors[rung] if rung < len(self._errors) else None

    def axis(self, rung: int) -> Axis:
        return Axis(self.points[torch.from_numpy(self._chosen[rung])], self.first.smooth) if rung else self.first

    def _climb(self, chosen: np.ndarray, distance: float) -> bool:
        K, mass, x = self._kernel, self._mass, self._x
        if self.first.smooth or len(chosen) <= FEW_KNOTS:
            degree = min(len(chosen) - 1, 3) if self.first.smooth else 1
            features = scipy.interpolate.make_interp_spline(x[chosen], np.eye(len(chosen)), degree, check_finite=False)(
                x
            )
            if self._chosen and np.abs(features).sum(1).max() > settings.OVERSHOOT:
                return False
            surplus = K.diagonal() + (features * (features @ K[np.ix_(chosen, chosen)] - 2 * K[:, chosen])).sum(1)
        else:
            here = np.arange(len(x))
            cell = np.searchsorted(chosen[1:-1], here, side="right")
            a, b = chosen[cell], chosen[cell + 1]
            t = (x - x[a]) / (x[b] - x[a])
            surplus = (
                K.diagonal()
                + (1 - t) * ((1 - t) * K[a, a] + 2 * (t * K[a, b] - K[a, here]))
                + t * (t * K[b, b] - 2 * K[b, here])
            )
        surplus[chosen] = 0
        self._surplus = mass * surplus.clip(0)
        if len(chosen) <= FEW_KNOTS:  # the fit is by least squares, which leaves less than interpolation does
            weighted = features.T * mass
            left = mass @ K.diagonal() - np.linalg.solve(weighted @ features, weighted @ K @ weighted.T).trace()
            self._share = min(max(left, 0.0) / max(self._surplus.sum(), 1e-300), 1.0)
        self._chosen.append(chosen)
        self._errors.append(float(self._share * self._surplus.sum()))
        self.distances.append(distance)
        return True


@dataclass(frozen=True)
class Step:
    """One input's next axis, with the reward for it and the variance that it resolves."""

    dim: int
    axis: Axis
    reward: float
    gain: float


@dataclass(frozen=True)
class Schedule:
    """Steps in order, the variance unresolved before and after them, and whether the budget ended them."""

    steps: tuple[Step, ...]
    before: float
    after: float
    crowded: bool


def after_steps(blocks: Sequence[Sequence[int]], start: Layout, steps: Sequence[Step]) -> Layout:
    """`blocks`, as far as `start` and `steps` give them knots."""
    axes = {**start.axes, **{step.dim: step.axis for step in steps}}
    return Layout(restricted(blocks, set(axes)), axes)


def restricted(blocks: Sequence[Sequence[int]], dims: set[int]) -> list[tuple[int, ...]]:
    """`blocks` with `dims` only. What is left of a block goes, if that is one input that another block has."""
    parts = [(tuple(dim for dim in block if dim in dims), len(block)) for block in blocks]
    joined = {dim for part, _ in parts if len(part) > 1 for dim in part}
    return [part for part, size in parts if part and not (len(part) == 1 < size and part[0] in joined)]


def effect_variances(kernel: Anova, layout: Layout) -> dict[int, float]:
    """The variance of each input's effect, with that of all interactions in which it takes part."""
    variances, totals = kernel.raw[VARIANCE].exp().tolist(), dict.fromkeys(layout.active_dims, 0.0)
    for block, coupling in zip(layout.blocks, kernel.couplings(layout).exp().tolist() if totals else [0], strict=True):
        shares = {dim: variances[dim] / len(layout.homes[dim]) for dim in block}
        whole = math.prod(1 + coupling * share for share in shares.values())
        for dim, share in shares.items():
            totals[dim] += share * whole / (1 + coupling * share)
    return totals


def tolerated(unknown: float, noise: float) -> float:
    """The variance that a basis may leave unresolved."""
    share = max(settings.UNRESOLVED * noise / (noise + unknown), settings.CLEAN_UNRESOLVED)
    return max(share * unknown, settings.PRECISION)


def knot_price(unknown: float, noise: float) -> float:
    """The variance that a knot must resolve: a share of what is unknown, and more where noise hides the gain."""
    return settings.KNOT_PRICE * unknown * min(math.sqrt(1 + noise / unknown), settings.NOISY_PRICE)


def make_schedule(
    kernel: Anova,
    blocks: Sequence[Sequence[int]],
    start: Layout,
    ladders: Mapping[int, Ladder],
    unknown: float,
    noise: float,
    budget: int,
    rewards: tuple[float, float] = (0.0, 0.0),
    all_first: bool = False,
) -> Schedule:
    """Activate the inputs of `blocks`, and add knots within `budget` while they matter beside what is `unknown`.

    With `all_first` every input joins before any gets more knots, so that the budget cannot leave one out.
    """
    usual = tolerated(unknown, noise)
    price = knot_price(unknown, noise)
    whole = Layout(blocks, {dim: ladder.first for dim, ladder in ladders.items()})
    variances = effect_variances(kernel, whole)
    rungs = {dim: 0 if dim in start.axes else -1 for dim in whole.active_dims}

    crowded = False

    def count(dim: int, rung: int) -> int:
        return len(ladders[dim].first) + rung if rung >= 0 else 1

    def tolerance() -> float:
        cheap = sum(sizes) < settings.FEW_KNOTS
        return max(usual * settings.FEW_KNOTS_TOLERANCE, settings.PRECISION) if cheap else usual

    def left(dim: int, rung: int) -> float | None:
        error = ladders[dim].error(rung) if rung >= 0 else ladders[dim].variance
        return None if error is None else variances[dim] * error

    def best_offer(dim: int, refine: bool) -> tuple[float, int, int, float] | None:
        nonlocal crowded
        offers: list[tuple[float, int, int, float]] = []
        now = rungs[dim]
        lines = sum(sizes[block] for block in whole.homes[dim]) // count(dim, now)
        for rung in range(now + 1, now + 1 + (settings.LOOKAHEAD if refine else now < 0)):
            error, added = left(dim, rung), lines * (count(dim, rung) - count(dim, now))
            if error is None or (now >= 0 and errors[dim] <= tolerance() / (4 * len(rungs))):
                break
            if sum(sizes) + added > budget:
                crowded |= not offers
                break
            reward = rewards[1] if now < 0 else rewards[0] * ladders[dim].distances[rung]
            if now < 0 and not refine or errors[dim] - error > added * price:
                offers.append(((errors[dim] - error) / added + reward, -rung, added, reward))
        return max(offers, default=None)

    errors = {dim: left(dim, rung) or 0.0 for dim, rung in rungs.items()}
    sizes = [math.prod(count(dim, rungs[dim]) for dim in block) for block in whole.blocks]
    before, steps = sum(errors.values()), []
    for refine in (False, True) if all_first else (True, False):  # without `refine`, inputs just join
        offers = {dim: best_offer(dim, refine) for dim in rungs}
        while any(offers.values()) and (not refine or sum(errors.values()) > tolerance()):
            (_, rung, added, reward), dim = max((offer, dim) for dim, offer in offers.items() if offer)
            if sum(sizes) + added <= budget:
                for block in whole.homes[dim]:
                    sizes[block] = sizes[block] // count(dim, rungs[dim]) * count(dim, -rung)
                rungs[dim], old, errors[dim] = -rung, errors[dim], left(dim, -rung) or 0.0
                steps.append(Step(dim, ladders[dim].axis(-rung), reward, old - errors[dim]))
            for mate in {mate for block in whole.homes[dim] for mate in whole.blocks[block]}:
                offers[mate] = best_offer(mate, refine)
    after = sum(errors.values())
    return Schedule(tuple(steps), before, after, crowded and (after > usual or -1 in rungs.values()))
