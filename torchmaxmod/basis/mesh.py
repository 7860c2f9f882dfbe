"""Graded meshes: knots that crowd where they are needed, and on which a spline still stays steady.

A spline through values on very uneven knots swings wildly in the wide cells. If no cell is more than twice as wide as
the next, it overshoots by a factor of about 10 at most, however many decades the cells span.
"""

from collections.abc import Callable

import numpy as np

from torchmaxmod.common.numerics import NEGLIGIBLE


def halved(knots: np.ndarray, is_coarse: Callable[[np.ndarray], np.ndarray], least: float = 0.0) -> np.ndarray:
    """`knots`, with the cells that `is_coarse` marks halved again and again, but to no less than the width `least`."""
    least = max(least, NEGLIGIBLE * float(np.abs(knots).max()))
    while (coarse := is_coarse(knots) & (np.diff(knots) >= 2 * least)).any():
        knots = np.union1d(knots, (knots[:-1] + knots[1:])[coarse] / 2)
    return knots


def graded(knots: np.ndarray, least: float = 0.0) -> np.ndarray:
    """`knots`, with cells halved until none is more than twice as wide as a neighbour."""

    def is_steep(knots: np.ndarray) -> np.ndarray:
        widths = np.r_[np.inf, np.diff(knots), np.inf]
        return np.round(widths[1:-1] / np.minimum(widths[:-2], widths[2:]), 1) > 2

    return halved(knots, is_steep, least)


def following(
    knots: np.ndarray, values: np.ndarray, cells: float, least: float = 0.0, empty: float = np.inf
) -> np.ndarray:
    """`knots`, with cells halved until none holds more than one in `cells` of the range, or of the sorted `values`.

    A cell with two values or fewer is not halved for their sake, since any two values can lie close by chance. One
    without values is not halved below one in `empty` of the range.
    """

    def is_coarse(knots: np.ndarray) -> np.ndarray:
        held = np.searchsorted(values, knots[1:], "right") - np.searchsorted(values, knots[:-1])
        is_wide = np.diff(knots) * np.where(held > 0, cells, min(cells, empty)) > knots[-1] - knots[0]
        return is_wide | (held > max(len(values) / cells, 2))

    return halved(knots, is_coarse, least)


def within_gaps(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`knots`, with cells halved until each gap between the sorted `values` spans three cells or more.

    On fewer, the values at a gap's ends would all but fix a monotone spline between them.
    """

    def is_coarse(knots: np.ndarray) -> np.ndarray:
        overlaps = (knots[:-1, None] < values[1:]) & (knots[1:, None] > values[:-1])
        return (overlaps & (3 * np.diff(knots)[:, None] > np.diff(values))).any(1)

    return halved(knots, is_coarse)
