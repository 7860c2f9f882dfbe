"""The result of a solve, and the check that every result must pass."""

from dataclasses import dataclass

import torch
from torch import Tensor

ACCEPTED = 1e-9  # the largest relative KKT residual of a solution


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


def polish(G: Tensor, h: Tensor, active: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
    """Solve exactly on the `active` rows, which may be dependent, staying near `multipliers`."""
    G, h, multipliers = G * active[..., None], h * active, multipliers * active
    inverse = torch.linalg.pinv(G, rtol=1e-13)
    z = inverse @ h[..., None]
    z = z + inverse @ (h[..., None] - G @ z)
    correction = inverse.mT @ (z - G.mT @ multipliers[..., None])
    return z[..., 0], (multipliers + correction[..., 0]) * active
