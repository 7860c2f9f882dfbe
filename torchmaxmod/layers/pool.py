"""Sums of curves, pooled so that all inputs interact.

A unit is a level plus one curve for each input, and has the shape by itself. The output is a smooth minimum over groups
of the smooth maximum within each (Sill, 1997; Igel, 2024). Its slope is a weighted mean of the units' slopes, so it
keeps any limit on those. Maxima alone also keep convexity, which for a sum of curves is joint convexity.
"""

import math
from typing import Self

import torch
from torch import Tensor

from torchmaxmod.basis.cells import FAR
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.joint import Dominates, Jointly
from torchmaxmod.constraints.landmarks import Periodic, Through
from torchmaxmod.constraints.shapes import (
    UNBOUNDED,
    Bounded,
    Concave,
    Convex,
    Decreasing,
    Increasing,
    Slope,
    value_limits,
)
from torchmaxmod.layers.curves import Ramps, Slopes
from torchmaxmod.layers.form import Blueprint, Form, Shaped
from torchmaxmod.shaping.pins import NoClosedFormError, Pins, can_be_clipped

KEPT = (Increasing, Decreasing, Slope, Convex, Concave, Bounded, Periodic, Through, Dominates)
# A step of 1 in a parameter moves a whole slope, that in one cell, and a level by this much.
SHARED_GAIN, CELL_GAIN, LEVEL_GAIN = 4.0, 3.0, 3.0
MOST_SHARPENING = 5.0  # The logarithm of the sharpness is kept within this, so that it cannot overflow.
SOFTNESS = 0.1  # A bound is approached along a hyperbola of this width, so that the gradient never vanishes.
FIRST_SLOPE, FIRST_LEVEL = 2.0, 0.3  # the sizes by which the units differ at the start


class Pool(Form):
    """The parameters of an output are a slope for each unit and input, what each cell adds to that, a level for each
    unit, and the logarithm of the sharpness."""

    origin: Tensor
    shared_gains: Tensor
    cell_gains: Tensor
    whiteners: Tensor
    pinned: Tensor

    def __init__(self, plan: Blueprint) -> None:
        super().__init__(plan)
        basis, self.units = plan.basis, plan.units
        if basis.gridless or any(len(block) > 1 for block in basis.blocks):
            raise NoClosedFormError("a basis in which inputs share a grid")
        shapes = along_each_input(plan.constraints)
        for unknown in (c for c in shapes if type(c) not in KEPT):
            raise NoClosedFormError(repr(unknown))
        self.slopes, self.pins = Slopes(basis, shapes, plan.scale), Pins.of(basis, shapes)
        self.ramps = Ramps(basis, self.slopes.places)
        self.limits = value_limits(shapes)
        if not can_be_clipped(shapes, self.limits if self.pins is None else self.pins.limits):
            raise NoClosedFormError("a bound that cuts across a curvature or a least slope")
        self.face = self._face()
        bends = {type(c) for c in shapes} & {Convex, Concave}
        if len(bends) == 2 and self.units > 1 and self.face is None:
            raise NoClosedFormError("Convex together with Concave")
        squarest = max(count for count in range(1, math.isqrt(self.units) + 1) if self.units % count == 0)
        self.groups = 1 if Convex in bends else self.units if Concave in bends else squarest

        (inputs, cells), is_slope = self.slopes.origin.shape, self.slopes.is_slope
        self.sizes = [self.units * inputs, self.units * inputs * cells, self.units, 1]
        self.inputs, self.cells = inputs, cells
        self.size, origin = sum(self.sizes), self.slopes.origin.clone()
        pinned = torch.zeros(0 if self.pins is None else len(self.pins.values), plan.in_features, dtype=torch.float64)
        for dim, places in self.pins.places.items() if self.pins else ():
            pinned[:, dim] = pinned.new_tensor(places)
        if self.pins is not None and self.pins.has_both_ends:  # The flattest curve is then the straight one.
            origin[self.face] += math.copysign(2, self.pins.values[1] - self.pins.values[0]) * is_slope[self.face]
        self.keep(
            origin=origin,
            shared_gains=SHARED_GAIN * is_slope,
            cell_gains=CELL_GAIN * self.slopes.is_used,
            whiteners=plan.prior.of_slopes(basis, self.slopes.places),
            pinned=pinned,
        )

    def shaped(self, raw: Tensor) -> Shaped:
        # A small batch takes as long as its operations are many, so their number is kept low throughout.
        shared, cells, levels, sharpening = raw.split_with_sizes(self.sizes, -1)
        shape = (*raw.shape[:2], self.units, self.inputs)
        increments = self.origin.addcmul(shared.view(*shape, 1), self.shared_gains)
        slopes = self.slopes.forward(increments.addcmul(cells.view(*shape, self.cells), self.cell_gains))
        return slopes, levels, torch.nn.functional.hardtanh(sharpening, -MOST_SHARPENING, MOST_SHARPENING).exp()

    def at(self, shaped: Shaped, X: Tensor, owners: Tensor | None) -> Tensor:
        slopes, levels, sharpness = shaped
        ramps, pins = self.ramps.forward(X, self.linear), self.pins
        if pins is not None and self.face is not None:
            return self._mixed(pins, self.face, shaped, X, ramps, owners).mT
        if pins is None:
            values = self._pooled(_sums(slopes, ramps, levels, owners), sharpness, owners)
            return self._bounded(self.level.addcmul(self.scale, values))
        # All is counted from the pin, so that rounding cannot move the value there however large the parameters are.
        pinned = self.ramps(self.pinned, False)
        levels = levels + (slopes * pinned[..., 0]).sum((-2, -1)) / LEVEL_GAIN
        levels = levels - levels.detach().unflatten(2, (self.groups, -1)).amax(3).amin(2, keepdim=True)
        here, there = (_sums(slopes, own, levels, owners) for own in (ramps - pinned, 0 * ramps))
        rises = self._pooled(here, sharpness, owners) - self._pooled(there, sharpness, owners)
        return self._clipped(pins.values[0] + self.scale * rises)

    def penalty(self, shaped: Shaped) -> Tensor:
        """The mean over the units, for their curves; the levels are free."""
        return (shaped[0][..., None] * self.whiteners).sum(-2).square().sum() / (2 * self.units)

    def first_parameters(self, outputs: int, generator: torch.Generator) -> Tensor:
        def normal(*shape: int) -> Tensor:
            return torch.randn(outputs, self.units, *shape, generator=generator, dtype=torch.float64)

        inputs = self.inputs
        lower, upper = self.slopes.lower[:, 0], self.slopes.upper[:, 0]
        shared = normal(inputs)
        shared = shared.abs() * torch.where(lower >= 0, 1.0, torch.where(upper <= 0, -1.0, shared.sign()))
        shared = (FIRST_SLOPE / math.sqrt(inputs) * shared).clamp(-(upper - lower) / 4, (upper - lower) / 4)
        low, high = ((limit - self.plan.level) / self.plan.scale for limit in self.limits)
        reach = min(1.0, (high - low) / 2)
        levels = min(max(0.0, low + reach), high - reach) + FIRST_LEVEL * normal() * (self.units > 1)
        parts = (
            shared / SHARED_GAIN,
            shared.new_zeros(outputs, self.sizes[1]),
            levels / LEVEL_GAIN,
            shared.new_zeros(outputs, 1),
        )
        return torch.cat([part.flatten(1) for part in parts], 1)

    def refined(self, raw: Tensor, finer: Self) -> Tensor:
        carried = self.carried(raw, finer, False)
        if not (self.plan.basis.curved or finer.plan.basis.curved):
            return carried
        # A spline's new control points are no copies of the old ones, so the slopes are read from the curves.
        old, slopes = self.shaped(raw[None])[0][0], torch.zeros_like(finer.shaped(carried[None])[0][0])
        for index, axis in enumerate(finer.plan.basis.axes.values()):
            points = axis.knots[:, None].expand(-1, self.plan.in_features)
            control = old[..., index, :] @ self.ramps(points, False)[index] @ axis.polygon[1].mT
            slopes[..., index, : len(axis) - 1] = control.diff() / finer.slopes.places[index].diff()
        shared, _, *rest = carried.split(finer.sizes, -1)
        added = finer.slopes.increments(slopes) - finer.origin - finer.shared_gains * shared.view(*slopes.shape[:3], 1)
        cells = (added / finer.cell_gains).where(finer.cell_gains > 0, 0.0)
        return torch.cat([shared, cells.flatten(1), *rest], -1)

    def carried(self, values: Tensor, finer: Self, is_gradient: bool) -> Tensor:
        """Each new cell takes after the one that it lies in, and a new kink starts at zero."""
        shared, cells, *rest = values.split(self.sizes, -1)
        parents, factors = torch.zeros_like(finer.origin, dtype=torch.long), torch.zeros_like(finer.origin)
        for index, (old, new) in enumerate(zip(self.slopes.places, finer.slopes.places, strict=True)):
            own, is_slope = slice(len(new) - 1), finer.slopes.is_slope[index, : len(new) - 1] > 0
            parents[index, own] = parent = torch.searchsorted(old[1:-1], (new[:-1] + new[1:]) / 2)
            if is_gradient:
                factors[index, own] = (new.diff() / old.diff()[parent]).where(is_slope & is_slope[-1], 1.0)
            else:
                factors[index, own] = (is_slope | (parent > parent.roll(1))).to(factors)
        cells = cells.unflatten(-1, (self.units, *self.origin.shape))
        cells = cells.gather(-1, parents.expand(*cells.shape[:-1], -1)) * factors
        return torch.cat([shared, cells.flatten(-3), *rest], -1)

    def _face(self) -> int | None:
        """The place among the inputs of the one whose face is pinned, if that is how the pins are met."""
        dims = list(self.plan.basis.axes)
        if self.pins is None or len(self.pins.places) == len(dims) > 1:
            return None
        if len(self.pins.places) > 1 or self.pins.shapes_others:
            raise NoClosedFormError("a Through on a face, unless it names one input and no other input has a shape")
        if len(dims) > 1 and self.units == 1:
            raise NoClosedFormError("a Through on a face, under which a plain sum could not depend on the other inputs")
        return dims.index(*self.pins.places)

    def _pooled(self, sums: Tensor, sharpness: Tensor, owners: Tensor | None) -> Tensor:
        """`n x outputs`, from what `_sums` gives."""
        if self.units == 1:
            return sums.mT
        outputs, groups, members = sharpness.shape[1], self.groups, self.units // self.groups
        sharpness = sharpness.view(-1, 1, 1, 1) if owners is None else sharpness[owners].permute(1, 2, 0)[:, None]
        maxima = (sums.view(outputs, groups, members, sums.shape[1]) * sharpness).logsumexp(2, keepdim=True)
        falls = (-maxima).logsumexp(1, keepdim=True)
        falls = falls if groups == members else falls - math.log(groups / members)
        return (falls / -sharpness).view(outputs, sums.shape[1]).mT

    def _mixed(self, pins: Pins, face: int, shaped: Shaped, X: Tensor, ramps: Tensor, owners: Tensor | None) -> Tensor:
        """Each unit's curve along one input meets the pins, and the other inputs only weigh those curves."""
        slopes, levels, _ = shaped
        own = slopes[..., face, None, :]
        # Each ramp is counted from the first pin, so that no large level is subtracted.
        pinned = self.ramps(self.pinned, False)[face]
        start, end = pinned[:, :1], pinned[:, -1]
        rises = _sums(own, (ramps[face] - start)[None], 0 * levels, owners).unflatten(0, levels.shape[1:])
        whole = _spread((own[..., 0, :] * (end - start[:, 0])).sum(-1), owners)
        line = self.ramps.unit(X, self.linear)[face]
        curves = pins.moved(self.scale * rises, [0 * whole, self.scale * whole], line)
        if self.units == 1:
            return self._clipped(curves[:, 0])
        is_other = torch.arange(self.inputs, device=X.device)[:, None, None] != face
        scores = _sums(slopes, ramps * is_other, levels, owners).unflatten(0, levels.shape[1:])
        return self._clipped((scores.softmax(1) * curves).sum(1))

    def _clipped(self, values: Tensor) -> Tensor:
        return values.clamp(max(self.limits[0], -FAR), min(self.limits[1], FAR))

    def _bounded(self, values: Tensor) -> Tensor:
        """Through an increasing map that is convex beside a lower bound, and concave beside an upper one.

        It is written so that no two large numbers are subtracted.
        """
        if self.limits == UNBOUNDED:
            return values
        (lower, upper), softness = self.limits, (SOFTNESS * self.scale).square()
        if math.isfinite(lower) and math.isfinite(upper):
            reach = ((values - lower).square() + softness).sqrt() + ((values - upper).square() + softness).sqrt()
            middle = (lower + upper) / 2
            return self._clipped(middle + (upper - lower) * (values - middle) / reach)
        bound, sign = (lower, 1) if math.isfinite(lower) else (upper, -1)
        room = sign * (values - bound)
        return bound + sign * (room + room.abs() + softness / ((room.square() + softness).sqrt() + room.abs())) / 2


def along_each_input(constraints: Constraints) -> Constraints:
    """With each joint curvature as one along each input, which in a sum of curves is the same."""
    return tuple((Convex if c.sign > 0 else Concave)(*c.dims) if isinstance(c, Jointly) else c for c in constraints)


def _sums(slopes: Tensor, ramps: Tensor, levels: Tensor, owners: Tensor | None) -> Tensor:
    """`S x outputs x units x inputs x cells` slopes times their ramps, plus the levels: `(outputs x units) x n`."""
    ramps = ramps.flatten(0, 1)
    if owners is None:
        return levels.reshape(-1, 1).addmm(slopes.reshape(-1, ramps.shape[0]), ramps, beta=LEVEL_GAIN)
    sums = (slopes.flatten(3)[owners] * ramps.mT[:, None, None]).sum(3)
    return sums.add(levels[owners], alpha=LEVEL_GAIN).flatten(1).mT.contiguous()


def _spread(values: Tensor, owners: Tensor | None) -> Tensor:
    """`S x outputs x k` values as the points take them, `outputs x k x n`, or `outputs x k x 1`."""
    return (values if owners is None else values.index_select(0, owners)).permute(1, 2, 0)
