"""One test for any structure in the residuals: do those of neighbours agree?

Neighbours are rows in the same cell of a grid on the ranks of some inputs, so no spacing can hide anything. With the
weighted residuals `r`, the statistic is `U = Σ r_i r_j` over all pairs of neighbours. Under independent noise of any
form it has mean 0 and variance `2 Σ r_i² r_j²` (Zheng, 1996). It is worked out for grids of 2, 4, 8 and more cells an
input, on each input, each pair, each three and all of them. The best grid says how short a lengthscale to try.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import CHUNK_ENTRIES
from torchmaxmod._ranks import total
from torchmaxmod.basis.layout import Block
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.posterior.data import Data


@dataclass(frozen=True)
class Structure:
    """Residuals that depend on some inputs.

    Attributes:
        dims: The inputs.
        cells: The fewest cells along each of them that follow it.
        score: The test statistic, as a standard normal score.
        variance: Its own: the covariance of the residuals of close neighbours.
    """

    dims: Block
    cells: int
    score: float
    variance: float


def find_structure(
    inputs: Sequence[Input], data: Data, residuals: Tensor, chance: float, fitted: float, joint: Sequence[int] = ()
) -> list[Structure]:
    """What pure noise would show with less than that `chance`: the clearest first, and each input at most once.

    Args:
        inputs: All inputs; each is tested alone.
        data: The rows. If they are sharded, every rank must call this.
        residuals: Theirs.
        chance: The level of all tests of one number of inputs together.
        fitted: At least the effective number of coefficients of the fit.
        joint: The inputs that are also tested together.
    """
    found: list[Structure] = []
    for sets, rows in _sets(len(inputs), joint, data):
        table = _Neighbours(inputs, data.first(rows), residuals[:rows], fitted).test(sets)
        scores, cells, covariances = table.unbind(2)
        # A finer grid gets a smaller share of the level, since a false alarm there costs more knots to refute.
        clear = scores > -torch.special.ndtri(chance / len(sets) / cells)
        for index in clear.any(1).nonzero()[:, 0].tolist():
            score, counts, shown = (part[index, clear[index]] for part in (scores, cells, covariances))
            enough = counts[shown >= settings.FOLLOWED * shown.max()]
            found.append(Structure(sets[index], int(enough.min()), float(score.max()), float(shown.max())))
    clearest: list[Structure] = []
    for structure in sorted(found, key=lambda structure: -structure.score):
        if not any(set(structure.dims) & set(other.dims) for other in clearest):
            clearest.append(structure)
    return clearest


def dependence(inputs: Sequence[Input], data: Data) -> list[float]:
    """For each input, the score with which the targets depend on it, on a grid of four cells."""
    sets = [(dim,) for dim in range(len(inputs))]
    return _Neighbours(inputs, data, data.y, math.inf).test(sets)[:, -2:, 0][:, 0].tolist()


def _sets(count: int, joint: Sequence[int], data: Data) -> Iterator[tuple[list[Block], int]]:
    """The sets of each size that can be afforded, and the number of rows to test them on."""
    yield [(dim,) for dim in range(count)], data.count
    for size in sorted({2, 3, len(joint)} - {0, 1}):
        number = math.comb(len(joint), size)
        affordable = settings.TESTED_ENTRIES // max(number, 1)
        # Pairs matter most, so they are tested even if that means leaving out rows.
        needed = min(data.count, settings.JOINT_ROWS) if size == 2 else data.count
        if number and affordable >= needed and 2**size < min(data.count, settings.JUDGED_ROWS):
            yield list(itertools.combinations(joint, size)), min(affordable, data.count)


class _Neighbours:
    """The sums over cells that the test needs."""

    def __init__(self, inputs: Sequence[Input], data: Data, residuals: Tensor, fitted: float) -> None:
        self.data, self.fitted = data, fitted
        self.bits = int(math.log2(2 * min(data.count, settings.JUDGED_ROWS)))  # the finest grid has 2**bits cells
        self.codes = torch.stack([column.cell_of(x, 2**self.bits) for column, x in zip(inputs, data.X.mT, strict=True)])
        mean = total(data.weights @ residuals, data.group) / data.total_weight
        own = data.weights * (residuals - mean)
        self.noise = total(own @ (residuals - mean), data.group) / data.count
        with_copies = own
        self.has_repeats = data.count > settings.SEARCH_ROWS or data.group is not None or data.merged.count < data.count
        if self.has_repeats and data.count <= settings.SEARCH_ROWS and data.group is None:
            # Copies of a row always agree, so they are no neighbours of each other.
            differs = data.by_label((data.y - data.merged.y[data.labels]).abs()) > settings.PRECISION
            with_copies = torch.where(differs[data.labels], own, data.by_label(own)[data.labels])
        self.parts = torch.stack([own, own * with_copies, own * with_copies**3, data.weights, data.weights.square()])

    def test(self, sets: Sequence[Block]) -> Tensor:
        """For each set and each grid, finest first: the score, the cells for each input, and the covariance."""
        size, bits = len(sets[0]), self.bits // len(sets[0])
        step = max(1, CHUNK_ENTRIES // (len(self.parts) * max(self.data.count, 2**self.bits)))
        tables = []
        for chunk in torch.tensor(sets, device=self.codes.device).split(step):
            places = bits * torch.arange(size, device=chunk.device)[:, None]
            cells = (self.codes[chunk] >> (self.bits - bits) << places).sum(1)
            sums = self.parts.new_zeros(len(self.parts), len(chunk), 2 ** (bits * size))
            sums.scatter_add_(2, cells.expand(len(sums), -1, -1), self.parts[:, None].expand(-1, len(chunk), -1))
            sums, grids = total(sums, self.data.group).unflatten(2, (2**bits,) * size), []
            while sums.shape[2] > 1:
                grids.append(self._on_grid(sums.flatten(2), sums.shape[2]))
                for axis in range(2, 2 + size):
                    sums = torch.add(*sums.unflatten(axis, (-1, 2)).unbind(axis + 1))
            tables.append(torch.stack(grids, 1))
        return torch.cat(tables)

    def _on_grid(self, sums: Tensor, cells: int) -> Tensor:
        first, squares, fourths, weights, squared_weights = sums
        agreement, spreads = first.square() - squares, (squares.square() - fourths).clamp_min(0)
        variance = spreads.sum(1).clamp_min(1e-150)
        freedom = (variance.square() / spreads.square().sum(1).clamp_min(1e-300)).clamp_min(1)
        # Skewed noise, such as that of rare events, can make that variance too small. That of even noise is a floor.
        pairs = (weights.square() - squared_weights).sum(1).clamp_min(1e-300)
        statistic, sd = agreement.sum(1), (2 * torch.maximum(variance, self.noise**2 * pairs)).sqrt()
        score, count = _normal_score(statistic / sd, freedom), torch.full_like(sd, cells)
        if not self.has_repeats:
            # A cycle that is shorter than a cell makes neighbours disagree, beyond what the fit takes out, which
            # is at most one cell's worth of noise for each of its coefficients.
            opposed = -(statistic + self.fitted * squares.sum(1) / squares.shape[1]) / sd
            is_finer = opposed > score.clamp_min(0)
            score, count = torch.where(is_finer, opposed, score), torch.where(is_finer, 4 * count, count)
        return torch.stack([score, count, statistic.abs() / pairs], 1)


def _normal_score(standardised: Tensor, freedom: Tensor) -> Tensor:
    """For a standardised χ² with that many degrees of `freedom`, by the cube root of Wilson and Hilferty."""
    ratio = (1 + standardised * (2 / freedom).sqrt()).clamp_min(0)
    return (ratio ** (1 / 3) - 1 + 2 / (9 * freedom)) * (9 * freedom / 2).sqrt()
