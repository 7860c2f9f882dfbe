"""The built-in constraints. Each holds everywhere if it holds for the control polygon: for hats, the function."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import plain
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.errors import ConstraintError

SLIVER = 1e-5  # as a share of an input's range
UNBOUNDED = (-math.inf, math.inf)

Stretch = tuple[float | None, float | None]


class BuiltIn(ShapeConstraint):
    """A constraint that is fully described by its inputs and options, so it can be saved.

    Its members tell the other modules what they need to know of it. Each default is the cautious answer. To add a
    shape, subclass this and list it in `SHAPES`.
    """

    dims: tuple[Any, ...] = ()
    names_all: ClassVar[bool] = False  # whether no `dims` means every input
    passes_links: ClassVar[bool] = False  # whether an increasing map of the function keeps its meaning
    needs_cubic: ClassVar[bool] = False  # whether hats cannot state it
    has_units: ClassVar[bool] = False  # whether it holds numbers in the units of y, which `in_units` must convert

    @property
    def by_order(self) -> bool:
        """Whether it means the same on any increasing scale of its inputs."""
        return False

    @property
    def is_monotonicity(self) -> bool:
        """Whether it says only that the function rises, or falls, along the whole of each of its inputs."""
        return False

    @property
    def limits_curvature(self) -> bool:
        """Whether it says which way, or how much, the function bends along some line."""
        return False

    @property
    def bends(self) -> bool:
        """Whether it suggests that the function is curved, so that a few rows should not be taken for a line."""
        return self.limits_curvature

    def direction(self, dim: int) -> int:
        """1 if it lets the function fall nowhere along an input, -1 if it lets it rise nowhere, and else 0."""
        return 0

    def in_units(self, shift: float, scale: float) -> Self:
        """The same shape, for `(y - shift) / scale`."""
        return self

    def covers(self, dim: int) -> bool:
        """Whether the constraint applies to an input."""
        return dim in self.dims or (self.names_all and not self.dims)

    def with_dims(self, dims: Sequence[int | str]) -> Self:
        """The same constraint on other inputs."""
        if tuple(dims) == self.dims:
            return self
        moved = copy.copy(self)
        moved.dims = tuple(dims)
        return moved

    def options(self) -> dict[str, Any]:
        """The keyword arguments that rebuild the constraint, given `dims`."""
        return {name: value for name, value in vars(self).items() if name != "dims" and value is not None}

    def __repr__(self) -> str:
        arguments = [*map(repr, self.dims), *(f"{name}={value!r}" for name, value in self.options().items())]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(repr(self))


class Derivative(BuiltIn):
    """Limits on the first or second derivative along each of some inputs."""

    order: ClassVar[int]
    limits: tuple[float, float]
    names_all = True

    def __init__(self, *dims: int | str, on: Stretch | None = None) -> None:
        name, self.dims = type(self).__name__, as_dims(self, dims)
        if not self.dims and not self.limits[0] <= 0 <= self.limits[1]:
            raise ConstraintError(f"{name} cannot hold along an input that the fit leaves out. Name its inputs.")
        if on is not None:
            if not hasattr(on, "__len__") or len(on) != 2:
                raise ConstraintError(f"{name} takes on=(a, b), not on={on!r}.")
            on = _as_limits(f"{name}(on={on!r})", *on)
            if on[0] == on[1]:
                raise ConstraintError(f"{name}(on={on!r}) covers nothing. Put a below b.")
        self.on = on

    @property
    def stretch(self) -> tuple[float, float]:
        """The part of each input that the constraint covers."""
        return _closed(*(self.on or (None, None)))

    @property
    def limits_curvature(self) -> bool:
        return self.order == 2

    def direction(self, dim: int) -> int:
        if self.order != 1 or self.on or not self.covers(dim):
            return 0
        return 1 if self.limits[0] >= 0 else -1 if self.limits[1] <= 0 else 0

    def required_dims(self) -> Sequence[int]:
        return self.dims if self.on or self.limits[0] > 0 or self.limits[1] < 0 else ()

    def required_knots(self, dim: int) -> Sequence[float]:
        return [end for end in self.stretch if math.isfinite(end)] if self.covers(dim) else ()

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        return [rows for dim, axis in basis.axes.items() if self.covers(dim) for rows in self.rows_along(dim, axis)]

    def rows_along(self, dim: int, axis: Axis) -> list[Rows]:
        """The stencils along one input."""
        if not axis.curved:
            return [self._along(dim, axis.knots), *self._across_slivers(dim, axis.knots)]
        ends = axis.knots[[0, -1]].clamp(*self.stretch)
        if ends[0] == ends[1]:
            return []
        places, to_control = axis.polygon_between(*ends) if self.on else axis.polygon[:2]
        rows = self._along(dim, places)
        return [dataclasses.replace(rows, matrix=rows.matrix @ to_control)]

    def _across_slivers(self, dim: int, knots: Tensor) -> list[Rows]:
        """The slope of a tiny cell is mostly rounding, so also compare the slopes on either side of it."""
        wide = knots.diff() > SLIVER * (knots[-1] - knots[0])
        if self.order == 1 or wide.all():
            return []
        inside = (knots >= self.stretch[0]) & (knots <= self.stretch[1])
        kept = inside & torch.nn.functional.pad(wide | ~inside[:-1], (1, 0), value=True)
        if kept.sum() < 3:
            return []
        rows = self._along(dim, knots[kept])
        matrix = rows.matrix.new_zeros(len(rows.matrix), len(knots))
        matrix[:, kept] = rows.matrix
        return [dataclasses.replace(rows, matrix=matrix)]

    def _along(self, dim: int, knots: Tensor) -> Rows:
        width, stencil = knots.diff(), differences(knots)
        inside = (knots[1:] > self.stretch[0]) & (knots[:-1] < self.stretch[1])
        if self.order == 2:  # differences of slopes: (1, -2, 1) is right on even knots only
            stencil = (stencil * ((knots[-1] - knots[0]) / width)[:, None]).diff(dim=0)
            inside, width = inside[1:] & inside[:-1], torch.ones_like(width[1:])
        lower = torch.where(inside, self.limits[0] * width, -math.inf)
        return Rows(stencil, lower=lower, upper=torch.where(inside, self.limits[1] * width, math.inf), dim=dim)


class Monotone(Derivative):
    """A sign of the slope."""

    order = 1

    @property
    def by_order(self) -> bool:
        return not self.on

    @property
    def is_monotonicity(self) -> bool:
        return not self.on


class Increasing(Monotone):
    """The function never falls along each of `dims`.

    Args:
        *dims: Inputs, counted from 0; none means every input.
        on: `(a, b)` limits the constraint to that stretch of the input, and puts knots at `a` and
            `b`. Either end may be `None`.
    """

    limits, passes_links = (0.0, math.inf), True


class Decreasing(Monotone):
    """The function never rises along each of `dims`. The arguments are those of `Increasing`."""

    limits, passes_links = (-math.inf, 0.0), True


class Convex(Derivative):
    """The function is convex in each of `dims` separately. The arguments are those of `Increasing`."""

    order, limits = 2, (0.0, math.inf)


class Concave(Derivative):
    """The function is concave in each of `dims` separately. The arguments are those of `Increasing`."""

    order, limits = 2, (-math.inf, 0.0)


class Limited(Derivative):
    """A derivative along one input, with limits of the user's own."""

    has_units = True

    def __init__(
        self, dim: int | str, lower: float | None = None, upper: float | None = None, *, on: Stretch | None = None
    ) -> None:
        super().__init__(dim, on=on)
        self.lower, self.upper = _as_limits(
            f"{type(self).__name__}({dim!r}, lower={lower}, upper={upper})", lower, upper
        )

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return _closed(self.lower, self.upper)

    def in_units(self, shift: float, scale: float) -> Self:
        return type(self)(self.dims[0], self.limits[0] / scale, self.limits[1] / scale, on=self.on)


class Slope(Limited):
    """`lower <= ∂f/∂x_dim <= upper`, in units of y for each unit of that input; `on` as in `Increasing`."""

    order = 1


class Curvature(Limited):
    """`lower <= ∂²f/∂x_dim² <= upper`, in the user's units; `on` as in `Increasing`. The input becomes cubic."""

    order, needs_cubic = 2, True

    def rows_along(self, dim: int, axis: Axis) -> list[Rows]:
        # A spline's second derivative is linear between its knots, so these rows are necessary too.
        places, square = axis.knots.clamp(*self.stretch).unique(), float(axis.knots[-1] - axis.knots[0]) ** 2
        lower, upper = (limit * square for limit in self.limits)
        return [Rows(axis.derivatives(places, 2) * square, lower=lower, upper=upper, dim=dim)]


class Bounded(BuiltIn):
    """`lower <= f <= upper` everywhere, in the units of y."""

    passes_links = has_units = True

    def __init__(self, lower: float | None = None, upper: float | None = None) -> None:
        self.lower, self.upper = _as_limits(f"Bounded(lower={lower}, upper={upper})", lower, upper)

    def in_units(self, shift: float, scale: float) -> Self:
        return type(self)(*((limit - shift) / scale for limit in _closed(self.lower, self.upper)))

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        # A sum of blocks has too many corners to list, so the row system finds them as needed.
        return ()


def as_dims(constraint: BuiltIn, dims: Sequence[Any]) -> tuple[int | str, ...]:
    """Inputs by name or by number."""
    dims = tuple(map(plain, dims))
    for dim in dims:
        if isinstance(dim, bool) or not (isinstance(dim, str) or (isinstance(dim, numbers.Integral) and int(dim) >= 0)):
            raise ConstraintError(
                f"{type(constraint).__name__} takes inputs by name or numbered from 0, each as its own argument, "
                f"not {dim!r}."
            )
    return tuple(str(dim) if isinstance(dim, str) else int(dim) for dim in dims)


def built_in(constraints: Sequence[ShapeConstraint]) -> list[BuiltIn]:
    """Without the user's own, of which nothing is known but their inequalities."""
    return [constraint for constraint in constraints if isinstance(constraint, BuiltIn)]


def monotone_sign(constraints: Sequence[ShapeConstraint], dim: int) -> int:
    """1 if the function never falls along an input, -1 if it never rises, and else 0."""
    return next(filter(None, (shape.direction(dim) for shape in built_in(constraints))), 0)


def any_bends(constraints: Sequence[ShapeConstraint]) -> bool:
    """Whether a shape says that the function is curved."""
    return any(shape.bends for shape in built_in(constraints))


def value_limits(constraints: Sequence[ShapeConstraint]) -> tuple[float, float]:
    """The tightest bounds on the function that `constraints` state."""
    limits = [_closed(c.lower, c.upper) for c in constraints if isinstance(c, Bounded)]
    return max((a for a, _ in limits), default=-math.inf), min((b for _, b in limits), default=math.inf)


def _closed(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _as_limits(name: str, lower: Any, upper: Any) -> Stretch:
    try:
        low, high = map(float, _closed(lower, upper))
    except (TypeError, ValueError) as error:
        raise ConstraintError(f"{name} needs numbers as limits.") from error
    if not low <= high or low == math.inf or high == -math.inf:
        raise ConstraintError(f"{name} can never hold. Put the lower limit at or below the upper one.")
    if math.isinf(low) and math.isinf(high):
        raise ConstraintError(f"{name} limits nothing. Give a lower limit, an upper one, or both.")
    return None if math.isinf(low) else low, None if math.isinf(high) else high
