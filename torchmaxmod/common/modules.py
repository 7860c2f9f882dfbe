"""What the modules that solve in float64 have in common."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor


def device_only(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Of a function that `Module.to` applies, keep the move and drop any rounding."""

    def move(tensor: Tensor) -> Tensor:
        moved = fn(tensor)
        return moved if moved.dtype == tensor.dtype or moved.dtype == torch.float64 else tensor.to(moved.device)

    return move


def is_differentiated(tensor: Tensor) -> bool:
    """Whether autograd is following `tensor`, backwards or forwards."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or torch.autograd.forward_ad.unpack_dual(
        tensor
    ).tangent is not None


def clip(values: Tensor, lower: float, upper: float) -> Tensor:
    """Remove the rounding by which values pass their bounds, leaving gradients as they are."""
    return values + (values.clamp(lower, upper) - values).detach()


def load_or_keep(module: torch.nn.Module, state: Mapping[str, Any], strict: bool, assign: bool) -> Any:
    """`load_state_dict`, undone if it fails: torch copies what it can before it raises."""
    before = copy.deepcopy(module.state_dict())
    try:
        return torch.nn.Module.load_state_dict(module, state, strict, assign)
    except Exception:
        torch.nn.Module.load_state_dict(module, before)
        raise


@contextlib.contextmanager
def outside_inference_mode() -> Iterator[None]:
    """For making parameters and rows. Tensors made in inference mode could never be trained or changed."""
    has_gradients = torch.is_grad_enabled()  # Leaving inference mode would switch them on.
    with torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
        yield
