"""Checks of a set of constraints as a whole, and the knots that it needs."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import size_limits
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.gridless import keeps_shape
from torchmaxmod.constraints.joint import Joint
from torchmaxmod.constraints.landmarks import Periodic, Through, Unimodal
from torchmaxmod.constraints.shapes import BuiltIn, Derivative, Slope, value_limits
from torchmaxmod.errors import ConstraintError

Constraints = tuple[ShapeConstraint, ...]


def as_constraints(value: Any) -> Constraints:
    """A tuple of constraints, from one, several or none."""
    items = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if isinstance(item, Tensor):  # `SingleTaskGP` takes the noise in the place of the constraints.
            raise ConstraintError("A tensor is not a constraint. If it holds noise variances, pass it as train_Yvar=.")
        if not isinstance(item, ShapeConstraint):
            raise ConstraintError(f"{item!r} is not a constraint. Pass a list such as [Increasing(0)].")
    return items


def check_consistent(constraints: Constraints, domain: Tensor) -> None:
    """Refuse unknown inputs and constraints that contradict one another on the `2 x D` domain."""
    lows, highs = domain.tolist()
    derivatives = [c for c in constraints if isinstance(c, Derivative)]
    for constraint in constraints:
        for dim in constraint.dims if isinstance(constraint, BuiltIn) else constraint.required_dims():
            if isinstance(dim, str):
                raise ConstraintError(f"{constraint} names a column, and a layer has none. Use its number.")
            if dim >= len(lows):
                raise ConstraintError(f"{constraint} names input {dim}, but the inputs are 0 to {len(lows) - 1}.")
            if isinstance(constraint, Derivative) and _overlap(constraint.stretch, (lows[dim], highs[dim])) <= 0:
                raise ConstraintError(
                    f"{constraint} lies outside input {dim}, which runs from {lows[dim]:g} to {highs[dim]:g}. "
                    "Give `on` in the input's own units, or widen the domain."
                )
        if isinstance(constraint, Joint):
            constraint.check_distinct()  # a name and a number can be one input

    for first, second in itertools.combinations(derivatives, 2):
        shared = not first.dims or not second.dims or set(first.dims) & set(second.dims)
        room = _overlap(first.limits, second.limits)
        # Slopes that meet in one value state an equality; rising and falling at once is a slip.
        meant = room == 0 and (first.order == 2 or isinstance(first, Slope) or isinstance(second, Slope))
        if (
            shared
            and first.order == second.order
            and _overlap(first.stretch, second.stretch) > 0
            and room <= 0
            and not meant
        ):
            raise ConstraintError(f"{first} contradicts {second}. Drop one, or separate them with on=(a, b).")
    lower, upper = value_limits(constraints)
    if lower > upper:
        raise ConstraintError(f"The bounds in {list(constraints)} leave no value. Drop or widen one Bounded.")
    _check_landmarks(constraints, lows, highs)
    for slope in (c for c in derivatives if isinstance(c, Slope)):
        dim = slope.dims[0]
        rise = max(slope.limits[0], -slope.limits[1], 0) * _overlap(slope.stretch, (lows[dim], highs[dim]))
        if rise > (upper - lower) * (1 + 1e-12):
            raise ConstraintError(
                f"{slope} moves the function by {rise:g}, but Bounded leaves {upper - lower:g}. Relax one."
            )


def _check_landmarks(constraints: Constraints, lows: list[float], highs: list[float]) -> None:
    lower, upper = value_limits(constraints)
    for point in (c for c in constraints if isinstance(c, Through)):
        place = point.by_number()
        if max(place) >= len(lows) or not (isinstance(point.x, dict) or len(place) == len(lows)):
            raise ConstraintError(f"{point} must give a number for each of the {len(lows)} inputs, in order.")
        if not all(lows[dim] <= x <= highs[dim] for dim, x in place.items()):
            raise ConstraintError(f"{point} lies outside the domain, from {lows} to {highs}. Widen the domain.")
        if not lower <= point.y <= upper:
            raise ConstraintError(f"{point} contradicts the bounds {lower:g} and {upper:g}. Drop or change one.")
    for periodic in (c for c in constraints if isinstance(c, Periodic) and c.period):
        low, high = lows[periodic.dims[0]], highs[periodic.dims[0]]
        if math.isfinite(low) and not math.isclose(high - low, periodic.period or 0, rel_tol=1e-6):
            raise ConstraintError(f"{periodic} needs knots that span one period, and not {low:g} to {high:g}.")
    for first, second in itertools.permutations(constraints, 2):
        if isinstance(first, Through) and isinstance(second, Through):
            clash = not _differences(first, second) and first.y != second.y
        elif isinstance(first, Unimodal) and isinstance(second, Unimodal):
            clash = first.dims == second.dims and not set(first.signs) & set(second.signs)
        elif isinstance(first, Periodic) and isinstance(second, Derivative):
            clash = bool(second.direction(first.dims[0]))
        else:
            continue
        if clash:
            raise ConstraintError(f"{first} contradicts {second}. Drop one, or make them speak of different places.")


def check_periods(constraints: Constraints, stated: Tensor, domain: Tensor) -> None:
    """Refuse a `domain` that differs from the `stated` one along a periodic input, where it is the period."""
    for periodic in (c for c in constraints if isinstance(c, Periodic)):
        (low, high), other = (box[:, periodic.dims[0]].tolist() for box in (stated, domain))
        if [low, high] != other:
            raise ConstraintError(
                f"{periodic} has one period from {low:g} to {high:g}, but that input would now run from {other[0]:g} "
                f"to {other[1]:g}. Pass one period as the domain, or give Periodic a period=."
            )


def with_periods(box: Tensor, constraints: Constraints) -> Tensor:
    """A `2 x D` box in which each input that has a stated period spans just that, from its lower end on."""
    box = box.clone()
    for periodic in (c for c in constraints if isinstance(c, Periodic)):
        if periodic.period and periodic.dims[0] in range(box.shape[1]):
            box[1, periodic.dims[0]] = box[0, periodic.dims[0]] + periodic.period
    return box


def needs_cubic(constraints: Constraints, dim: int) -> ShapeConstraint | None:
    """A constraint that hats along `dim` could not state, if there is one."""
    return next((c for c in constraints if isinstance(c, BuiltIn) and c.needs_cubic and c.covers(dim)), None)


def _differences(first: Through, second: Through) -> list[int]:
    """The inputs that both pin, each to another value."""
    other = second.by_number()
    return [dim for dim, x in first.by_number().items() if other.get(dim, x) != x]


def _required_dims(constraints: Constraints) -> dict[int, ShapeConstraint]:
    required = {dim: c for c in constraints for dim in c.required_dims()}
    for first, second in itertools.combinations((c for c in constraints if isinstance(c, Through)), 2):
        if first.y != second.y:  # one input must tell them apart, and only the rows know which
            required.update(dict.fromkeys(_differences(first, second), first))
    return required


def first_knots(constraints: Constraints, domain: Tensor, dim: int, bare: bool = True) -> Tensor:
    """An input's ends, and the knots that the constraints need; if it is `bare` of others, one to curve by."""
    low, high = domain[:, dim].tolist()
    inner = {float(t) for c in constraints for t in c.required_knots(dim) if low < t < high}
    points = [place[dim] for c in constraints if isinstance(c, Through) and dim in (place := c.by_number())]
    inner |= {float(x) for x in points if low < x < high and len(set(points)) > 2}  # a line meets only two
    if bare and not inner and needs_cubic(constraints, dim):
        inner = {(low + high) / 2}
    return domain.new_tensor([low, *sorted(inner), high])


def complete_basis(
    basis: HatBasis, constraints: Constraints, domain: Tensor, stated: Constraints | None = None
) -> HatBasis:
    """Add the inputs and knots that the constraints need, and drop the blocks that break one.

    If only some are `stated` as inequalities, no block can break the others.
    """
    stated = constraints if stated is None else stated
    if lost := [block for block in basis.gridless if not keeps_shape(block, stated)]:
        message = (
            f"The basis loses {lost}, which cannot keep {list(constraints)}, and with it those interactions. "
            "Run fit_maxmod under these constraints."
        )
        warnings.warn(message, UserWarning, stacklevel=2)
        basis = basis.with_gridless(block for block in basis.gridless if block not in lost)
    for dim, culprit in sorted(_required_dims(constraints).items()):
        if dim not in basis.knots:
            if math.isinf(domain[0, dim]):
                raise ConstraintError(f"{culprit} needs input {dim} in the basis. Give that input knots.")
            basis = basis.activate(dim, domain[:, dim])
    for dim, knots in basis.knots.items():
        cubic = needs_cubic(constraints, dim)
        needed = first_knots(constraints, domain, dim, len(knots) == 2)[1:-1]
        if len(needed) and not torch.isin(needed, knots).all():
            # A knot that differs by rounding alone is moved, so that no sliver of a cell appears.
            apart = (knots[1:-1, None] - needed).abs().amin(1) > 1e-7 * (knots[-1] - knots[0])
            knots = torch.cat([knots[[0, -1]], knots[1:-1][apart], needed]).unique()
            basis = basis.with_axes({dim: moved_axis(basis.axes[dim], knots)})
        if cubic and not basis.axes[dim].smooth:
            if (axis := Axis(knots, True)).overshoot > size_limits.OVERSHOOT:
                raise ConstraintError(f"{cubic} needs input {dim} cubic, and its knots are too uneven. Even them out.")
            basis = basis.with_axes({dim: axis})
    return basis


def moved_axis(axis: Axis, knots: Tensor) -> Axis:
    """`axis` on other `knots`; with hats, if those are too uneven for a spline."""
    moved = Axis(knots, axis.smooth)
    return moved if moved.overshoot <= size_limits.OVERSHOOT else Axis(knots)


def _overlap(first: Sequence[float], second: Sequence[float]) -> float:
    return min(first[1], second[1]) - max(first[0], second[0])
