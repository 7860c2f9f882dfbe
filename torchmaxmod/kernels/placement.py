"""Where the rows lie along each input, so that the default kernel can measure distance by value or by rank."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

NODES = 12  # The map to ranks has at most this many corners.
PROBES = 129  # It is fitted on this many values.
CHANCE = 0.9  # Three in five uniform samples keep their ranks within this over √n of their values.
MARGIN = 0.25  # A domain that passes the data by at most this share of their range counts as their range.
STRAY = 3.0  # A value is a stray one if its gap to the others is this many times their range.
WIDTH = 5 + 2 * NODES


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
            if dim not in categories:
                values, counts = _without_strays(values, counts)
            margin = (MARGIN + 2 / len(x)) * (values[-1] - values[0]) or math.inf  # few rows leave wide gaps anyway
            row[:3] = max(low, values[0] - margin), min(high, values[-1] + margin), dim in categories
            if len(values) > 2 and dim not in categories:
                row[3:] = _rank_map(values, counts)
        return cls(torch.from_numpy(table).to(X))

    @property
    def skewed(self) -> Tensor:
        """For each input, whether its ranks differ from its values."""
        return self.table[:, 4] > 0

    def coordinates(self, dims: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values and ranks of `d x k` points, 0 to 1 over the data; and which inputs are skewed, or categories."""
        rows = self.table.index_select(0, dims)
        low, high, category, centre, width = rows[:, :5, None].unbind(1)
        corners, ranks = rows[:, 5 : 5 + NODES].contiguous(), rows[:, 5 + NODES :]
        skewed, place = width > 0, torch.asinh((points - centre) / width.where(width > 0, 1.0))
        inside = torch.minimum(torch.maximum(place, corners[:, :1]), corners[:, -1:])
        cell = (torch.searchsorted(corners, inside) - 1).clamp(0, NODES - 2)
        left, reach = corners.gather(1, cell), corners.diff().gather(1, cell).clamp_min(1e-300)
        beyond = torch.asinh((place - inside) / (corners[:, -1:] - corners[:, :1]).where(skewed, 1.0))
        rank = ranks.gather(1, cell) + ranks.diff().gather(1, cell) * (inside - left) / reach + beyond
        return (points - low) / (high - low), rank, skewed, category > 0


def _without_strays(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop a lone value at either end that lies far from all others, or it would squeeze them into one point.

    The kernel then sees it as it sees any point past the data, at a distance that grows as a logarithm.
    """
    if len(values) < NODES:
        return values, counts
    gaps, reach = np.diff(values), STRAY * (values[-2] - values[1])
    kept = slice(int(gaps[0] > reach and counts[0] == 1), len(values) - int(gaps[-1] > reach and counts[-1] == 1))
    return values[kept], counts[kept]


def _rank_map(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A smooth map that evens out a skew, then as few corners as bring it within chance of the ranks."""
    ranks = counts.cumsum() - counts / 2
    ranks, tolerance = (ranks - ranks[0]) / (ranks[-1] - ranks[0]), CHANCE / math.sqrt(counts.sum())
    span, even = values[-1] - values[0], np.searchsorted((ranks[:-1] + ranks[1:]) / 2, np.linspace(0, 1, PROBES) - 1e-9)
    if np.abs((values - values[0]) / span - ranks).max() <= tolerance:
        return np.zeros(WIDTH - 3)
    inner = even[PROBES // 32 : -(PROBES // 32)]
    centres, widths = np.meshgrid(values[[0, even[PROBES // 2], -1]], span * np.logspace(1, -12, 40))
    maps = np.arcsinh((values[inner] - centres.reshape(-1, 1)) / widths.reshape(-1, 1))
    maps -= maps.mean(1, keepdims=True)
    fit = maps @ (ranks[inner] - ranks[inner].mean()) / np.maximum(np.linalg.norm(maps, axis=1), 1e-300)
    best = int((fit >= (1 - 1e-6) * fit.max()).argmax())  # of those that tie, the mildest
    centre, width = centres.flat[best], widths.flat[best]
    probes = np.unique(even)
    places, ranks = np.arcsinh((values[probes] - centre) / width), ranks[probes]
    chosen = [0, len(probes) - 1]
    while len(chosen) < NODES:
        gaps = np.abs(np.interp(places, places[chosen], ranks[chosen]) - ranks)
        if gaps.max() <= tolerance:
            break
        chosen = sorted([*chosen, int(gaps.argmax())])
    chosen += chosen[-1:] * (NODES - len(chosen))
    return np.r_[centre, width, places[chosen], ranks[chosen]]
