"""The map from an input's values to their ranks: `asinh((x - centre) / width)` for a skew, and then a polyline.

It is the distribution function under which the gaps between the rows are likeliest (Cheng and Amin, 1983).
"""

import math
from typing import NamedTuple

import numpy as np

from torchmaxmod.common import settings

NODES = 12  # The polyline has at most this many corners.
PROBES = 129  # The map is fitted on this many values.


class RankMap(NamedTuple):
    """The polyline runs through `ranks`, from 0 to 1, at `corners`, which are on the scale of the asinh."""

    centre: float
    width: float
    corners: np.ndarray
    ranks: np.ndarray


def rank_map(values: np.ndarray, counts: np.ndarray) -> RankMap | None:
    """For sorted `values` that occur so many times each; `None` if an even spread suits them about as well."""
    ranks = counts.cumsum() - counts / 2
    quantiles = np.searchsorted((ranks[:-1] + ranks[1:]) / 2, np.linspace(ranks[0], ranks[-1], PROBES) - 1e-9)
    widest = _by_width(values)[:NODES]  # A cluster's ends may lie between the quantiles.
    probes = np.unique(np.r_[quantiles, widest, widest + 1])
    middle, values, ranks = values[quantiles[PROBES // 2]], values[probes], ranks[probes]
    span, held = values[-1] - values[0], np.diff(ranks)

    # A wide gap, as before a stray value or between clusters, gets corners of its own. Otherwise the asinh would bend
    # to shorten it, and distort the distances between all the other rows. Under a skew, only the widest is set apart.
    stray = _wide_gaps(values, 1)
    origin = [0.0] * bool(values[0] * values[-1] > 0)  # Seen from there, the asinh can be the logarithm itself.
    centres = np.unique([*origin, middle, *values[[0, -1, *stray, *(stray + 1)]]])
    centres, widths = (part.ravel() for part in np.meshgrid(centres, span * np.logspace(1, -12, 40)))
    maps = np.arcsinh((values - centres[:, None]) / widths[:, None])
    fits = _log_likelihood(np.delete(np.diff(maps), stray, 1), np.delete(held, stray))
    best, found = _log_likelihood(np.diff(values), held), None
    # Clusters suit the first map, which is all but straight. Of the likeliest maps that tie, the mildest is taken.
    for index, gaps in ((0, _wide_gaps(values, NODES // 2 - 1)), (int((fits > fits.max() - 1e-3).argmax()), stray)):
        places, given = maps[index], {0, len(values) - 1, *gaps, *(gaps + 1)}
        chosen = sorted({*_corners(places, ranks, NODES - len(given) + 2), *given})
        # A parameter costs a nat, as in Akaike's criterion. A wide gap also costs the choice of its place.
        cost = 2 * bool(index) + len(gaps) * (1 + math.log(len(held))) + settings.DECISIVE * (len(chosen) - len(given))
        fit = _log_likelihood(np.diff(np.interp(places, places[chosen], ranks[chosen])), held) - cost
        if cost and fit > best:
            if len(counts) <= NODES and counts.max() > 1:  # Between doses there is no spread to estimate.
                corners, heights = places, ranks
            else:
                corners, heights = _into_the_gaps(places[chosen], ranks[chosen])
            shares = (heights - heights[0]) / (heights[-1] - heights[0])
            best, found = fit, RankMap(centres[index], widths[index], corners, shares)
    return found


def _by_width(values: np.ndarray) -> np.ndarray:
    """The places of the gaps, the widest first. Their last digits are dropped, so that rounding breaks no tie."""
    return np.argsort(-(np.diff(values) / (values[-1] - values[0])).astype(np.float32), kind="stable")


def _wide_gaps(values: np.ndarray, most: int) -> np.ndarray:
    """The places of up to `most` gaps that are each wider than all the rest together; the set that stands out most."""
    order = _by_width(values)
    gaps = np.diff(values)[order]
    most = max(min(most, len(gaps) // 3), 1)  # A cluster needs a few rows.
    ratios = gaps[:most] / gaps[::-1].cumsum()[::-1][1 : most + 1]
    return order[: ratios.argmax() + 1 if ratios.max() > 1 else 0]


def _log_likelihood(gaps: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Of an even spread over `gaps` that hold so many rows each."""
    shares = gaps / gaps.sum(-1, keepdims=True).clip(1e-300)  # Seen from a far stray value, all gaps may round to 0.
    return np.log(shares.clip(1e-300)) @ held


def _corners(places: np.ndarray, ranks: np.ndarray, most: int) -> list[int]:
    """The edges of the likeliest histogram with bins of any width: Bayesian blocks (Scargle and others, 2013).

    A bin of `N` rows and width `T` adds `N log(N / T)` to the log likelihood, and each bin must gain a decisive amount.
    The likelihood, unlike the distance from the ranks, sees a cluster whose rows a polyline would put at one point.
    """
    held, widths = ranks - ranks[:, None], places - places[:, None]
    is_bin = (held > 0) & (widths > 0)
    gains = np.full(held.shape, -np.inf)  # for a bin from each place to each later one
    gains[is_bin] = held[is_bin] * np.log(held[is_bin] / widths[is_bin]) - settings.DECISIVE
    best, starts = [gains[0]], [np.zeros(len(places), int)]  # for 1, 2 and more bins that end at each place
    for _ in range(most - 2):
        totals = best[-1][:, None] + gains
        best.append(totals.max(0))
        starts.append(totals.argmax(0))
    chosen = [len(places) - 1]
    for start in starts[int(np.argmax([ends[-1] for ends in best])) :: -1]:
        chosen.insert(0, int(start[chosen[0]]))
    return chosen


def _into_the_gaps(corners: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polyline with each cluster carried on into the empty bin beside it, by the spacing of its rows.

    That is where a cluster is expected to end. If the ranks stopped at its last row, the fit would be flat from there.
    """
    corners, held, spacings = corners.copy(), np.diff(ranks), np.diff(corners) / np.diff(ranks)
    is_empty = held <= 1
    for gap in np.flatnonzero(is_empty):
        for cluster, corner in ((gap - 1, gap), (gap + 1, gap + 1)):
            if 0 <= cluster < len(held) and not is_empty[cluster] and 2 * spacings[cluster] < spacings[gap]:
                corners[corner] += (gap - cluster) * spacings[cluster]
                held[cluster], held[gap] = held[cluster] + 1, 0
    return corners, np.r_[0, held.cumsum()]
