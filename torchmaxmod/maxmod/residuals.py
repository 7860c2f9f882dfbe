"""Structure in the residuals: the net below the search. All tests go by rank, so no spacing can hide anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import total
from torchmaxmod.basis.axis import Axis
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.posterior.data import Data


def by_chance(tests: int) -> float:
    """The score, in sds, that is suspicious among so many."""
    return math.sqrt(2 * math.log(max(tests, 8))) + settings.SUSPICION


@dataclass(frozen=True)
class Pattern:
    """Residuals that vary along an input.

    Attributes:
        dim: The input.
        bins: How many bins of equal counts show it best.
        score: In sds.
        variance: The part of the residuals' variance that it accounts for.
        everywhere: Whether most bins share in it, as for a cycle, or only a few, as for a step.
    """

    dim: int
    bins: int
    score: float
    variance: float
    everywhere: bool


def find_patterns(inputs: Sequence[Input], data: Data, residuals: Tensor) -> list[Pattern]:
    """Test the residuals' means in 2, 4, 8 and more bins along each input; the clearest first. Linear in the rows."""
    most = min(settings.BINS, 2 ** int(math.log2(max(data.count // settings.ROWS_FOR_A_BIN, 2))))
    pull = data.weights * residuals
    parts, sums = torch.stack([pull, pull.square(), data.weights]), pull.new_zeros(len(inputs), 3, most)
    for dim, column in enumerate(inputs):
        edges = column.by_rank(most + 1)
        place = (column.ranks[torch.searchsorted(column.values, edges)] * most).long().clamp_max(most - 1)
        sums[dim].index_add_(
            1, place[torch.bucketize(data.X[:, dim].contiguous(), edges).clamp_max(len(edges) - 1)], parts
        )
    noise = total(pull @ residuals, data.group) / data.count
    sums, found = total(sums, data.group), []
    while sums.shape[2] >= 2:
        shift, square, weight = sums.unbind(1)
        shift = shift - weight * shift.sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        # The larger of two variances, so that neither an outlier nor uneven noise passes for structure.
        statistic = (shift.square() / torch.maximum(square, noise * weight).clamp_min(1e-300)).sum(1)
        freedom = ((weight > 0).sum(1) - 1).clamp_min(1)
        score = ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * (4.5 * freedom).sqrt()  # Wilson-Hilferty
        excess = ((shift.square() / weight.clamp_min(1e-300)).sum(1) - noise * freedom) / weight.sum(1)
        typical = shift.square().median(1).values / shift.square().mean(1).clamp_min(1e-300)
        found.append(
            torch.stack([score, excess, torch.full_like(score, sums.shape[2]), typical, statistic - 2 * freedom], 1)
        )
        sums = sums.unflatten(2, (-1, 2)).sum(3)
    table = torch.stack(found)
    limit = by_chance(table[..., 0].numel())
    # Of the scales that show it, the one that would predict best, by Akaike's criterion.
    scale = table[..., 4].masked_fill(table[..., 0] <= limit, -math.inf).argmax(0)
    best = table[scale, torch.arange(len(inputs), device=table.device), :4].tolist()
    patterns = [
        Pattern(dim, int(bins), score, excess, typical > settings.EVERYWHERE)
        for dim, (score, excess, bins, typical) in enumerate(best)
    ]
    return sorted((p for p in patterns if p.score > limit), key=lambda p: -p.score)


def _waves(inputs: Sequence[Input], degree: int) -> Tensor:
    """Centred Legendre polynomials of each input's ranks: `degree x D x n`."""
    ranks = torch.stack([2 * column.ranks[column.inverse] - 1 for column in inputs])
    waves = torch.stack([ranks, 3 * ranks**2 - 1, 5 * ranks**3 - 3 * ranks][:degree])
    return waves - waves.mean(2, keepdim=True)


def trend_scores(inputs: Sequence[Input], data: Data, residuals: Tensor) -> Tensor:
    """For each input, a χ² of three degrees of freedom for a smooth effect."""
    waves, pull = _waves(inputs, 3), residuals * data.weights
    return ((waves @ pull).square() / (waves.square() @ pull.square() + 1e-300)).sum(0)


def find_pairs(inputs: Sequence[Input], data: Data, residuals: Tensor) -> list[tuple[int, int]]:
    """Pairs of inputs on whose product the residuals clearly depend, the clearest first."""
    count, pull = len(inputs), residuals * data.weights
    flat = _waves(inputs, 2).flatten(0, 1)
    scores = ((flat * pull) @ flat.mT).square() / ((flat * pull).square() @ flat.square().mT + 1e-300)
    together = scores.view(2, count, 2, count).sum((0, 2)).triu(1)
    clear = (together > 6 + by_chance(count**2 // 2) ** 2).nonzero()  # it has four degrees of freedom, not one
    return [(first, second) for first, second in clear[together[*clear.mT].argsort(descending=True)].tolist()]


def twist(pair: Sequence[Input], data: Data, residuals: Tensor) -> tuple[float, float]:
    """How the residuals go with the product of two inputs: a signed score in sds, and the variance of that."""
    product, pull = _waves(pair, 1)[0].prod(0), residuals * data.weights
    shift, norm = product @ pull, (product.square() @ data.weights).clamp_min(1e-300)
    return float(shift / ((product * pull).norm() + 1e-300)), float(shift**2 / norm / data.weights.sum())


class Scan:
    """What one more knot along an input would explain of the residuals, from running sums over its values."""

    def __init__(self, column: Input, axis: Axis, data: Data, residuals: Tensor) -> None:
        self.column, self.axis = column, axis
        pull = data.weights * residuals
        self.noise = float(pull @ residuals) / data.count + 1e-300
        sums = pull.new_zeros(3, len(column.values))
        sums.index_add_(1, column.inverse, torch.stack([pull, data.weights, pull.square()]))
        rise = axis.locate(column.values)[1]
        sides = torch.stack([rise, 1 - rise])[:, None] ** rise.new_tensor([1, 2, 2])[:, None]
        self.running = torch.nn.functional.pad((sides * sums).cumsum(2), (1, 0))
        self.starts = torch.searchsorted(column.values, axis.knots)
        self.starts[-1] = len(column.values)

    def sums(self, places: Tensor, jump: bool) -> tuple[Tensor, Tensor, Tensor]:
        """For a hat at each place, or a jump just after it: its product with the residuals, and two squared norms."""
        cell, position = self.axis.locate(places)
        split = torch.searchsorted(self.column.values, places, right=True)
        left = self.running[0][:, split] - self.running[0][:, self.starts[cell]]
        right = self.running[1][:, self.starts[cell + 1]] - self.running[1][:, split]
        powers = position.new_tensor([1, 2, 2])[:, None]
        both = right + left * (-1) ** powers if jump else left / position**powers + right / (1 - position) ** powers
        return both[0], settings.NOVELTY * both[1], both[2]

    def features(self, tests: int, monotone: bool) -> Tensor:
        """Knots for the clearest kink or jump in each cell, where one is clear."""
        values, knots = self.column.values, self.axis.knots
        cell, scores = self.axis.locate(values)[0], []
        for jump in (False, True):
            shift, norm, scatter = self.sums(values, jump)
            variance = torch.maximum(
                self.noise * norm, scatter * (not monotone) * settings.SPIKE / by_chance(tests) ** 2
            )
            new = self.column.allowed(knots, values)
            new[:-1] |= new[1:].clone() & jump
            scores.append((shift.square() / variance).nan_to_num(0, 0, 0) * (new & (norm > 0)))
        score, wide = torch.stack(scores).max(0)
        best = score.new_zeros(len(knots)).scatter_reduce(0, cell, score, "amax")
        chosen = ((score == best[cell]) & (score > max(by_chance(tests) ** 2, float(best.max()) / 16))).nonzero()[:, 0]
        return values[torch.cat([chosen, chosen + wide[chosen]]).clamp_max(len(values) - 1).unique()]
