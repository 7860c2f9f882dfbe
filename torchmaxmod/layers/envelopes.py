"""Values with a shape along several inputs of a grid, by a map that leaves those that have it as they are."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.constraints.shapes import Convex

# Hinges magnify a zigzag by about knots² / 8, so on more knots than this each line's slopes are sorted first.
FEW_KNOTS = 6


@dataclass(frozen=True)
class Envelopes:
    """Running extremes for slopes, and added hinges for curvature. Axes of the grid count from 1.

    Attributes:
        rising: The axes with a lower limit on the slope.
        falling: Those with an upper one.
        tilts: The grid whose slopes are the lower limits, and that of the upper ones; `None` where all are 0.
        curved: An axis, its rows, and for each row a hinge that raises it alone.
        fine: A curved axis with many knots, and the maps to its slopes and back.
        stretches: For the lower limits and then the upper ones, each axis that has them in only some of its cells,
            with the first knot and the number of knots of each run of such cells.
    """

    rising: list[int]
    falling: list[int]
    tilts: list[Tensor | None]
    curved: list[tuple[int, Tensor, Tensor]]
    fine: list[tuple[int, Tensor, Tensor]]
    stretches: tuple[dict[int, list[tuple[int, int]]], ...]

    @classmethod
    def of(cls, places: list[Tensor], slopes: list[tuple[Tensor, Tensor]], curvatures: list[int]) -> "Envelopes | None":
        """For each axis: its places, the limits of its slopes in each cell, and the sign of its curvature."""
        made = cls([], [], [None, None], [], [], ({}, {}))
        for axis, (knots, limits, sign) in enumerate(zip(places, slopes, curvatures, strict=True), 1):
            limited = [bool(limit.isfinite().any()) for limit in limits]
            for side, (limit, axes) in enumerate(zip(limits, (made.rising, made.falling), strict=True)):
                is_partial = limited[side] and not limit.isfinite().all()
                if sign and (is_partial or all(limited)):
                    return None
                axes.extend([axis] * limited[side])
                if is_partial:
                    made.stretches[side][axis] = _runs(limit.isfinite())
                if (limit := limit.where(limit.isfinite(), 0.0)).any():
                    tilt = torch.nn.functional.pad((limit * knots.diff()).cumsum(0), (1, 0))
                    tilt, old = (tilt - tilt.mean()).view(-1, *[1] * (len(places) - axis)), made.tilts[side]
                    made.tilts[side] = tilt if old is None else old + tilt
            if sign:
                rows = Convex().rows_along(0, Axis(knots))[0].matrix
                made.curved.append((axis, sign * rows, sign * _hinges(knots, sign * (limited[0] - limited[1]))))
            if sign and len(knots) > FEW_KNOTS:
                ramps = (knots - knots[:-1, None]).clamp_min(0).minimum(knots.diff()[:, None])
                made.fine.append(
                    (
                        axis,
                        sign * differences(knots) / knots.diff()[:, None],
                        sign * (ramps - ramps.mean(1, keepdim=True)),
                    )
                )
        return made

    def to(self, dtype: torch.dtype) -> "Envelopes":
        curved, fine = (
            [(axis, a.to(dtype), b.to(dtype)) for axis, a, b in parts] for parts in (self.curved, self.fine)
        )
        tilts = [tilt if tilt is None else tilt.to(dtype) for tilt in self.tilts]
        return Envelopes(self.rising, self.falling, tilts, curved, fine, self.stretches)

    def __call__(self, grid: Tensor) -> Tensor:
        for axis, to_slopes, to_values in self.fine:
            slopes = grid.movedim(axis, -1) @ to_slopes.mT
            grid = grid + ((_sorted(slopes, [grid.ndim - 1], []) - slopes) @ to_values).movedim(-1, axis)
        if any(tilt is not None for tilt in self.tilts) or set(self.rising) & set(self.falling) or any(self.stretches):
            grid = (self._least_above(grid, 1) - self._least_above(-grid, -1)) / 2
        elif self.rising or self.falling:
            grid = _sorted(grid, sorted(self.rising + self.falling), self.falling)
        for axis, rows, hinges in self.curved:
            # A function of this input alone changes no shape along the others.
            deficit = (grid.movedim(axis, -1).reshape(len(grid), -1, rows.shape[1]) @ rows.mT).amin(1).clamp_max(0)
            grid = grid - (deficit @ hinges).view(len(grid), *[1] * (axis - 1), -1, *[1] * (grid.ndim - axis - 1))
        return grid

    def _least_above(self, grid: Tensor, sign: int) -> Tensor:
        """The least grid above whose slopes, times `sign`, keep their limits. No pass undoes another."""
        passes = zip((self.rising, self.falling), self.tilts, self.stretches, (sign < 0, sign > 0), strict=True)
        for axes, tilt, stretches, backwards in passes:
            grid = grid if tilt is None else grid - sign * tilt
            for axis in axes:
                if axis not in stretches:
                    grid = running_maximum(grid, axis, backwards)
                for first, count in stretches.get(axis, ()):
                    part = running_maximum(grid.narrow(axis, first, count), axis, backwards)
                    grid = grid.slice_scatter(part, axis, first, first + count)
            grid = grid if tilt is None else grid + sign * tilt
        return grid


def running_maximum(grid: Tensor, axis: int, backwards: bool) -> Tensor:
    return grid.flip(axis).cummax(axis).values.flip(axis) if backwards else grid.cummax(axis).values


def _runs(cells: Tensor) -> list[tuple[int, int]]:
    """The first knot and the number of knots of each run of true `cells`."""
    ends = torch.nn.functional.pad(cells, (1, 1)).diff().nonzero().view(-1, 2).tolist()
    return [(first, last - first + 1) for first, last in ends]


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


def shrunk(parts: list[Tensor], lower: float, upper: float) -> Tensor:
    """Shrink and shift into the bounds. Clipping would break curvature, and tie the blocks together."""
    low, high = (
        torch.stack([extreme(part, 1) for part in parts]).sum(0)[:, None] for extreme in (torch.amin, torch.amax)
    )
    middle, span, room = (low + high) / 2, high - low, upper - lower
    factor = room / span.clamp_min(room + 1e-30) if math.isfinite(room) else torch.ones_like(span)
    half = factor * span / 2
    shift = torch.minimum(torch.maximum(middle, lower + half), upper - half) - factor * middle
    return torch.cat([factor * parts[0] + shift, *(factor * part for part in parts[1:])], 1)


def released(raw: Tensor, feasible: Tensor) -> Tensor:
    """`feasible`, with a gradient that also leads `raw` back in.

    Outside the feasible set the map is flat in some directions, and a parameter that strayed there would never return.
    """
    if not (raw.requires_grad and torch.is_grad_enabled()):
        return feasible
    return (_Release if torch.compiler.is_compiling() else _ReleaseWithTangents).apply(raw, feasible)


class _Release(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(raw: Tensor, feasible: Tensor) -> Tensor:
        return feasible.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        raw, feasible = ctx.saved_tensors
        if torch.is_grad_enabled():  # this gradient will be differentiated, so it and the next must be true ones
            ctx.differentiated = True
        if not torch.compiler.is_compiling() and getattr(ctx, "differentiated", False):
            return None, grad
        return grad * (grad * (raw - feasible) > 0), grad


class _ReleaseWithTangents(_Release):
    """The compiler cannot trace a function that has a forward rule."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, of_raw: Tensor, of_feasible: Tensor) -> Tensor:
        return of_feasible
