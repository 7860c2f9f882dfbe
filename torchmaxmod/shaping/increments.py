"""Coefficients from increments, for a block that has a shape along one input only.

Each increment is a smooth function of a parameter of its own, and never flat over a stretch. So the gradient is a true
one and nothing gets stuck: line searches work, and the noise of small batches averages out.
"""

import math

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import differences

ROUND = 0.1  # the width of the parabola at the foot of a fold; it turns a binding limit into a smooth minimum
NUDGE = 1e-7  # a parameter is kept this far from the very foot, where its gradient is 0


def product(rows: Tensor, matrices: Tensor) -> Tensor:
    """`... x k` rows times their `... x k x m` matrices. Under TF32 a matrix product would round the shape away."""
    if rows.dtype == torch.float64 and matrices.ndim == 2:
        return rows @ matrices
    return (rows[..., None] * matrices).sum(-2)


class Increments(nn.Module):
    """Each line along `axis` is `increments @ build`: a level, then slopes, or one slope and kinks.

    Args:
        axis: Of the grid, counted from 1.
        build: `k x k`.
        low: The lower limit of each increment; 0 if it has only an upper one.
        high: The upper limit; or for an increment with one limit, `low` plus its direction.
        sides: How many limits each has.
    """

    build: Tensor
    low: Tensor
    high: Tensor
    sides: Tensor

    def __init__(self, axis: int, build: Tensor, low: Tensor, high: Tensor, sides: Tensor) -> None:
        super().__init__()
        self.axis, self.periodic = axis, bool((sides == 2).any())
        for name, table in {"build": build, "low": low, "high": high, "sides": sides}.items():
            self.register_buffer(name, table.contiguous())

    @classmethod
    def of(cls, axis: int, places: Tensor, slopes: tuple[Tensor, Tensor], curvature: int) -> "Increments | None":
        """For the lower and upper limits of the `slopes` in each cell, and the sign of the curvature."""
        span, width, count = places[-1] - places[0], places.diff(), len(places)
        rows, (lower, upper) = differences(places) / width[:, None], slopes
        # The square root makes a step of one parameter count about as much as a step of one value would.
        gain = span * (width / span).sqrt()
        if curvature:
            first, last = (lower, upper) if curvature > 0 else (upper, lower)
            uniform = bool((lower == lower[0]).all() and (upper == upper[0]).all())
            if not uniform or (first[0].isfinite() and last[0].isfinite()):
                return None
            cell = -1 if last[0].isfinite() else 0 if first[0].isfinite() else count // 2 - 1
            rows, zeros = torch.cat([rows[cell, None], curvature * rows.diff(dim=0)]), places.new_zeros(count - 2)
            lower, upper = torch.cat([lower[:1], zeros]), torch.cat([upper[:1], zeros + math.inf])
            gain = torch.cat([span[None], (span / math.sqrt(count)).expand(count - 2)])
        free = places.new_tensor([math.inf])
        lower, upper = torch.cat([-free, gain * lower]), torch.cat([free, gain * upper])
        build = torch.linalg.inv(torch.cat([places.new_full((1, count), 1 / count), gain[:, None] * rows])).mT
        sides = lower.isfinite().long() + upper.isfinite()
        low = lower.where(lower.isfinite(), upper).nan_to_num(posinf=0.0)
        high = upper.where(sides == 2, low + torch.where(lower.isfinite(), 1.0, -1.0))
        return cls(axis, build, low, high, sides)

    def forward(self, grid: Tensor) -> Tensor:
        raw, room = grid.movedim(self.axis, -1), self.high - self.low
        inner = raw.clamp(-ROUND, ROUND)
        share = inner * (raw - inner / 2) / ROUND
        if self.periodic:
            share = torch.where(self.sides == 2, torch.sin(raw / room.abs().clamp_min(1e-30)).square(), share)
        return product(torch.where(self.sides == 0, raw, self.low + room * share), self.build).movedim(-1, self.axis)

    def inverse(self, grid: Tensor, nudge: float = NUDGE) -> Tensor:
        """Parameters for values that have the shape; for others, those of the nearest increments."""
        values, room = grid.movedim(self.axis, -1) @ torch.linalg.inv(self.build), self.high - self.low
        share = ((values - self.low) / room).nan_to_num(0, 0, 0).clamp_min(0)
        folded = torch.where(share < ROUND / 2, (2 * ROUND * share).sqrt(), share + ROUND / 2).clamp_min(nudge)
        waved = room * share.clamp_max(1).sqrt().asin().clamp(nudge, math.pi / 2 - nudge)
        return torch.where(self.sides == 0, values, torch.where(self.sides == 1, folded, waved)).movedim(-1, self.axis)
