"""The augmented Lagrangian method, for problems where hundreds of rows bind.

An active-set method changes one row at a time, at the speed of vector operations. Here a Newton step changes many,
for one Cholesky factorisation. With `z = Gᵀw`, all work is on the Gram matrix `A = GGᵀ`.
"""

import torch
from torch import Tensor

from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.common.linalg import symmetric_product
from torchmaxmod.common.numerics import MOST_ITERATIONS, NEGLIGIBLE
from torchmaxmod.qp.solution import ACCEPTED

SOFTEST = 1e-2  # The inverse of the penalty starts here. It also keeps dependent inequalities apart.


def solve_lagrangian(G: Tensor, h: Tensor, start: Tensor | None, deadline: Deadline = NEVER) -> tuple[Tensor, Tensor]:
    """The solution and multipliers of one problem with rows of unit norm, which the caller must check."""
    gram = symmetric_product(G, G.mT)
    anchor = torch.zeros_like(h) if start is None else start
    weights, values, softness = anchor, gram @ anchor, SOFTEST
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
        if float(moved.where(pressure <= 0, -moved).max()) > max(1e-3 * softness, 1e-14) * size:
            step = _line_search(weights, target - weights, pressure, move, softness)
            weights, values = weights + step * (target - weights), values + step * move
            continue
        anchor, weights, values = target.clamp_min(0), target, values + move
        slack = values - h
        if float(torch.where(anchor > 0, slack.abs(), -slack).max()) < 1e-4 * ACCEPTED * size:
            break
        softness = max(softness / 10, NEGLIGIBLE)
    return anchor @ G, anchor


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
