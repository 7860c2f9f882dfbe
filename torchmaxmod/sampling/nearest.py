"""The nearest points within many inequalities, to many points at once, closely enough for draws.

All share one factorisation, so a step of Douglas and Rachford's splitting is one or two matrix products.
"""

import functools

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchmaxmod.common.linalg import symmetric_product

# In the splitting, each inequality is at first weighed as if its slack had this sd over the points. Stiffer ones
# are met sooner, but leave the points further from the nearest ones.
STIFFNESS = 2.0
RELAXATION = 1.8  # Over-relaxation speeds the splitting up; at 2 it would only circle.
TOLERANCE = 1e-3  # The splitting ends early at a step that is this share of the whole move.
STEPS = 40  # The most steps of the splitting, and of Newton's method towards the centre.
# The barrier's weight in nats. The centre then clears a lone inequality by about as much as the points' mean.
BARRIER = 0.2


class Nearest:
    """For the inequalities `normals @ z + slacks >= 0`, with unit normals, and slacks that vary by `spreads`."""

    def __init__(self, normals: Tensor, spreads: Tensor, stiffness: float) -> None:
        self._span = None
        if 3 * len(normals) < 2 * normals.shape[1]:  # Points only move in the span of the normals.
            self._span, triangle = torch.linalg.qr(normals.mT)
            normals = triangle.mT
        self._normals, self._gains = normals, stiffness / spreads.clamp_min(TOLERANCE)
        self._triangle = _factor(normals, self._gains**2)[0]
        # For the move y = Tᵀz the weighted normals are `frame`. No large numbers cancel in it, so float32 will do.
        self._frame = solve_triangular(
            self._triangle.mT, self._gains[:, None] * normals, upper=True, left=False
        ).float()
        # A step goes from the slacks to y and back. Unless the inequalities are many, one product does both for less.
        is_few = len(normals) < 2 * normals.shape[1]
        self._there_and_back = (
            [symmetric_product(self._frame, self._frame.mT)] if is_few else [self._frame, self._frame.mT]
        )

    def moves(self, slacks: Tensor) -> Tensor:
        """The shortest moves that make `S x k` slacks positive. They may fall just short, so the caller must check."""
        first = (self._gains * slacks).float()
        # x is the slack less its pressure: the nearest feasible slack is its positive part.
        x = first.clamp_min(0)
        for _ in range(STEPS):
            pull = x.abs().sub_(first)
            opened = functools.reduce(torch.matmul, self._there_and_back, pull)
            step = (first + opened).sub_(x.clamp_min(0))
            x.add_(step, alpha=RELAXATION)
            if step.norm() ** 2 < TOLERANCE**2 * (pull.flatten() @ opened.flatten()):  # The latter is |y|².
                break
        return self._lifted(solve_triangular(self._triangle, (pull @ self._frame).double(), upper=False, left=False))

    def centre(self, slacks: Tensor) -> Tensor | None:
        """A short move to a point strictly inside, from one with those `k` slacks; `None` if there is no room.

        It is roughly the least `|z|²/2 - BARRIER Σ log(normals @ z + slacks)`, by a primal-dual Newton method.
        """
        normals, gap, z = self._normals, slacks, torch.zeros_like(self._normals[0])
        slack = (gap + (gap.square() + 4 * BARRIER).sqrt()) / 2
        force = BARRIER / slack
        for _ in range(STEPS):
            weights = force / slack
            triangle, failed = _factor(normals, weights)
            if failed:
                break
            wanted = BARRIER / slack + weights * (slack - gap)
            move = torch.cholesky_solve((wanted @ normals - z)[:, None], triangle)[:, 0]
            along = normals @ move
            opening, pressing = gap + along - slack, wanted - weights * along - force
            step = _short_of_zero(slack, opening)
            z, gap, slack = z + step * move, gap + step * along, slack + step * opening
            force = force + _short_of_zero(force, pressing) * pressing
            if (gap > slack / 2).all() and (force * slack / BARRIER).log().abs().mean() < 1 / 2:
                return self._lifted(z)
        return None

    def _lifted(self, moves: Tensor) -> Tensor:
        return moves if self._span is None else moves @ self._span.mT


def _short_of_zero(values: Tensor, change: Tensor) -> Tensor:
    """The longest step, up to 1, that leaves a twentieth of each positive value."""
    return 1 / (-change / values / 0.95).max().clamp_min(1.0)


def _factor(normals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    matrix = symmetric_product(normals.mT * weights, normals)
    matrix.diagonal().add_(1)
    return torch.linalg.cholesky_ex(matrix)
