"""Shapes that speak of places: a peak, ends that join, and a known point."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import plain
from torchmaxmod.constraints.base import Rows
from torchmaxmod.constraints.shapes import BuiltIn, as_dims
from torchmaxmod.errors import ConstraintError

SIGNS = {"auto": (1, -1), "peak": (1,), "valley": (-1,)}


class Turn(NamedTuple):
    """Where a unimodal function turns: a `sign` of 1 for a peak, and the `cell` of the control polygon that is free.

    If `levels` holds a cell for each level of a category, those count in place of `cell`.
    """

    sign: int
    cell: int
    levels: tuple[int, ...] = ()


class Unimodal(BuiltIn):
    """Along `dim` the function turns once at most. The fit finds where, and whether at a peak or in a valley.

    If the input interacts with a category, each level may turn at a place of its own.

    Args:
        dim: The input.
        turn: `"peak"` or `"valley"`, if you know which.
    """

    passes_links = True

    def __init__(self, dim: int | str, *, turn: str = "auto") -> None:
        if not isinstance(turn, str) or turn not in SIGNS:
            raise ConstraintError(f'Unimodal takes turn="peak", "valley" or "auto", not {turn!r}.')
        self.dims, self.turn = as_dims(self, [dim]), None if turn == "auto" else str(turn)

    @property
    def by_order(self) -> bool:
        return True

    @property
    def bends(self) -> bool:
        return True

    @property
    def signs(self) -> tuple[int, ...]:
        return SIGNS[self.turn or "auto"]

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        # Each place of the turn has rows of its own, and the row system is told which.
        return ()

    def rows_at(self, axis: Axis, turn: Turn) -> Rows:
        """A spline turns no more often than its control polygon."""
        cells = torch.arange(len(axis) - 1, device=axis.knots.device)
        steps = turn.sign * (turn.cell - cells).sign()[:, None] * differences(axis.knots) @ axis.polygon[1]
        return Rows(steps[cells != turn.cell], lower=0.0, dim=self.dims[0])

    def rows_by_level(self, basis: HatBasis, category: int, turn: Turn) -> Rows:
        """For an input whose only block holds `category` too, along every line of its control points."""
        dim, block = self.dims[0], basis.block_of(self.dims[0])
        parts = []
        for level, cell in enumerate(turn.levels):
            factors = {other: basis.axes[other].polygon[1] for other in basis.blocks[block]}
            factors[category] = factors[category][level, None]
            factors[dim] = self.rows_at(basis.axes[dim], Turn(turn.sign, cell)).matrix
            parts.append(functools.reduce(torch.kron, (factor.contiguous() for factor in factors.values())))
        before = basis.offsets[block]
        return Rows(
            torch.nn.functional.pad(torch.cat(parts), (before, basis.size - before - basis.sizes[block])), lower=0.0
        )


class Periodic(BuiltIn):
    """The input wraps round: the function repeats after one period, and so does its slope if the input is cubic.

    Args:
        dim: The input.
        period: In the input's units; for a date, in days. By default it is the width of the `domain` that you gave.
            With neither the constraint is refused, since the range of the data is seldom the period.
    """

    passes_links = True

    def __init__(self, dim: int | str, period: float | None = None) -> None:
        self.dims, period = as_dims(self, [dim]), plain(period)
        if period is not None and (type(period) not in (int, float) or not 0 < period < math.inf):
            raise ConstraintError(
                f"Periodic takes one input and a positive number as its period, not {period!r}. For a date, count days."
            )
        self.period = None if period is None else float(period)

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        if (axis := basis.axes.get(self.dims[0])) is None:
            return ()
        ends = axis.knots[[0, -1]]
        # The only parabola whose slopes join is flat, and a search could never leave it.
        both = [axis.features(ends), *[axis.derivatives(ends, 1) * ends.diff()] * (axis.curved and len(axis) > 3)]
        return [Rows(torch.cat([pair.diff(dim=0) for pair in both]), lower=0.0, upper=0.0, dim=self.dims[0])]


Periods = Mapping[int, tuple[float, float]]  # where one period starts and ends, for each input that wraps round


def wrapped(X: Tensor, periods: Periods) -> Tensor:
    """`... x D` points, with each periodic input moved into its period. A value that is there already stays exact."""
    if not periods:
        return X
    parts = list(X.unbind(-1))
    for dim, (low, high) in periods.items():
        x = parts[dim]
        moved = (x - (high - low) * ((x.detach() - low) / (high - low)).floor()).clamp(low, high)
        parts[dim] = moved.where(((x < low) | (x > high)) & x.isfinite(), x)
    return torch.stack(parts, -1)


class Codes(list):
    """A point that the model's encoder has read, with codes in place of any levels. It must not be read again."""


class Face(dict):
    """Likewise, for a point that leaves some inputs out. Its keys are the numbers of the others."""


class Through(BuiltIn):
    """`f(x) = y`, exactly. A domain that is not given grows to hold `x`.

    Args:
        x: A value for each input, in order or as `{column: value}`; with one input, a number will do. Inputs that
            the dictionary leaves out may have any value: `{0: 0.0}` or `{"t": 0.0}` pins a whole face.
        y: The expected response there.
    """

    passes_links = has_units = True

    def __init__(self, x: Any, y: float) -> None:
        self.x: Any = _as_point(x)
        if not isinstance(y := plain(y), int | float) or not math.isfinite(y):
            raise ConstraintError(f"Through takes one finite y, not {y!r}. Give a Through for each point.")
        self.y = float(y)

    def at(self, x: Any, y: float | None = None) -> Self:
        """For the same point, or value, on another scale."""
        return type(self)(x, self.y if y is None else y)

    def in_units(self, shift: float, scale: float) -> Self:
        return self.at(self.x, (self.y - shift) / scale)

    def in_order(self, names: Sequence[str]) -> list[Any]:
        """The values of `x` for Ax's parameters, which have these `names`."""
        if not isinstance(self.x, dict):
            return self.x
        if set(self.x) != set(names):
            raise ConstraintError(f"{self} must name each column once: {list(names)}. Through Ax, no face is pinned.")
        return [self.x[name] for name in names]

    def required_dims(self) -> Sequence[int]:
        return list(self.by_number()) if isinstance(self.x, Face) else ()

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        point = self.by_number()
        if point.keys() >= set(basis.active_dims):
            whole = [point.get(dim, 0.0) for dim in range(max(point) + 1)]
            return [Rows(basis([whole]), lower=self.y, upper=self.y)]
        if len(basis.blocks) > 1 or basis.gridless:
            raise ConstraintError(f"{self} pins a face, on which a sum of blocks cannot vary. Use one grid.")
        factors = [
            axis.features(axis.knots.new_tensor([point[dim]])) if dim in point else axis.features(axis.knots)
            for dim, axis in basis.axes.items()
        ]
        return [Rows(functools.reduce(torch.kron, factors), lower=self.y, upper=self.y)]

    def by_number(self) -> dict[int, float]:
        """The values of `x`, where the inputs have no names."""
        point = self.x if isinstance(self.x, dict) else dict(enumerate(self.x))
        if not point or not all(str(key).isdecimal() and isinstance(x, int | float) for key, x in point.items()):
            raise ConstraintError(f"{self} must give numbers, for inputs that are numbered from 0.")
        return {int(key): float(x) for key, x in sorted(point.items(), key=lambda item: int(item[0]))}


def _as_point(x: Any) -> list[Any] | dict[str, Any]:
    if isinstance(x, Codes | Face):
        return x
    if isinstance(x, Mapping) or (hasattr(x, "keys") and all(isinstance(key, str) for key in x.keys())):  # noqa: SIM118
        return {str(name): _as_value(x[name]) for name in x.keys()}  # noqa: SIM118 - a Series iterates over values
    listed = x if isinstance(x, list | tuple) else x.detach().cpu() if isinstance(x, Tensor) else np.asarray(x)
    values = listed if isinstance(listed, list | tuple) else list(listed.reshape(-1))
    return [_as_value(value) for value in values]


def _as_value(value: Any) -> Any:
    if np.ndim(value):
        raise ConstraintError(f"Through takes one point, with one value for each input, not {value!r} among them.")
    return value if isinstance(value, np.datetime64 | np.timedelta64) else plain(value)
