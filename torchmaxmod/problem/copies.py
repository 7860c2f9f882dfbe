"""Rows that a join or a bootstrap has copied. Equal in X and in a continuous y, they are one observation.

Repeated measurements can be equal too, if y is rounded or piles up at one value. Those must all count, so rows are
taken for copies only where chance cannot explain them.
"""

import math
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.common.labels import first_rows, labels_of
from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.problem.observations import Observations

BEYOND_CHANCE = 4.0  # Equal pairs must be this many times as common as rounding would make them.
SELDOM = 0.1  # If at most this share of the repeated inputs have two values of y, then X all but names the row.
TESTED_ROWS = 200_000  # Copies that so many rows do not show are too rare to matter.


class Copies(NamedTuple):
    """The numbers of the rows that are `kept`, and for each of all rows, which of those it is."""

    kept: Tensor
    owners: Tensor


def copies_in(rows: Observations) -> Copies:
    """For rows that are known to have some."""
    owners = labels_of(_Ties(rows).originals()[:, None])
    return Copies(first_rows(owners), owners)


def shows_copies(rows: Observations, group: Group) -> bool:
    """Whether far more rows are equal than chance explains. Each rank compares its own rows, and all must ask."""
    if len(rows.y) > TESTED_ROWS:  # Rows with equal inputs get the same lot.
        lots = (1009.7 * (rows.X / rows.X[:TESTED_ROWS].std(0).clamp_min(1e-300)).sum(1)).remainder(1)
        is_drawn = lots <= lots.kthvalue(TESTED_ROWS).values
        rows = rows.map(lambda part: part[is_drawn])
    found = [0.0, 0.0]
    if len(rows.y.unique()) < len(rows.y):
        ties = _Ties(rows)
        found = [_pairs(ties.originals()), ties.pairs_by_chance()]
    seen, expected = total(rows.y.new_tensor(found), group).tolist()
    return seen > BEYOND_CHANCE * expected and scipy.special.pdtrc(seen - 1, expected) < settings.CLEAR


def _pairs(labels: Tensor) -> float:
    """How many pairs of rows have the same label."""
    counts = labels.bincount().double()
    return float(counts @ (counts - 1)) / 2


class _Ties:
    """Which rows are equal in all but y, which makes them a *cell*, and which are equal in y too."""

    def __init__(self, rows: Observations) -> None:
        others = [part for name, part in vars(rows).items() if part is not None and name != "y"]
        self._cells = labels_of(torch.column_stack(others).detach().nan_to_num(math.inf))
        self._values, self._places = rows.y.detach().unique(return_inverse=True)
        self._sets = labels_of(torch.stack([self._cells, self._places], 1))
        self._firsts = first_rows(self._sets)
        self._variety = self._cells[self._firsts].bincount()  # of each cell: its number of distinct values

    def originals(self) -> Tensor:
        """For each row, the first that it may be a copy of."""
        cells, places = self._cells, self._places
        if (self._variety > 1).sum() <= SELDOM * (cells.bincount() > 1).sum():
            may_be_copy = self._variety[cells] == 1
        else:
            may_be_copy = torch.zeros_like(cells, dtype=torch.bool)
        # Measurements pile up at an end of their range, at zero, or at a value that other cells have too.
        is_pile = (places[self._firsts].bincount() > 1) | (self._values == 0)
        is_pile[[0, -1]] = True
        own = torch.arange(len(cells), device=cells.device)
        return self._firsts[self._sets].where(may_be_copy | ~is_pile[places], own)

    def pairs_by_chance(self) -> float:
        """How many pairs of rows in one cell would be equal if they were independent."""
        count, pairs = len(self._cells), _pairs(self._cells)
        across = (_pairs(self._places) - _pairs(self._sets)) / max(count * (count - 1) / 2 - pairs, 1)
        if (self._variety == 1).all():
            return pairs * (across if len(self._values) > 1 else 1.0)
        y, cells, rows = self._values[self._places[self._firsts]], self._cells[self._firsts], self._cells.bincount()
        squares, freedom = cells.bincount((y - (cells.bincount(y) / self._variety)[cells]).square()), self._variety - 1
        sds, gaps = (squares / freedom).where(freedom > 0, squares.sum() / freedom.sum()).sqrt(), self._values.diff()
        # Two normal values round to the same step with this chance. Most gaps between values are several steps.
        rounded = gaps.kthvalue(1 + len(gaps) // 10).values / (2 * math.sqrt(math.pi) * sds)
        return float((rows * (rows - 1) / 2 * rounded.clamp(across, 1)).sum())
