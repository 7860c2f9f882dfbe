"""The result of a solve, and the check that every result must pass."""

from dataclasses import dataclass

import torch
from torch import Tensor

ACCEPTED = 1e-9  # the largest relative KKT residual of a solution
NEAR = 1e-2  # A point that meets its rows may lie this share of its size from the solution. It costs 1e-4 more.


@dataclass(frozen=True)
class Solution:
    """A batch of solutions.

    Attributes:
        z: The minimisers, `B x r`.
        multipliers: `B x k`, with `z = Gᵀλ`; zero on rows that do not bind.
        residual: The largest relative KKT residual of each problem.
        status: `"solved"`, `"infeasible"` or `"failed"`, for the batch as a whole.
    """

    z: Tensor
    multipliers: Tensor
    residual: Tensor
    status: str


def kkt_residual(G: Tensor, h: Tensor, z: Tensor, multipliers: Tensor) -> Tensor:
    """The worst of feasibility, stationarity, sign and complementarity, for rows of unit norm."""
    slack = (G @ z[..., None])[..., 0] - h
    size = 1 + z.norm(dim=-1)
    force = size + multipliers.abs().sum(-1)
    gradient = (z - (multipliers[..., None, :] @ G)[..., 0, :]).norm(dim=-1)
    parts = [
        (-slack).amax(-1) / size,
        gradient / force,
        (-multipliers).amax(-1) / force,
        (slack.abs() * (multipliers > 0)).amax(-1) / size,
    ]
    return torch.stack(parts).amax(0).nan_to_num(torch.inf)


def is_all_but_solved(G: Tensor, h: Tensor, z: Tensor, multipliers: Tensor) -> bool:
    """Whether each `z` meets its rows, and is provably near the solution.

    Where hundreds of binding rows depend on each other, their multipliers are lost in rounding long before `z` is. The
    objective has a curvature of 1, so `z` is no further from the solution than from `Gᵀλ`.
    """
    slack, size = (G @ z[..., None])[..., 0] - h, 1 + z.norm(dim=-1)
    misses = torch.where(multipliers > 0, slack.abs(), -slack).amax(-1)
    distance = (z - (multipliers[..., None, :] @ G)[..., 0, :]).norm(dim=-1)
    return bool(((misses <= ACCEPTED * size) & (distance <= NEAR * size)).all())


def dual_value(G: Tensor, h: Tensor, multipliers: Tensor) -> float:
    """What the solutions' `|z|²` adds up to at least, over a batch."""
    return float(2 * (multipliers * h).sum() - (multipliers[..., None, :] @ G).square().sum())


def polish(G: Tensor, h: Tensor, active: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """Solve exactly on the `active` rows, which may be dependent, staying near `multipliers`."""
    G, h, multipliers = G * active[..., None], h * active, multipliers * active
    inverse = torch.linalg.pinv(G, rtol=1e-13)
    z = inverse @ h[..., None]
    z = z + inverse @ (h[..., None] - G @ z)
    correction = inverse.mT @ (z - G.mT @ multipliers[..., None])
    return z[..., 0], (multipliers + correction[..., 0]) * active
