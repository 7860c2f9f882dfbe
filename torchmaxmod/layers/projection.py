"""The nearest feasible coefficients, by a differentiable QP, for any constraints."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.constraints.system import TIGHT, InequalitySystem
from torchmaxmod.errors import SolverError, UnsupportedError
from torchmaxmod.gp.mode import find_mode
from torchmaxmod.gp.turns import turned
from torchmaxmod.qp.solve import solve


@dataclass(frozen=True)
class _Sphere:
    """`N(mean, I)`, whose constrained mode is the nearest feasible point."""

    mean: Tensor

    @property
    def width(self) -> int:
        return self.mean.shape[-1]

    def root(self, white: Tensor) -> Tensor:
        return white

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return rows


class _FirstOrder(torch.autograd.Function):
    """Marks a gradient that has no derivative, which would otherwise pass for zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise UnsupportedError(
            "A layer that takes the QP has no second derivative in its weight. Those in its inputs work, and so "
            "do all on the routes in closed form."
        )


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, system: InequalitySystem, solver: str, hint: Tensor | None) -> Tensor:
        mode = find_mode(_Sphere(raw.detach()), system, solver, hint)
        equalities = system.equalities()
        tight = [
            key for key in system.violated(mode.coefficients, 4 * raw.shape[1], TIGHT) if not system.is_equality(key[0])
        ]
        matrix, bound = system.write(equalities + tight)
        ctx.equalities, ctx.solver = len(equalities), solver
        ctx.save_for_backward(raw, matrix, mode.coefficients @ matrix.mT - bound < 2 * TIGHT * system.tolerance)
        return mode.coefficients

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        # The nearest gradient whose descent breaks no tight row. Where it presses on all of them,
        # this is the derivative of the projection; elsewhere it lets the parameter leave the boundary.
        raw, matrix, binding = ctx.saved_tensors
        steered = _Projection.steer(ctx, matrix, binding, grad.detach())
        return _FirstOrder.apply(steered, raw, grad) if torch.is_grad_enabled() else steered, None, None, None

    @staticmethod
    def steer(ctx: Any, matrix: Tensor, binding: Tensor, grad: Tensor) -> Tensor:
        size = grad.abs().amax(1, keepdim=True)
        if not len(matrix) or not size.isfinite().all():  # a loss scaler looks for its own overflow
            return grad
        rows, unit = matrix * binding[..., None], grad / size.clamp_min(1e-300)
        solution = solve(rows, (rows @ unit[..., None])[..., 0], ctx.equalities, ctx.solver, slack=1e-9)
        if solution.status != "solved":
            raise SolverError("The layer's backward QP failed. Keep the knots of each input further apart.")
        return (unit - solution.z) * size


@contextlib.contextmanager
def refusing_transforms() -> Iterator[None]:
    """Explain the errors that `torch.func` gives where values are read. It has no public way to tell that it is on."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error) for word in ("vmap", "functorch", "Batching rule")):
            raise
        raise UnsupportedError(
            "This layer takes a QP, which torch.func cannot transform. Use freeze(), or shapes that have a closed form."
        ) from error


def by_projection(raw: Tensor, system: InequalitySystem, solver: str, hint: Tensor | None) -> Tensor:
    """The nearest feasible coefficients, for any constraints; `hint` is an earlier answer."""
    if not system.turns:
        return _Projection.apply(raw, system, solver, hint)
    outputs = raw.split(1)  # each turns at a place of its own
    return torch.cat(
        [_Projection.apply(own, turned(_Sphere(own.detach()), system, solver), solver, None) for own in outputs]
    )
