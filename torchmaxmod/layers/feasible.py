"""Maps from free parameters onto the feasible coefficients, which leave feasible ones as they are.

Outside the feasible set such a map is flat in some directions, and a parameter that strayed there would
never come back. So each backward pass also lets through the part of the gradient that leads inwards.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import Bounded, Decreasing, Increasing, value_limits
from torchmaxmod.constraints.system import TIGHT, RowSystem
from torchmaxmod.errors import SolverError
from torchmaxmod.inference.mode import find_mode
from torchmaxmod.qp.solve import solve


def has_closed_form(constraints: Constraints) -> bool:
    """Whether `by_construction` can enforce all of `constraints`."""
    return all(type(c) is Bounded or (type(c) in (Increasing, Decreasing) and not vars(c)["on"]) for c in constraints)


def by_construction(raw: Tensor, layout: Layout, constraints: Constraints) -> Tensor:
    """Monotone and bounded coefficients, `outputs x size`, from running maxima and minima."""
    if not constraints:
        return raw
    rising, falling = ([c for c in constraints if isinstance(c, kind)] for kind in (Increasing, Decreasing))
    parts = []
    for block, grid in zip(layout.blocks, layout.grids(raw), strict=True):
        # A running extreme along one axis keeps the order along the others, and so does a mean of two.
        axes = [axis for axis, dim in enumerate(block, 1) if any(c.covers(dim) for c in rising + falling)]
        down = [axis for axis in axes if any(c.covers(block[axis - 1]) for c in falling)]
        if axes:
            grid = grid.flip(down) if down else grid
            both = torch.cat([grid, -grid.flip(axes)])
            for axis in axes:
                both = both.cummax(axis).values
            above, below = both.chunk(2)
            grid = (above - below.flip(axes)) / 2
            grid = grid.flip(down) if down else grid
        parts.append(grid.flatten(1))
    return _Release.apply(raw, _within_limits(parts, *value_limits(constraints)))


def _within_limits(parts: list[Tensor], lower: float, upper: float) -> Tensor:
    if len(parts) == 1:
        return parts[0].clamp(lower, upper)
    if lower == -math.inf and upper == math.inf:
        return torch.cat(parts, 1)
    # Clipping would tie the blocks together; shrinking and shifting the sum does not.
    low, high = (torch.stack([extreme(part, 1) for part in parts]).sum(0)[:, None] for extreme in (torch.amin, torch.amax))
    middle, span, room = (low + high) / 2, high - low, upper - lower
    factor = room / span.clamp_min(room + 1e-30) if math.isfinite(room) else torch.ones_like(span)
    half = factor * span / 2
    shift = torch.minimum(torch.maximum(middle, lower + half), upper - half) - factor * middle
    return torch.cat([factor * parts[0] + shift, *(factor * part for part in parts[1:])], 1)


class _Release(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, feasible: Tensor) -> Tensor:
        ctx.save_for_backward(raw - feasible)
        return feasible.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad * (grad * ctx.saved_tensors[0] > 0), grad


@dataclass(frozen=True)
class _Sphere:
    """`N(mean, I)`, whose constrained mode is the nearest feasible point."""

    mean: Tensor

    def root(self, white: Tensor) -> Tensor:
        return white

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return rows


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, system: RowSystem, solver: str, hint: Tensor | None) -> Tensor:
        mode = find_mode(_Sphere(raw.detach().double()), system, solver, hint)
        equalities = system.equalities()
        tight = [key for key in system.violated(mode.coefficients, 4 * raw.shape[1], TIGHT) if not system.is_equality(key[0])]
        matrix, bound = system.write(equalities + tight)
        ctx.equalities, ctx.solver = len(equalities), solver
        ctx.save_for_backward(matrix, mode.coefficients @ matrix.mT - bound < 2 * TIGHT * system.tolerance)
        return mode.coefficients.to(raw.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        # The nearest gradient whose descent breaks no tight row. Where it presses on all of them,
        # this is the derivative of the projection.
        matrix, binding = ctx.saved_tensors
        size = grad.double().abs().amax(1, keepdim=True)
        if not len(matrix) or not size.isfinite().all():  # a loss scaler looks for its own overflow
            return grad, None, None, None
        rows, unit = matrix * binding[..., None], grad.double() / size.clamp_min(1e-300)
        solution = solve(rows, (rows @ unit[..., None])[..., 0], ctx.equalities, ctx.solver, slack=1e-9)
        if solution.status != "solved":
            raise SolverError("The layer's backward QP failed. Keep the knots of each input further apart.")
        return ((unit - solution.z) * size).to(grad.dtype), None, None, None


def by_projection(raw: Tensor, system: RowSystem, solver: str, hint: Tensor | None) -> Tensor:
    """The nearest feasible coefficients, for any constraints; `hint` is an earlier answer."""
    return _Projection.apply(raw, system, solver, hint)
