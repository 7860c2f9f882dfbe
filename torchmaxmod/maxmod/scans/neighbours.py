"""The test for any structure in the residuals: do those of neighbours agree?

Neighbours are rows in the same cell of a grid on the ranks of some inputs, so no spacing can hide anything. With the
weighted residuals `r`, the statistic is `U = Σ r_i r_j` over all pairs of neighbours. Under independent noise of any
form it has mean 0 and variance `2 Σ r_i² r_j²` (Zheng, 1996). It is worked out for grids of 2, 4, 8 and more cells an
input, on each input, each pair, each three and all of them. The grid that shows it says how short a lengthscale to try.

In a season of four rows, next-door rows do not agree at all; those a period apart do. So each input is also tested for
a season, as `seasons.py` says.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis.layout import Block
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.common.ranks import total
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.gp.data import Data
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.scans.seasons import Series, find_season

TESTED_ENTRIES = 4_000_000  # The test handles this many rows times sets of inputs.
FEWEST_ROWS = 400  # Pairs of inputs are tested on at least this many rows, or not at all.
MOST_CELLS = 4_000  # No basis could follow a structure that needs more cells.


@dataclass(frozen=True)
class Structure:
    """Residuals that depend on some inputs.

    Attributes:
        dims: The inputs.
        cells: The fewest cells along each input that resolve it.
        score: The test statistic, as a standard normal score.
        variance: Its own variance, which is the covariance of the residuals of close neighbours.
        period: In the input's units, if it is a season.
        overtones: A season's variance in sinusoids of that period, half of it, a third of it, and so on.
    """

    dims: Block
    cells: int
    score: float
    variance: float
    period: float | None = None
    overtones: Sequence[float] = ()


def find_structure(
    inputs: Sequence[Input], data: Data, residuals: Tensor, chance: float, joint: Sequence[int] = ()
) -> list[Structure]:
    """The structures that are significant at the level `chance`: the clearest first, and each input at most once.

    Args:
        inputs: All inputs; each is tested alone.
        data: The rows. If they are sharded, every rank must call this.
        residuals: Theirs.
        chance: The level of all tests of one number of inputs together.
        joint: The inputs that are also tested together.
    """
    data = data.values_only
    neighbours = _Neighbours(inputs, data, residuals)
    found = {s.dims: s for s in neighbours.structures(list(zip(range(len(inputs)))), chance)}
    for sets, rows in _joint_sets(joint, data.count):
        some = neighbours if rows == data.count else _Neighbours(inputs, data.first(rows), residuals[:rows])
        found |= {s.dims: s for s in some.structures(sets, chance)}
    clearest: list[Structure] = []
    for structure in sorted(found.values(), key=lambda structure: -structure.score):
        # Whatever some inputs show, any larger set of inputs shows too. That set counts only if it shows much more.
        parts = (found.get(dims) for size in (1, 2, 3) for dims in itertools.combinations(structure.dims, size))
        if any(part and part is not structure and part.variance > structure.variance / 2 for part in parts):
            continue
        if not any(set(structure.dims) & set(other.dims) for other in clearest):
            clearest.append(structure)
    return clearest


def find_seasons(
    inputs: Sequence[Input], data: Data, residuals: Tensor, chance: float, freedom: float = 1.0
) -> list[Structure]:
    """For each input its likeliest season, if that is significant. The arguments are those of `find_structure`.

    `freedom` is the residuals' degrees of freedom, as a share of the rows. A fit with cycles leaves its noise in fewer
    frequencies, where it could pass for a second season.
    """
    least, bins, found = settings.CELLS_FOR_A_CYCLE, 2 ** (_finest_bits(data) + 1), []
    weighted = data.weights * _centred(data, residuals)
    for dim, column in enumerate(inputs):
        if column.levels is not None or len(column.values) <= least**2:
            continue
        # Two steps a period is the quickest that even rows can show, and a peak in one quarter has such an overtone.
        # The step is the median one, since some rows may be missing.
        (low, high), step = column.values[[0, -1]].tolist(), float(column.values.diff().median())
        highest = min((high - low) / step / 2, len(column.values), bins / least) + 1 / 2
        places = ((data.X[:, dim] - low) / (high - low)).clamp(0, 1)
        with one_blas_thread():
            season = find_season(
                Series(*_binned(data, weighted, places, bins), highest, freedom), bins, chance / len(inputs)
            )
        if season:
            cells = round(least * season.frequency * len(season.variances))
            score, period = -float(scipy.special.ndtri_exp(-season.log_odds)), (high - low) / season.frequency
            found.append(
                Structure((dim,), cells, score, float(season.variances.sum()), period, season.variances.tolist())
            )
    return found


def _binned(data: Data, weighted: Tensor, places: Tensor, bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place, residual and weight of each narrow bin: few enough for ranks to share, with copies as one row."""
    parts = torch.stack([data.weights * places, weighted, data.weights])
    sums = parts.new_zeros(len(parts), bins + 1).index_add_(1, (places * bins).round().long(), parts)
    moments, residuals, weights = total(sums, data.group).cpu().numpy()
    held = weights > 0
    return moments[held] / weights[held], residuals[held] / weights[held], weights[held]


def _centred(data: Data, residuals: Tensor) -> Tensor:
    return residuals - total(data.weights @ residuals, data.group) / data.total_weight


def _finest_bits(data: Data) -> int:
    """The finest grid has two to this power cells."""
    return int(math.log2(2 * min(data.count, MOST_CELLS)))


def can_test_pairs(count: int) -> bool:
    """Whether all pairs of so many inputs can be tested on enough rows."""
    return math.comb(count, 2) * FEWEST_ROWS <= TESTED_ENTRIES


def dependence(inputs: Sequence[Input], data: Data) -> list[float]:
    """For each input, the score with which the targets depend on it, on a grid of four cells."""
    scores = _Neighbours(inputs, data, data.y).on_grids(list(zip(range(len(inputs)))))[0]
    return scores[:, min(1, scores.shape[1] - 1)].tolist()


def _joint_sets(dims: Sequence[int], count: int) -> Iterator[tuple[list[Block], int]]:
    """The sets of each size that can be afforded with `count` rows, and the number of rows to test them on."""
    for size in sorted({2, 3, len(dims)} - {0, 1}):
        number = math.comb(len(dims), size)
        rows = min(TESTED_ENTRIES // max(number, 1), count)
        # Pairs matter most, so they are tested even if that means leaving out rows.
        needed = min(count, FEWEST_ROWS) if size == 2 else count
        if number and rows >= needed and 2**size < min(rows, MOST_CELLS):
            yield list(itertools.combinations(dims, size)), rows


class _Neighbours:
    """The residuals of some rows, with each row's cell along each input."""

    def __init__(self, inputs: Sequence[Input], data: Data, residuals: Tensor) -> None:
        self.inputs, self.data = inputs, data
        self.bits = _finest_bits(data)
        self.cells = torch.stack([column.cell_of(x, 2**self.bits) for column, x in zip(inputs, data.X.mT, strict=True)])
        centred = _centred(data, residuals)
        self.weighted = own = data.weights * centred
        self.noise = total(own @ centred, data.group) / data.count
        with_copies = own
        if data.count <= settings.SEARCH_ROWS and data.group is None and data.merged.count < data.count:
            # Copies of a row always agree, so they count as one row, and are no neighbours of each other.
            differ = data.by_label((data.y - data.merged.y[data.labels]).abs()) > settings.PRECISION
            with_copies = torch.where(differ[data.labels], own, data.by_label(own)[data.labels])
        self.squares, self.fourths = own * with_copies, own * with_copies**3

    def structures(self, sets: Sequence[Block], chance: float) -> Iterator[Structure]:
        """Those of `sets`, which are all of one size, along which neighbours clearly agree."""
        scores, covariances = self.on_grids(sets)
        cells = 2 ** torch.arange(1, scores.shape[1] + 1, device=scores.device)
        # A finer grid gets a smaller share of the level, since a false alarm there costs more knots to refute.
        clear = scores > -torch.special.ndtri(chance / len(sets) / cells.to(scores))
        # The means of cells hold this share of the variance of a sinusoid that they only just follow.
        sinusoids_share = float(np.sinc(1 / settings.CELLS_FOR_A_CYCLE)) ** 2
        for index in clear.any(1).nonzero()[:, 0].tolist():
            shown = covariances[index].where(clear[index], 0.0)
            follows = shown >= sinusoids_share * shown.max()
            yield Structure(sets[index], int(cells[follows][0]), float(scores[index].max()), float(shown.max()))

    def on_grids(self, sets: Sequence[Block]) -> tuple[Tensor, Tensor]:
        """The score and the covariance of neighbours, for each set and each grid from 2 cells an input on."""
        size, bits, weights = len(sets[0]), self.bits // len(sets[0]), self.data.weights
        parts = torch.stack([self.weighted, self.squares, self.fourths, weights, weights.square()])
        step, tables = max(1, CHUNK_ENTRIES // (len(parts) * max(self.data.count, 2**self.bits))), []
        for chunk in torch.tensor(sets, device=parts.device).split(step):
            shifts = bits * torch.arange(size, device=parts.device)[:, None]
            cells = (self.cells[chunk] >> (self.bits - bits) << shifts).sum(1)
            sums = parts.new_zeros(len(parts), len(chunk), 2 ** (bits * size))
            sums.scatter_add_(2, cells.expand(len(parts), -1, -1), parts[:, None].expand(-1, len(chunk), -1))
            sums, grids = total(sums, self.data.group).unflatten(2, (2**bits,) * size), []
            while sums.shape[2] > 1:
                grids.append(self._statistics(*sums.flatten(2)))
                for axis in range(2, 2 + size):  # The next grid joins each two cells along each input.
                    sums = torch.add(*sums.unflatten(axis, (-1, 2)).unbind(axis + 1))
            tables.append(torch.stack(grids[::-1], 2))
        scores, covariances = torch.cat(tables, 1)
        return scores, covariances

    def _statistics(self, first: Tensor, squares: Tensor, fourths: Tensor, weights: Tensor, squared: Tensor) -> Tensor:
        """The score and the covariance, from each cell's sums of `r`, `r²`, `r⁴`, the weights and their squares."""
        statistic, pairs = (first.square() - squares).sum(1), (weights.square() - squared).sum(1).clamp_min(1e-300)
        spreads = (squares.square() - fourths).clamp_min(0)
        variance = spreads.sum(1).clamp_min(1e-150)
        # Skewed noise, as of rare events, can make that variance too small, so that of constant noise is a floor.
        standardised = statistic / (2 * torch.maximum(variance, self.noise**2 * pairs)).sqrt()
        # Over few cells U is skewed like a χ², which the cube root of Wilson and Hilferty makes normal.
        freedom = (variance.square() / spreads.square().sum(1).clamp_min(1e-300)).clamp_min(1)
        root = (1 + standardised * (2 / freedom).sqrt()).clamp_min(0) ** (1 / 3)
        return torch.stack([(root - 1 + 2 / (9 * freedom)) * (9 * freedom / 2).sqrt(), statistic / pairs])
