"""The augmented Lagrangian method, for problems where hundreds of rows bind.

An active-set method changes one row at a time, at the speed of vector operations. Here a Newton step changes many,
for one Cholesky factorisation. With `z = Gᵀw`, all work is on the Gram matrix `A = GGᵀ`.
"""

import math

import torch
from torch import Tensor

from torchmaxmod.common.deadline import Deadline
from torchmaxmod.common.numerics import MOST_ITERATIONS, NEGLIGIBLE
from torchmaxmod.qp.gram import Gram

SOFTEST = 1e-2  # The inverse of the penalty starts here. It also keeps dependent inequalities apart.
HARDENING = 4.0  # It falls by this factor at a time. A larger one changes too many rows for Newton's steps to follow.
FIRMEST_START = 1e-6  # New rows are met from at least this softness.
MANY_STEPS = 40  # A rough solve that takes more of Newton's steps was too firm for its new rows.
ROUNDING = 1e-14  # Of the value of a row, as a share of the size of the solution.
WRONG_SIDE = 0.1  # Newton's steps end once the rows on the wrong side matter this little, beside the multipliers' move.


class Continuation:
    """The penalty of a sequence of problems, of which each has some more rows than the last.

    Until all rows are known an exact solution is of no use. So a rough solve hardens the penalty only once, and the
    next goes on from there; or from a softer one, if that took long.

    Attributes:
        may_be_rough: Whether more rows are expected. The caller sets it.
        is_rough: Whether the last solve has made use of that.
        has_stalled: Whether its rounding has kept missing the caller's tolerance, so that an active set must take over.
    """

    def __init__(self) -> None:
        self.softness, self.may_be_rough, self.is_rough, self.has_stalled = SOFTEST, False, False, False


def solve_lagrangian(
    G: Tensor, h: Tensor, start: Tensor, deadline: Deadline, path: Continuation
) -> tuple[Tensor, Tensor]:
    """The solutions and multipliers of a batch of problems with rows of unit norm, which the caller must check."""
    z, multipliers, are_rough, steps = zip(
        *(_solve(*own, deadline, path) for own in zip(G, h, start, strict=True)), strict=True
    )
    if any(are_rough):
        softness = path.softness * (HARDENING if max(steps) > MANY_STEPS else 1 / HARDENING)
        path.softness, path.is_rough = min(max(softness, FIRMEST_START), SOFTEST), True
    return torch.stack(z), torch.stack(multipliers)


def _solve(
    G: Tensor, h: Tensor, anchor: Tensor, deadline: Deadline, path: Continuation
) -> tuple[Tensor, Tensor, bool, int]:
    """Of one problem, from the multipliers `anchor`; whether it has stopped at a rough one; and after how many steps.

    The point is a sum of steps. Worked out afresh from large weights, it would keep their rounding.
    """
    gram, last, softness, is_rough, count = Gram(G), math.inf, path.softness, False, 0
    weights, z, steps = anchor, anchor @ G, torch.zeros_like(anchor)
    values, size = G @ z, 1 + float(z.norm())
    while (count := count + 1) <= MOST_ITERATIONS:
        deadline.check()
        # The penalty acts on the rows where `pressure` is positive. The others lose their weights.
        pressure = softness * anchor + h - values
        lost = weights * (pressure <= 0)
        if (gained := gram.solved(pressure > 0, softness, pressure - softness * weights + gram.times(lost))) is None:
            break
        change = gained - lost
        move = gram.times(change)
        moved, target = pressure - move, weights + change
        allowed = max(WRONG_SIDE * softness * float((target - anchor).abs().max()), ROUNDING * size)
        if float(moved.where(pressure <= 0, -moved).max()) > allowed:
            step = _line_search(weights, change, pressure, move, softness)
            if float(step * move.abs().max()) > ROUNDING * size:  # Otherwise only rounding has put the rows there.
                weights, values, steps = weights + step * change, values + step * move, steps + step * change
                continue
        anchor, weights, z, steps = target.clamp_min(0), target, z + (steps + change) @ G, 0 * steps
        values, size = G @ z, 1 + float(z.norm())
        error = float(torch.where(anchor > 0, (values - h).abs(), h - values).max()) / (ROUNDING * size)
        if error < 1 or (error > last / 2 and (error < 100 or softness == NEGLIGIBLE)):  # The rest is rounding.
            break
        if is_rough := path.may_be_rough and softness < path.softness:
            break
        softness, last = max(softness / HARDENING, NEGLIGIBLE), error
    return z, anchor, is_rough, count


def _line_search(weights: Tensor, direction: Tensor, pressure: Tensor, move: Tensor, softness: float) -> Tensor:
    """The least of a convex, piecewise quadratic function of the step, where its slope is zero."""
    kinks = (pressure / move).nan_to_num(0, 0, 0)
    kinks, order = kinks.where(kinks > 0, torch.inf).sort()
    acting = (pressure > 0) | ((pressure == 0) & (move < 0))
    change = torch.where(acting, -1.0, 1.0)[order]
    parts = torch.stack([-pressure * move, move.square()])
    first = softness * torch.stack([weights @ move, direction @ move]) + parts @ acting.to(move)
    level, rate = first[:, None] + torch.nn.functional.pad((parts[:, order] * change).cumsum(1), (1, 0))
    piece = torch.cat([level[:-1] + rate[:-1] * kinks >= 0, acting.new_ones(1)]).byte().argmax()
    return (-level[piece] / rate[piece]).nan_to_num(1, 1, 1).clamp(0, 1)
