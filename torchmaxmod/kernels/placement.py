"""Where the rows lie along each input, so that the default kernel can measure distance by value or by rank."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod import _settings as settings

NODES = 12  # The map to ranks has at most this many corners.
PROBES = 129  # It is fitted on this many values.
MARGIN = 0.25  # A domain that passes the data by at most this share of their range counts as their range.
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
            margin = (MARGIN + 2 / len(x)) * (values[-1] - values[0]) or math.inf  # Few rows leave wide gaps anyway.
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


def _rank_map(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The distribution function of the rows: a smooth map that evens out a skew, and then a polyline.

    It is the one under which the gaps between the rows are likeliest (Cheng and Amin, 1983), and is all zeros if an
    even spread does about as well.
    """
    ranks = counts.cumsum() - counts / 2
    quantiles = np.searchsorted((ranks[:-1] + ranks[1:]) / 2, np.linspace(ranks[0], ranks[-1], PROBES) - 1e-9)
    widest = np.argsort(-np.diff(values), kind="stable")[:NODES]  # A cluster's ends may lie between the quantiles.
    probes = np.unique(np.r_[quantiles, widest, widest + 1])
    middle, values, ranks = values[quantiles[PROBES // 2]], values[probes], ranks[probes]

    def log_likelihood(places: np.ndarray) -> np.ndarray:
        shares = np.diff(places) / (places[..., -1:] - places[..., :1])
        return np.log(shares.clip(1e-300)) @ np.diff(ranks)

    widths = (values[-1] - values[0]) * np.logspace(1, -12, 40)
    centres, widths = (part.ravel() for part in np.meshgrid([values[0], middle, values[-1]], widths))
    maps = np.arcsinh((values - centres[:, None]) / widths[:, None])
    fits = log_likelihood(maps)
    # A smooth map costs a nat for each of its two parameters, as in Akaike's criterion.
    best, table = log_likelihood(values) + 1, np.zeros(WIDTH - 3)
    # Clusters suit the first map, which is all but straight. Of the likeliest maps that tie, the mildest is taken.
    for index in (0, int((fits > fits.max() - 1e-3).argmax())):
        places = maps[index]
        chosen = _corners(places, ranks)
        penalty = settings.DECISIVE * (len(chosen) - 2) + bool(index)
        fit = log_likelihood(np.interp(places, places[chosen], ranks[chosen])) - penalty
        if fit > best:
            chosen += chosen[-1:] * (NODES - len(chosen))
            shares = (ranks[chosen] - ranks[0]) / (ranks[-1] - ranks[0])
            best, table = fit, np.r_[centres[index], widths[index], places[chosen], shares]
    return table


def _corners(places: np.ndarray, ranks: np.ndarray) -> list[int]:
    """The edges of the likeliest histogram with bins of any width: Bayesian blocks (Scargle and others, 2013).

    A bin of `N` rows and width `T` adds `N log(N / T)` to the log likelihood, and each bin must gain a decisive amount.
    The likelihood, unlike the distance from the ranks, sees a cluster whose rows a polyline would put at one point.
    """
    held, widths = ranks - ranks[:, None], places - places[:, None]
    is_bin = (held > 0) & (widths > 0)
    gains = np.full(held.shape, -np.inf)  # for a bin from each place to each later one
    gains[is_bin] = held[is_bin] * np.log(held[is_bin] / widths[is_bin]) - settings.DECISIVE
    best, starts = [gains[0]], [np.zeros(len(places), int)]  # for 1, 2 and more bins that end at each place
    for _ in range(NODES - 2):
        totals = best[-1][:, None] + gains
        best.append(totals.max(0))
        starts.append(totals.argmax(0))
    chosen = [len(places) - 1]
    for start in starts[int(np.argmax([ends[-1] for ends in best])) :: -1]:
        chosen.insert(0, int(start[chosen[0]]))
    return chosen
