"""The derivative of a least-distance solution, through its active rows."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class _ThroughActiveSet(torch.autograd.Function):
    # On the active rows z = Gᵀλ and Gz = h. With P = G⁺G, differentiating both gives
    #     dz = (I - P) dGᵀ λ + G⁺ (dh - dG z).
    # The pseudo-inverse allows dependent rows, and any valid λ then gives the same dz.

    @staticmethod
    def forward(ctx: Any, G: Tensor, h: Tensor, z: Tensor, multipliers: Tensor, active: Tensor) -> Tensor:
        ctx.save_for_backward(G, z, multipliers, active)
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        G, z, multipliers, active = ctx.saved_tensors
        gain = active / G.norm(dim=-1).clamp_min(1e-300)
        unit = G * gain[..., None]
        pull = grad[:, None, :] @ torch.linalg.pinv(unit, rtol=1e-11)
        free = grad[:, None, :] - pull @ unit
        grad_h = pull[:, 0] * gain
        return multipliers[..., None] * free - grad_h[..., None] * z[:, None, :], grad_h, None, None, None


def attach_gradient(G: Tensor, h: Tensor, z: Tensor, multipliers: Tensor, active: Tensor) -> Tensor:
    """The solution `z`, as a differentiable function of `G` and `h`."""
    return _ThroughActiveSet.apply(G, h, z, multipliers, active)
