"""What the modules that solve in float64 have in common."""

from collections.abc import Callable

import torch
from torch import Tensor


def device_only(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Of a function that `Module.to` applies, keep the move and drop any rounding."""

    def move(tensor: Tensor) -> Tensor:
        moved = fn(tensor)
        return moved if moved.dtype == tensor.dtype or moved.dtype == torch.float64 else tensor.to(moved.device)

    return move


def clip(values: Tensor, lower: float, upper: float) -> Tensor:
    """Remove the rounding by which values pass their bounds, leaving gradients as they are."""
    return values + (values.clamp(lower, upper) - values).detach()
