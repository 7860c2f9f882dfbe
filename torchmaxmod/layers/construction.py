"""Feasible coefficients in closed form, by a map that leaves feasible ones as they are."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import SLIVER, Bounded, Concave, Convex, Decreasing, Increasing, value_limits

# Hinges magnify a zigzag by about knots² / 8, so on more knots than this each line's slopes are sorted first.
FEW_KNOTS = 6


@dataclass(frozen=True)
class _Block:
    monotone: list[int]  # axes of the grid, counted from 1
    falling: list[int]
    curved: list[tuple[int, Tensor, Tensor]]  # an axis, its rows, and for each row a hinge that raises it alone
    fine: list[tuple[int, Tensor, Tensor]]  # a curved axis with many knots, and the maps to its slopes and back


class Construction:
    """Running extremes for monotonicity, added hinges for curvature, and clipping or shrinking for bounds."""

    @classmethod
    def of(cls, layout: Layout, constraints: Constraints) -> "Construction | None":
        """The construction, if there is one for these constraints."""
        plain = (Increasing, Decreasing, Convex, Concave)
        if any(len(homes) > 1 for homes in layout.homes.values()):
            return None
        if not all(type(c) is Bounded or (type(c) in plain and not vars(c)["on"]) for c in constraints):
            return None

        def stated(kind: Any, dim: int) -> bool:
            return any(isinstance(c, kind) and c.covers(dim) for c in constraints)

        blocks = []
        for dims in layout.blocks:
            blocks.append(block := _Block([], [], [], []))
            for axis, dim in enumerate(dims, 1):
                knots, (rising, falling, convex, concave) = (
                    layout.axes[dim].polygon[0],
                    (stated(kind, dim) for kind in plain),
                )
                block.monotone.extend([axis] * (rising or falling))
                block.falling.extend([axis] * falling)
                if (convex or concave) and len(knots) > 2:
                    rows = Convex().rows_along(dim, Axis(knots))[0].matrix
                    if (convex and concave) or knots.diff().min() < SLIVER * (knots[-1] - knots[0]):
                        return None
                    sign = 1 if convex else -1
                    block.curved.append((axis, sign * rows, sign * _hinges(knots, sign * (rising - falling))))
                    if len(knots) > FEW_KNOTS:
                        ramps = (knots - knots[:-1, None]).clamp_min(0).minimum(knots.diff()[:, None])
                        slopes = differences(knots) / knots.diff()[:, None]
                        block.fine.append((axis, sign * slopes, sign * (ramps - ramps.mean(1, keepdim=True))))
        return cls(layout, blocks, value_limits(constraints))

    def __init__(self, layout: Layout, blocks: list[_Block], limits: tuple[float, float]) -> None:
        self.layout, self.blocks, self.limits = layout, blocks, limits

    def __call__(self, raw: Tensor) -> Tensor:
        """`outputs x size`, in float64."""
        curved = {dim: axis.polygon for dim, axis in self.layout.axes.items() if axis.curved}
        control = self.layout.along_axes({dim: matrix for dim, (_, matrix, _) in curved.items()}, raw)
        return self.layout.along_axes({dim: matrix for dim, (_, _, matrix) in curved.items()}, self._shaped(control))

    def _shaped(self, raw: Tensor) -> Tensor:
        parts = []
        for block, grid in zip(self.blocks, self.layout.grids(raw), strict=True):
            for axis, to_slopes, to_values in block.fine:
                slopes = grid.movedim(axis, -1) @ to_slopes.mT
                grid = grid + ((_sorted(slopes, [grid.ndim - 1], []) - slopes) @ to_values).movedim(-1, axis)
            grid = _sorted(grid, block.monotone, block.falling) if block.monotone else grid
            for axis, rows, hinges in block.curved:
                # A function of this input alone changes no shape along the others.
                deficit = (grid.movedim(axis, -1).reshape(len(grid), -1, rows.shape[1]) @ rows.mT).amin(1).clamp_max(0)
                grid = grid - (deficit @ hinges).view(len(grid), *[1] * (axis - 1), -1, *[1] * (grid.ndim - axis - 1))
            parts.append(grid.flatten(1))
        if len(parts) == 1 and not self.blocks[0].curved:
            return _Release.apply(raw, parts[0].clamp(*self.limits))
        return _Release.apply(raw, _shrunk(parts, *self.limits))


def _hinges(knots: Tensor, direction: int) -> Tensor:
    """Centred convex functions with one unit kink each, that rise, fall, or do both, as `direction` says."""
    offsets = (knots - knots[1:-1, None]) / (knots[-1] - knots[0])
    hinges = (offsets.abs() + direction * offsets) / 2
    return hinges - hinges.mean(1, keepdim=True)


def _sorted(grid: Tensor, axes: list[int], falling: list[int]) -> Tensor:
    """The mean of the least monotone grid above and the greatest below. Each axis keeps the others' order."""
    grid = grid.flip(falling) if falling else grid
    both = torch.cat([grid, -grid.flip(axes)])
    for axis in axes:
        both = both.cummax(axis).values
    above, below = both.chunk(2)
    grid = (above - below.flip(axes)) / 2
    return grid.flip(falling) if falling else grid


def _shrunk(parts: list[Tensor], lower: float, upper: float) -> Tensor:
    """Shrink and shift into the bounds. Clipping would break curvature, and tie the blocks together."""
    if lower == -math.inf and upper == math.inf:
        return torch.cat(parts, 1)
    low, high = (
        torch.stack([extreme(part, 1) for part in parts]).sum(0)[:, None] for extreme in (torch.amin, torch.amax)
    )
    middle, span, room = (low + high) / 2, high - low, upper - lower
    factor = room / span.clamp_min(room + 1e-30) if math.isfinite(room) else torch.ones_like(span)
    half = factor * span / 2
    shift = torch.minimum(torch.maximum(middle, lower + half), upper - half) - factor * middle
    return torch.cat([factor * parts[0] + shift, *(factor * part for part in parts[1:])], 1)


class _Release(torch.autograd.Function):
    """Outside the feasible set the map is flat in some directions, and a parameter that strayed there
    would never come back. So also pass on the part of the gradient that leads it inwards."""

    @staticmethod
    def forward(ctx: Any, raw: Tensor, feasible: Tensor) -> Tensor:
        ctx.save_for_backward(raw - feasible)
        return feasible.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad * (grad * ctx.saved_tensors[0] > 0), grad
