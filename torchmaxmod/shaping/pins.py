"""`Through` in closed form: one known point or face, or both ends of a monotone input."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import Periodic, Through
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, Derivative, Slope, monotone_sign, value_limits

LEAST_RISE = 1e-20  # A curve that rises by less has lost its shape to rounding, and a line stands in for it.


class NoClosedFormError(Exception):
    """No map keeps a shape. The message says which, and is for the caller to pass on."""


@dataclass(frozen=True)
class Pins:
    """The function has known values where some inputs have known ones, whatever the others are.

    Attributes:
        places: For each of those inputs, its value; or its two ends.
        values: The function's, one or two.
        limits: The bounds that still have to be enforced, since the pins do not imply them.
        shapes_others: Whether any other input has a shape, which moving each line to its pin would break.
        sides: For each pin, 1 if it has the function's least value, -1 if its greatest, and else 0.
    """

    places: dict[int, tuple[float, ...]]
    values: tuple[float, ...]
    limits: tuple[float, float]
    shapes_others: bool
    sides: tuple[int, ...]

    @classmethod
    def of(cls, basis: Layout, constraints: Constraints) -> "Pins | None":
        """`None` if there is no `Through`."""
        if not (known := list(dict.fromkeys(c for c in constraints if isinstance(c, Through)))):
            return None
        points = [{dim: x for dim, x in c.by_number().items() if dim in basis.axes} for c in known]
        pairs = sorted(zip(points, (c.y for c in known), strict=True), key=lambda pair: list(pair[0].values()))
        if not points[0] or any(point.keys() != points[0].keys() for point in points):
            raise NoClosedFormError(f"{known} do not pin the same inputs of the basis")
        places, values = {dim: tuple(point[dim] for point, _ in pairs) for dim in points[0]}, [y for _, y in pairs]
        shapes = [c for c in constraints if isinstance(c, BuiltIn) and not isinstance(c, Through | Bounded)]
        (dim, own), *more = places.items()
        ends, sign = tuple(basis.knots[dim][[0, -1]].tolist()), 0 if more else monotone_sign(shapes, dim)
        if len(values) > 1:
            if own != ends or sign * (values[1] - values[0]) <= 0:
                raise NoClosedFormError(f"{known} are not the two ends of an input that rises, or falls, between them")
            if any(isinstance(c, Slope) and c.covers(dim) for c in shapes):
                raise NoClosedFormError("a Slope does not go with a pin at both ends")
        sides = [sign * ((x == ends[0]) - (x == ends[1])) for x in own]
        lower, upper = value_limits(constraints)
        limits = -math.inf if 1 in sides else lower, math.inf if -1 in sides else upper
        others = [other for other in basis.axes if other not in places]
        shapes_others = any(c.covers(other) for c in shapes if not isinstance(c, Periodic) for other in others)
        return cls(places, tuple(values), limits, shapes_others, tuple(sides))

    @property
    def has_both_ends(self) -> bool:
        return len(self.values) == 2

    def moved(self, values: Tensor, at_pins: list[Tensor], line: Tensor) -> Tensor:
        """Functions with these `values`, shifted or stretched so that those `at_pins` become the known ones.

        Between two ends, `line` is each point's share of the way.
        """
        if not self.has_both_ends:
            return values - at_pins[0] + self.values[0]
        (first, last), (start, end) = at_pins, self.values
        sign = math.copysign(1, end - start)
        share = (sign * (values - first) + LEAST_RISE * line) / ((last - first).abs() + LEAST_RISE)
        return start + (end - start) * share


def can_be_clipped(constraints: Constraints, limits: tuple[float, float]) -> bool:
    """Whether clipping a function to `limits` keeps its slope limits and its curvature."""
    has_lower, has_upper = map(math.isfinite, limits)
    for shape in (c for c in constraints if isinstance(c, Derivative) and (has_lower or has_upper)):
        lower, upper = shape.limits
        if shape.order == 1 and not lower <= 0 <= upper:
            return False
        if shape.order == 2 and (has_upper and lower >= 0 or has_lower and upper <= 0):
            return False
    return True
