"""Newton's method in a box, damped as by Levenberg and Marquardt."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np
import scipy.linalg

from torchmaxmod._numerics import LONGEST_STEP, TRIES
from torchmaxmod.errors import SolverError

HOPE = 5.0  # All later steps together seldom gain more than this many times what the next one promises.


class Point(Protocol):
    """A function's value at a point, and its slope and curvature on request."""

    @property
    def x(self) -> np.ndarray: ...
    @property
    def value(self) -> float: ...
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]: ...


P = TypeVar("P", bound=Point)


def ascend(
    at: Callable[[np.ndarray], P],
    point: P,
    box: np.ndarray,
    steps: Iterable[int],
    tolerance: float,
    goal: float = -np.inf,
) -> P:
    """Climb from `point`, within the `2 x p` box, for some `steps` or until one gains less than `tolerance`.

    The climb also ends where a `goal` for the value is plainly out of reach.
    """
    x, damping = point.x, 0.3
    for _ in steps:
        gradient, curvature = point.derivatives()
        low, high = np.maximum(box[0] - x, -LONGEST_STEP), np.minimum(box[1] - x, LONGEST_STEP)
        for _ in range(TRIES):
            step = _step(gradient, curvature + damping * np.eye(len(x)), low, high)
            promised = step @ (gradient - curvature @ step / 2)
            if 0 <= promised < max(tolerance / 2, (goal - point.value) / HOPE):
                return point
            try:
                gain = (moved := at(x + step)).value - point.value
            except SolverError:
                gain = -np.inf
            if gain > 0:
                break
            damping = 4 * damping + max(1.0, abs(promised) / max(step @ step, 1e-300))
            low, high = low / 2, high / 2
        else:
            return point
        x, point = x + step, moved
        if gain < tolerance and promised < 3 * tolerance:
            break
        damping = damping / 3 if gain > promised / 2 else damping if gain > promised / 5 else 2 * damping + 0.3
    return point


def _step(gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The Newton step, with coordinates that would pass their limits held there."""
    step, free = np.zeros_like(gradient), ~(((low == 0) & (gradient < 0)) | ((high == 0) & (gradient > 0)))
    for _ in range(4):
        pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = scipy.linalg.lapack.dgesv(curvature[np.ix_(free, free)], pull)[2] if free.any() else 0
        excess = np.nan_to_num(np.maximum(low - step, step - high))
        step = np.nan_to_num(step).clip(low, high)
        if excess.max() <= 0:
            break
        free &= excess < excess.max() / 3  # the worst first: the others may come back inside once those are held
    return step
