"""The map onto the shape along one fibre, which moves what is uncertain and leaves what is certain.

Plain envelopes would let the unexplored end of a fibre move an observed one. So each control point is first held within
what the others allow, give or take their posterior sds. The layers' `ShapeMap` then mends the rest.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import UNBOUNDED
from torchmaxmod.shaping.construction import THINNEST, shape_along
from torchmaxmod.shaping.envelopes import median, running_maximum
from torchmaxmod.shaping.shape_map import ShapeMap

TINY = 1e-36  # It keeps the root of a variance differentiable, and is still a number in float32, as exporters need.
DOUBT = 2.0  # A control point may be off by this many of its sds.


class FibreMap(nn.Module):
    """For the control points on the grid of a `fibre`. Those that have the shape stay as they are."""

    def __init__(self, fibre: Layout, constraints: Constraints) -> None:
        super().__init__()
        self.shape, self.map = fibre.shapes[0], ShapeMap(fibre, constraints, increments=False)
        self.map.construction.is_trained = False
        lines = []
        for axis, dim in enumerate(fibre.blocks[0], 1):
            along = shape_along(dim, fibre.axes[dim], constraints, THINNEST)
            assert along is not None  # There would be no `ShapeMap` otherwise.
            lines.append(_Lines(axis, *along))
        self.lines: Any = nn.ModuleList(lines)

    def keeps(self, control: Tensor) -> Tensor:
        """Which of `... x size` control points are seen at a glance to have the shape."""
        kept = torch.full_like(control[..., 0], self.map.pins is None, dtype=torch.bool)
        if self.map.pins is not None:
            return kept
        grid = control.reshape(-1, *self.shape)
        for lines in self.lines:
            kept &= lines.keeps(grid).view(kept.shape)
        if (limits := self.map.construction.limits) != UNBOUNDED:
            kept &= (control.amin(-1) >= limits[0]) & (control.amax(-1) <= limits[1])
        return kept

    def doubts(self, deviations: Tensor) -> Tensor:
        """For `n x P x size` deviations, the sds of the control points and then of each bent axis's slopes."""
        grid = deviations.flatten(0, 1).unflatten(1, self.shape)
        parts = [grid, *(lines.slopes(grid) for lines in self.lines if lines.curvature)]
        squares = torch.cat([part.flatten(1) for part in parts], 1).square().unflatten(0, (-1, deviations.shape[1]))
        variances = squares.mean(1)
        return (variances + NEGLIGIBLE**2 * variances.mean(1, keepdim=True) + TINY).sqrt()

    def forward(self, control: Tensor, doubts: Tensor) -> Tensor:
        """`n x size` control points with the shape, given their `doubts`."""
        grid, start = control.unflatten(1, self.shape), math.prod(self.shape)
        sds = doubts[:, :start].unflatten(1, self.shape)
        if (pins := self.map.pins) is not None:  # The control points around a pin move to it, and are then certain.
            axes = self.map.pinned_axes(pins)
            for weights, value in zip(self.map.pin_weights.unflatten(1, self.shape), pins.values, strict=True):
                gap = value - (grid * weights).sum(axes, keepdim=True)
                grid = grid + gap * weights / weights.square().sum([axis - 1 for axis in axes], keepdim=True)
                sds = sds.where(weights < 1 - NEGLIGIBLE**0.5, NEGLIGIBLE * sds)
        for lines in (lines for lines in self.lines if lines.curvature):
            others = [count for axis, count in enumerate(self.shape, 1) if axis != lines.axis]
            end = start + math.prod(others) * (self.shape[lines.axis - 1] - 1)
            grid, start = lines.bent(grid, sds, doubts[:, start:end].unflatten(1, (*others, -1))), end
            grid = lines.with_ends_within(grid, *self.map.construction.limits)
        envelopes = self.map.construction.maps[0]
        if envelopes.rising or envelopes.falling:
            grid = envelopes.held(grid, DOUBT * sds)
        return self.map(grid.flatten(1))


class _Lines(nn.Module):
    """The lines of a grid along one `axis`, with what `shape_along` says of them."""

    places: Tensor
    widths: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(self, axis: int, places: Tensor, limits: tuple[Tensor, Tensor], curvature: int) -> None:
        super().__init__()
        self.axis, self.curvature, self.limited = axis, curvature, [bool(limit.isfinite().any()) for limit in limits]
        tables = {"places": places - places[0], "widths": places.diff(), "lower": limits[0], "upper": limits[1]}
        for name, table in tables.items():
            self.register_buffer(name, table)

    def slopes(self, grid: Tensor) -> Tensor:
        """With the axis last."""
        lines = grid.movedim(self.axis, -1)
        return (lines[..., 1:] - lines[..., :-1]) / self.widths

    def keeps(self, grid: Tensor) -> Tensor:
        kept, slopes = torch.ones_like(grid.flatten(1)[:, 0], dtype=torch.bool), self.slopes(grid)
        for is_limited, sign, limit in zip(self.limited, (1, -1), (self.lower, self.upper), strict=True):
            if is_limited:
                kept &= (slopes >= limit if sign > 0 else slopes <= limit).flatten(1).all(1)
        return kept & (self.curvature * slopes.diff() >= 0).flatten(1).all(1) if self.curvature else kept

    def bent(self, grid: Tensor, sds: Tensor, slope_sds: Tensor) -> Tensor:
        """With the slopes of each line in order, and then shifted and tilted back to where it is most certain."""
        old, last = self.curvature * self.slopes(grid), grid.ndim - 1
        low = running_maximum(old - DOUBT * slope_sds, last)
        high = -running_maximum(-old - DOUBT * slope_sds, last, backwards=True)
        slopes = median(old, low, high)
        slopes = (running_maximum(slopes, last) - running_maximum(-slopes, last, backwards=True)) / 2
        change = torch.nn.functional.pad((self.curvature * (slopes - old) * self.widths).cumsum(-1), (1, 0))
        # The typical sd limits the weights, so that one pinned point leaves the others a say in the tilt.
        variances = sds.movedim(self.axis, -1).square()
        weights = (variances + NEGLIGIBLE**0.5 * variances.mean(-1, keepdim=True)).reciprocal()
        weights = weights / weights.sum(-1, keepdim=True)
        offsets, change = (part - (weights * part).sum(-1, keepdim=True) for part in (self.places, change))
        tilt = (weights * offsets * change).sum(-1, keepdim=True) / (weights * offsets.square()).sum(-1, keepdim=True)
        return grid + (change - tilt * offsets).movedim(-1, self.axis)

    def with_ends_within(self, grid: Tensor, lower: float, upper: float) -> Tensor:
        """A concave line can pass a lower bound only at its ends, and a convex one an upper bound.

        Such an end moves to the bound, and the points near it onto the tangent from there. Those further in stay.
        """
        if not math.isfinite(bound := -upper if self.curvature > 0 else lower):
            return grid
        lines, places = -self.curvature * grid.movedim(self.axis, -1), self.places
        for _ in range(2):
            first = lines[..., :1].clamp_min(bound)
            slopes = running_maximum((lines[..., 1:] - first) / places[1:], grid.ndim - 1, backwards=True)
            lines, places = torch.cat([first, first + slopes * places[1:]], -1).flip(-1), (places[-1] - places).flip(0)
        return -self.curvature * lines.movedim(-1, self.axis)
