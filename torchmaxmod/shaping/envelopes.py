"""Values with a shape along several inputs of a grid, by a map that leaves those that have it as they are."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.common.numerics import SMALL_TENSOR
from torchmaxmod.constraints.shapes import Convex
from torchmaxmod.shaping.increments import product

# Hinges magnify a zigzag by about knots² / 8, so on more knots than this each line's slopes are sorted first.
FEW_KNOTS = 6


class Bend(nn.Module):
    """Along one `axis`: the `rows` that measure a grid, and for each the `remedy` that raises it alone."""

    rows: Tensor
    remedies: Tensor

    def __init__(self, axis: int, rows: Tensor, remedies: Tensor) -> None:
        super().__init__()
        self.axis = axis
        self.register_buffer("rows", rows.mT.contiguous())
        self.register_buffer("remedies", remedies)


class Envelopes(nn.Module):
    """Running extremes for slopes, and added hinges for curvature. Axes of the grid count from 1.

    Attributes:
        rising: The axes with a lower limit on the slope.
        falling: Those with an upper one.
        tilt_0: The grid whose slopes are the lower limits; `None` where all are 0.
        tilt_1: Likewise for the upper ones.
        curved: For each curved axis, its kinks and a hinge for each.
        fine: For each curved axis with many knots, its slopes and a ramp for each.
        stretches: For the lower limits and then the upper ones, each axis that has them in only some of its cells,
            with the first knot and the number of knots of each run of such cells.
    """

    tilt_0: Tensor | None
    tilt_1: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.rising, self.falling = list[int](), list[int]()
        self.curved: Any = nn.ModuleList()
        self.fine: Any = nn.ModuleList()
        self.stretches: tuple[dict[int, list[tuple[int, int]]], ...] = ({}, {})
        for side in (0, 1):
            self.register_buffer(f"tilt_{side}", None)

    @classmethod
    def of(cls, places: list[Tensor], slopes: list[tuple[Tensor, Tensor]], curvatures: list[int]) -> "Envelopes | None":
        """For each axis: its places, the limits of its slopes in each cell, and the sign of its curvature."""
        made = cls()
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
                    setattr(made, f"tilt_{side}", tilt if old is None else old + tilt)
            if sign:
                rows = Convex().rows_along(0, Axis(knots))[0].matrix
                made.curved.append(Bend(axis, sign * rows, sign * _hinges(knots, sign * (limited[0] - limited[1]))))
            if sign and len(knots) > FEW_KNOTS:
                ramps = (knots - knots[:-1, None]).clamp_min(0).minimum(knots.diff()[:, None])
                rows = differences(knots) / knots.diff()[:, None]
                made.fine.append(Bend(axis, sign * rows, sign * (ramps - ramps.mean(1, keepdim=True))))
        return made

    @property
    def tilts(self) -> tuple[Tensor | None, Tensor | None]:
        return self.tilt_0, self.tilt_1

    @property
    def is_free(self) -> bool:
        return not (self.rising or self.falling or len(self.curved))

    def forward(self, grid: Tensor) -> Tensor:
        for bend in self.fine:
            slopes = product(grid.movedim(bend.axis, -1), bend.rows)
            grid = grid + product(_sorted(slopes, [grid.ndim - 1], []) - slopes, bend.remedies).movedim(-1, bend.axis)
        if any(tilt is not None for tilt in self.tilts) or set(self.rising) & set(self.falling) or any(self.stretches):
            grid = (self._least_above(grid, 1) - self._least_above(-grid, -1)) / 2
        elif self.rising or self.falling:
            grid = _sorted(grid, sorted(self.rising + self.falling), self.falling)
        for bend in self.curved:
            # A function of this input alone changes no shape along the others.
            lines = grid.movedim(bend.axis, -1)[:, None].flatten(1, -2)
            hinges = product(product(lines, bend.rows).amin(1).clamp_max(0), bend.remedies)
            grid = grid - hinges[(slice(None), *[None] * (bend.axis - 1), ..., *[None] * (grid.ndim - bend.axis - 1))]
        return grid

    def held(self, grid: Tensor, doubt: Tensor) -> Tensor:
        """`grid` within what the limits on its slopes allow, if each other value may be off by its `doubt`."""
        low, high = self._least_above(grid - doubt, 1), -self._least_above(-grid - doubt, -1)
        return median(grid, low, high)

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


def running_maximum(grid: Tensor, axis: int, backwards: bool = False) -> Tensor:
    if _lies_in_slabs(grid):
        slabs, step = grid.movedim(0, -1).unbind(axis - 1), -1 if backwards else 1
        raised = list(itertools.accumulate(slabs[::step], lambda last, own: _larger(own, last)))
        return torch.stack(raised[::step], axis - 1).movedim(-1, 0)
    if backwards:
        return running_maximum(grid.flip(axis), axis).flip(axis)
    if not torch.compiler.is_exporting():
        return grid.cummax(axis).values
    places = torch.arange(grid.shape[axis], device=grid.device)  # ONNX has no such operation, so double the reach.
    for power in range((grid.shape[axis] - 1).bit_length()):
        grid = grid.maximum(grid.index_select(axis, (places - 2**power).clamp_min(0)))
    return grid


def _lies_in_slabs(grid: Tensor) -> bool:
    """Whether the many grids of a batch lie side by side in memory. Work on whole slabs then beats `cummax`."""
    return not torch.compiler.is_compiling() and len(grid) > SMALL_TENSOR and grid.stride(0) == 1 < grid.stride(-1)


def _larger(first: Tensor, second: Tensor) -> Tensor:
    """`maximum`, up to rounding, with a gradient that takes a fraction of the time."""
    return first + (second - first).relu_()


def median(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`values` between the other two, even where those have crossed."""
    if _lies_in_slabs(values):
        crossed = (low - high).relu_()
        return values + (low - crossed - values).relu_() - (values - high - crossed).relu_()
    return values.minimum(high).maximum(values.maximum(high).minimum(low))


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
    if _lies_in_slabs(grid):
        above, below = grid, -grid
        for axis in axes:
            above = running_maximum(above, axis, axis in falling)
            below = running_maximum(below, axis, axis not in falling)
        return (above - below) / 2
    grid = grid.flip(falling) if falling else grid
    both = torch.cat([grid, -grid.flip(axes)])
    for axis in axes:
        both = running_maximum(both, axis)
    above, below = both.unflatten(0, (2, -1)).unbind()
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
    if not (raw.requires_grad and torch.is_grad_enabled()) or torch.compiler.is_exporting():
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
