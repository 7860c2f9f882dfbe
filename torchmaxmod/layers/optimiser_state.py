"""Handing an optimiser a parameter on a finer basis."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.errors import InputError

# What torch's optimisers call their averages of gradients and of squares, and all that must stay positive.
GRADIENTS = ("exp_avg", "exp_inf", "grad_avg", "momentum_buffer", "exp_avg_sq", "max_exp_avg_sq", "square_avg", "sum")
SQUARES = ("exp_avg_sq", "max_exp_avg_sq", "square_avg", "sum", "acc_delta")
SIZES = (*SQUARES, "exp_inf", "step_size")


def check_trains(optimizer: torch.optim.Optimizer, parameter: Tensor) -> None:
    if not any(own is parameter for group in optimizer.param_groups for own in group["params"]):
        raise InputError("That optimizer does not train this layer. Pass the one that does, or None.")


def replace_parameter(
    optimizer: torch.optim.Optimizer, old: Tensor, new: Tensor, carry: Callable[[Tensor, bool], Tensor]
) -> None:
    """Put `new` in the place of `old`, and `carry` its running averages over, as `Form.carried` does."""
    for group in optimizer.param_groups:
        group["params"][:] = [new if own is old else own for own in group["params"]]
    if isinstance(optimizer, torch.optim.LBFGS):  # its history spans all parameters at once
        optimizer.state.clear()
        optimizer._numel_cache = None  # noqa: SLF001 - torch has no public way to reset it
    state = optimizer.state.pop(old, {})
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor) and value.ndim}
    if state and all(value.shape == old.shape for value in tensors.values()):  # factored state starts afresh
        optimizer.state[new] = state | {name: _carried(name, value, carry) for name, value in tensors.items()}


def _carried(name: str, value: Tensor, carry: Callable[[Tensor, bool], Tensor]) -> Tensor:
    sizes = value.cpu().double().sqrt() if name in SQUARES else value.cpu().double()
    carried = carry(sizes, name in GRADIENTS)
    if name in SIZES and (sizes > 0).any():
        # Near zero a size would make the next step huge. A spline can dip below its values, and a new block has none.
        carried = carried.maximum(carry(sizes[sizes > 0].min().expand_as(sizes), name in GRADIENTS).abs())
        carried = carried.where(carried != 0, carried.sum() / carried.count_nonzero().clamp_min(1))
    return (carried.square() if name in SQUARES else carried).to(value)
