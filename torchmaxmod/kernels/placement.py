"""Where the rows lie along each input, so that the default kernel can measure distance by value or by rank."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.kernels.rank_map import NODES, rank_map

MARGIN = 0.25  # A domain that passes the data by at most this share of their range counts as their range.
STRAIGHT = 10.0  # An asinh that is this many times as wide as the data is all but straight over them.
WIDTH = 5 + 2 * NODES


class Coordinates(NamedTuple):
    """The values and the ranks of some points, from 0 to 1 over the data; and two facts for each input."""

    values: Tensor
    ranks: Tensor
    is_skewed: Tensor
    is_category: Tensor


@dataclass(frozen=True)
class Placement:
    """One row of `WIDTH` numbers for each input, in its own units.

    A row holds the range that values are scaled by; whether the input is a category; a centre and a width for
    `asinh((x - centre) / width)`, with a width of 0 if ranks would add nothing; and a polyline from that to ranks.
    """

    table: Tensor
    kept: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)  # what a kernel has made of it

    @classmethod
    def of_box(cls, domain: Tensor, categories: Collection[int] = ()) -> "Placement":
        """With no rows to go by: values are scaled by the domain."""
        table = torch.nn.functional.pad(domain.mT, (0, WIDTH - 2))
        table[list(categories), 2] = 1
        return cls(table)

    @classmethod
    def of_rows(cls, X: Tensor, domain: Tensor, categories: Collection[int] = ()) -> "Placement":
        table = np.zeros((X.shape[1], WIDTH))
        for dim, (row, x, (low, high)) in enumerate(zip(table, X.mT.cpu().numpy(), domain.mT.tolist(), strict=True)):
            values, counts = np.unique(x, return_counts=True)
            margin = (MARGIN + 2 / len(x)) * (values[-1] - values[0]) or math.inf  # Few rows leave wide gaps anyway.
            row[:3] = max(low, values[0] - margin), min(high, values[-1] + margin), dim in categories
            if len(values) > 2 and dim not in categories and (found := rank_map(values, counts)):
                polyline = np.pad([found.corners, found.ranks], ((0, 0), (0, NODES - len(found.corners))), "edge")
                row[3:] = found.centre, found.width, *polyline.ravel()
        return cls(torch.from_numpy(table).to(X))

    @property
    def skewed(self) -> Tensor:
        """For each input, whether its ranks differ from its values."""
        return self.table[:, 4] > 0

    def corners(self, dim: int) -> Tensor:
        """The values at which the map to ranks bends, and so may the function; none if there is no map."""
        centre, width = self.table[dim, 3:5]
        return (centre + width * self.table[dim, 5 : 5 + NODES].sinh())[: NODES * bool(width)]

    def broken(self, dim: int, gaps: Tensor) -> "Placement | None":
        """With ranks that leap by all their old range within each of `k x 2` gaps; `None` past `NODES` corners."""
        table, is_skewed = self.table.clone(), bool(self.skewed[dim])
        values = torch.cat([self.corners(dim) if is_skewed else table[dim, :2], gaps.flatten()]).unique()
        if len(values) > NODES:
            return None
        old = self.coordinates(torch.tensor([dim], device=table.device), values[None])
        if not is_skewed:
            table[dim, 3], table[dim, 4] = values[0], STRAIGHT * (values[-1] - values[0])
        ranks = (old.ranks if is_skewed else old.values)[0] + (values[:, None] > gaps.mean(1)).sum(1)
        polyline = torch.stack([((values - table[dim, 3]) / table[dim, 4]).asinh(), ranks / (1 + len(gaps))])
        table[dim, 5:] = polyline[:, torch.arange(NODES, device=table.device).clamp_max(len(values) - 1)].flatten()
        return Placement(table)

    def coordinates(self, dims: Tensor, points: Tensor) -> Coordinates:
        """Of `d x k` points along the inputs `dims`."""
        rows = self.table.index_select(0, dims)
        low, high, category, centre, width = rows[:, :5, None].unbind(1)
        corners, ranks = rows[:, 5 : 5 + NODES].contiguous(), rows[:, 5 + NODES :]
        skewed, place = width > 0, torch.asinh((points - centre) / width.where(width > 0, 1.0))
        inside = torch.minimum(torch.maximum(place, corners[:, :1]), corners[:, -1:])
        cell = (torch.searchsorted(corners, inside) - 1).clamp(0, NODES - 2)
        left, reach = corners.gather(1, cell), corners.diff().gather(1, cell).clamp_min(1e-300)
        beyond = torch.asinh((place - inside) / (corners[:, -1:] - corners[:, :1]).where(skewed, 1.0))
        rank = ranks.gather(1, cell) + ranks.diff().gather(1, cell) * (inside - left) / reach + beyond
        return Coordinates((points - low) / (high - low), rank, skewed, category > 0)
