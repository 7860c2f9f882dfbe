"""The augmented Lagrangian method, for problems where hundreds of rows bind.

An active-set method changes one row at a time, at the speed of vector operations. Here a Newton step changes many,
for one Cholesky factorisation. With `z = Gᵀw`, all work is on the Gram matrix `A = GGᵀ`.
"""

import torch
from torch import Tensor

from torchmaxmod.common.deadline import Deadline
from torchmaxmod.common.linalg import symmetric_product
from torchmaxmod.common.numerics import MOST_ITERATIONS, NEGLIGIBLE
from torchmaxmod.qp.solution import ACCEPTED

SOFTEST = 1e-2  # The inverse of the penalty starts here. It also keeps dependent inequalities apart.
HARDENING = 4.0  # It falls by this factor at a time. A larger one changes too many rows for Newton's steps to follow.
FIRMEST_START = 1e-6  # New rows are met from at least this softness.
WRONG_SIDE = 0.1  # Newton's steps end once the rows on the wrong side matter this little, beside the multipliers' move.


class Continuation:
    """The penalty of a sequence of problems, of which each has some more rows than the last.

    Until all rows are known an exact solution is of no use. So a rough solve hardens the penalty only once, and the
    next goes on from there.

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
    z, multipliers, are_rough = zip(
        *(_solve(*own, deadline, path) for own in zip(G, h, start, strict=True)), strict=True
    )
    if any(are_rough):
        path.softness, path.is_rough = max(path.softness / HARDENING, FIRMEST_START), True
    return torch.stack(z), torch.stack(multipliers)


def _solve(G: Tensor, h: Tensor, anchor: Tensor, deadline: Deadline, path: Continuation) -> tuple[Tensor, Tensor, bool]:
    """Of one problem, from the multipliers `anchor`; and whether it has stopped at a rough solution."""
    gram = symmetric_product(G, G.mT)
    weights, values, softness, is_rough = anchor, gram @ anchor, path.softness, False
    for _ in range(MOST_ITERATIONS):
        deadline.check()
        # The penalty acts on the rows where `pressure` is positive.
        pressure = softness * anchor + h - values
        active = (pressure > 0).nonzero()[:, 0]
        matrix = gram.index_select(0, active).index_select(1, active)
        matrix.diagonal().add_(softness)
        triangle, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            break
        target = torch.zeros_like(h)
        target[active] = torch.cholesky_solve((h + softness * anchor)[active, None], triangle)[:, 0]
        move = gram @ target - values
        moved, size = pressure - move, 1 + float(target @ (values + move)) ** 0.5
        allowed = max(WRONG_SIDE * softness * float((target - anchor).abs().max()), 1e-14 * size)
        if float(moved.where(pressure <= 0, -moved).max()) > allowed:
            step = _line_search(weights, target - weights, pressure, move, softness)
            weights, values = weights + step * (target - weights), values + step * move
            continue
        anchor, weights, values = target.clamp_min(0), target, values + move
        slack = values - h
        if float(torch.where(anchor > 0, slack.abs(), -slack).max()) < 1e-4 * ACCEPTED * size:
            break
        if is_rough := path.may_be_rough and softness < path.softness:
            break
        softness = max(softness / HARDENING, NEGLIGIBLE)
    # Among dependent rows, rounding leaves some weights just below zero. Without those the point would miss its rows.
    return weights @ G, anchor, is_rough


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
