"""Checks of a set of constraints as a whole, and the knots that it needs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.shapes import Derivative, Slope, value_limits
from torchmaxmod.errors import ConstraintError

Constraints = tuple[ShapeConstraint, ...]


def as_constraints(value: Any) -> Constraints:
    """A tuple of constraints, from one, several or none."""
    items = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, ShapeConstraint):
            raise ConstraintError(f"{item!r} is not a constraint. Pass a list such as [Increasing(0)].")
    return items


def check_consistent(constraints: Constraints, domain: Tensor) -> None:
    """Refuse unknown inputs and constraints that contradict one another on the `2 x D` domain."""
    lows, highs = domain.tolist()
    derivatives = [c for c in constraints if isinstance(c, Derivative)]
    for constraint in constraints:
        for dim in constraint.dims if isinstance(constraint, Derivative) else constraint.required_dims():
            if isinstance(dim, str):
                raise ConstraintError(f"{constraint} names a column, and a layer has none. Use its number.")
            if dim >= len(lows):
                raise ConstraintError(f"{constraint} names input {dim}, but the inputs are 0 to {len(lows) - 1}.")
            if isinstance(constraint, Derivative) and _overlap(constraint.stretch, (lows[dim], highs[dim])) <= 0:
                raise ConstraintError(
                    f"{constraint} lies outside input {dim}, which runs from {lows[dim]:g} to {highs[dim]:g}. "
                    "Give `on` in the input's own units, or widen the domain."
                )
    for first, second in itertools.combinations((c for c in derivatives if c.order == 1), 2):
        shared = not first.dims or not second.dims or set(first.dims) & set(second.dims)
        room = _overlap(first.limits, second.limits)
        # Slopes that meet in one value state an equality; rising and falling at once is a slip.
        meant = room == 0 and (isinstance(first, Slope) or isinstance(second, Slope))
        if shared and _overlap(first.stretch, second.stretch) > 0 and room <= 0 and not meant:
            raise ConstraintError(f"{first} contradicts {second}. Drop one, or separate them with on=(a, b).")
    lower, upper = value_limits(constraints)
    if lower > upper:
        raise ConstraintError(f"The bounds in {list(constraints)} leave no value. Drop or widen one Bounded.")
    for slope in (c for c in derivatives if isinstance(c, Slope)):
        dim = slope.dims[0]
        rise = max(slope.limits[0], -slope.limits[1], 0) * _overlap(slope.stretch, (lows[dim], highs[dim]))
        if rise > (upper - lower) * (1 + 1e-12):
            raise ConstraintError(
                f"{slope} moves the function by {rise:g}, but Bounded leaves {upper - lower:g}. Relax one."
            )


def first_knots(constraints: Constraints, domain: Tensor, dim: int) -> Tensor:
    """The knots of a newly active input: its ends, and those that the constraints need."""
    low, high = domain[:, dim].tolist()
    inner = {float(t) for c in constraints for t in c.required_knots(dim) if low < t < high}
    return domain.new_tensor([low, *sorted(inner), high])


def complete_basis(basis: HatBasis, constraints: Constraints, domain: Tensor) -> HatBasis:
    """Add the inputs and knots without which a constraint could not be stated."""
    for dim in sorted({dim for c in constraints for dim in c.required_dims()} - set(basis.knots)):
        if math.isinf(domain[0, dim]):
            culprit = next(c for c in constraints if dim in c.required_dims())
            raise ConstraintError(f"{culprit} needs input {dim} in the basis. Give that input knots.")
        basis = basis.activate(dim, domain[:, dim])
    for dim, knots in basis.knots.items():
        needed = first_knots(constraints, domain, dim)[1:-1]
        if len(needed) and not torch.isin(needed, knots).all():
            # A knot that differs by rounding alone is moved, so that no sliver of a cell appears.
            apart = (knots[1:-1, None] - needed).abs().amin(1) > 1e-7 * (knots[-1] - knots[0])
            merged = torch.cat([knots[[0, -1]], knots[1:-1][apart], needed]).unique()
            basis = basis.with_axes({dim: moved_axis(basis.axes[dim], merged)})
    return basis


def moved_axis(axis: Axis, knots: Tensor) -> Axis:
    """`axis` on other `knots`; with hats, if those are too uneven for a spline."""
    moved = Axis(knots, axis.smooth)
    return moved if moved.overshoot <= _limits.OVERSHOOT else Axis(knots)


def _overlap(first: Sequence[float], second: Sequence[float]) -> float:
    return min(first[1], second[1]) - max(first[0], second[0])
