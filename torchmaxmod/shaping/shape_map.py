"""The whole map from free numbers to control points that have a shape, pins included."""

import functools

import torch
from torch import Tensor, nn

from torchmaxmod.basis import functions
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.shapes import UNBOUNDED, Bounded, Decreasing, Increasing
from torchmaxmod.shaping.construction import Construction
from torchmaxmod.shaping.envelopes import released
from torchmaxmod.shaping.pins import NoClosedFormError, Pins, can_be_clipped


class ShapeMap(nn.Module):
    """For monotonicity, slopes, curvature and bounds on blocks that do not overlap, and for `Pins`.

    Lines are moved to meet their pins. Where that would break a shape along another input, a pin at the end of a
    monotone input is a bound that its face is held to. The arguments are those of `Construction.of`.

    Attributes:
        pin_weights: For each pin, those of the control points in its value.
        line: From 0 to 1 along the first pinned input.
        one: The control points of the function 1.

    Raises:
        NoClosedFormError: For any other shape.
    """

    pin_weights: Tensor
    line: Tensor
    one: Tensor

    def __init__(self, basis: Layout, constraints: Constraints, increments: bool = True, scale: float = 1.0) -> None:
        super().__init__()
        self.basis, self.pins = basis, Pins.of(basis, constraints)
        shapes = constraints if self.pins is None else _beside_pins(basis, constraints, self.pins)
        if (construction := Construction.of(basis, shapes, increments, scale)) is None:
            raise NoClosedFormError(f"{list(constraints)} on {basis}")
        self.construction = construction
        if self.pins is not None:
            weights = [_weights_at(basis, self.pins, number) for number in range(len(self.pins.values))]
            self.register_buffer("pin_weights", torch.stack(weights))
            self.register_buffer("line", _line(basis, next(iter(self.pins.places))))
            self.register_buffer("one", functions.constant(basis, self.line.new_ones(())))

    def forward(self, raw: Tensor, level: Tensor | float = 0.0, scale: Tensor | float = 1.0) -> Tensor:
        """The control points for `S x size` parameters."""
        control = self.construction(raw, level, scale)
        return control if self.pins is None else self._pinned(self.pins, control)

    def pinned_axes(self, pins: Pins) -> list[int]:
        """Those of the one grid, counted from 1."""
        return [1 + self.basis.blocks[0].index(dim) for dim in pins.places]

    def _pinned(self, pins: Pins, control: Tensor) -> Tensor:
        basis = self.basis
        if len(pins.places) == len(basis.axes) and not pins.has_both_ends:
            there = (control * self.pin_weights).sum(1, keepdim=True)
            moved = control + (pins.values[0] - there) * self.one.to(control.dtype)
        else:
            grid, weights = control.unflatten(1, basis.shapes[0]), self.pin_weights.unflatten(1, basis.shapes[0])
            if pins.shapes_others:
                for own, value in zip(weights, pins.values, strict=True):
                    grid = grid.masked_fill(own > 1 / 2, value)
                return grid.flatten(1)
            at_pins = [(grid * own).sum(self.pinned_axes(pins), keepdim=True) for own in weights]
            moved = pins.moved(grid, at_pins, self.line).flatten(1)
        if pins.limits == UNBOUNDED:
            return moved
        return released(moved, moved.clamp(*pins.limits)) if self.construction.is_trained else moved.clamp(*pins.limits)


def _beside_pins(basis: Layout, constraints: Constraints, pins: Pins) -> Constraints:
    """The constraints that the control points must have before they are pinned."""
    shapes = tuple(c for c in constraints if not isinstance(c, Through | Bounded))
    if len(basis.blocks) > 1 and (len(pins.places) < len(basis.axes) or pins.limits != UNBOUNDED):
        raise NoClosedFormError("a Through on a sum of blocks, unless it is one point without bounds")
    if pins.shapes_others:
        if not all(pins.sides) or any(type(c) not in (Increasing, Decreasing) for c in shapes):
            raise NoClosedFormError("a Through on a face beside other shapes, unless all are monotonicity")
        ends = [
            Bounded(y, None) if side > 0 else Bounded(None, y) for y, side in zip(pins.values, pins.sides, strict=True)
        ]
        return (*(c for c in constraints if not isinstance(c, Through)), *ends)
    at_ends = all(x in basis.knots[dim][[0, -1]].tolist() for dim, own in pins.places.items() for x in own)
    if pins.limits != UNBOUNDED and not (at_ends and can_be_clipped(shapes, pins.limits)):
        raise NoClosedFormError("a Through beside a bound that clipping cannot keep")
    return shapes


def _weights_at(basis: Layout, pins: Pins, number: int) -> Tensor:
    """Those of the control points in the value at one pin, on each line of the inputs that are not pinned."""

    def along(dim: int) -> Tensor:
        axis = basis.axes[dim]
        if dim not in pins.places:
            return torch.ones_like(axis.knots)
        weights = axis.features(axis.knots.new_tensor(pins.places[dim][number])) @ axis.polygon[2]
        return weights.masked_fill(weights.abs() < 1e-11, 0.0)

    return torch.cat([functools.reduce(torch.kron, map(along, block)) for block in basis.blocks])


def _line(basis: Layout, dim: int) -> Tensor:
    """From 0 to 1 over the control points of an input, to broadcast over its grid."""
    places, block = basis.axes[dim].polygon[0], basis.blocks[basis.block_of(dim)]
    return ((places - places[0]) / (places[-1] - places[0])).view(-1, *[1] * (len(block) - 1 - block.index(dim)))
