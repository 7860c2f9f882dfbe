"""Newton's method in a box, damped as by Levenberg and Marquardt."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np
import scipy.linalg

from torchmaxmod.common.numerics import LONGEST_STEP, TRIES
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
    """The Newton step, with coordinates that would pass their limits held there.

    The curvature is factorised once. A coordinate is then held by a Lagrange multiplier, which takes one more solve.
    """
    lapack, step = scipy.linalg.lapack, np.zeros_like(gradient)
    free = np.flatnonzero(~(((low == 0) & (gradient < 0)) | ((high == 0) & (gradient > 0))))
    if not len(free):
        return step
    own = curvature if len(free) == len(step) else curvature[free][:, free]
    factor, pivots, unheld, _ = lapack.dgesv(own.T, gradient[free])
    low, high, moved, held = low[free], high[free], unheld, np.zeros(len(free), bool)
    for tries_left in reversed(range(TRIES)):
        excess, moved = np.maximum(low - moved, moved - high) * ~held, moved.clip(low, high)
        if not (excess.max() > 0 and tries_left):
            break
        held |= excess >= excess.max() / 3  # The worst go first, since the others may then come back inside.
        pulled = lapack.dgetrs(factor, pivots, np.eye(len(free))[:, held])[0]
        multipliers = lapack.dgesv(pulled[held], (moved - unheld)[held])[2]
        moved = np.where(held, moved, unheld + pulled @ multipliers)
    step[free] = np.where(np.isnan(moved), 0.0, moved)
    return step
