"""Handing an optimiser a parameter of a new size."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.errors import InputError


def replace_parameter(
    optimizer: torch.optim.Optimizer, old: Tensor, new: Tensor, carry: Callable[[Tensor], Tensor]
) -> None:
    """Put `new` in the place of `old`, and `carry` its running averages over."""
    places = [(g["params"], i) for g in optimizer.param_groups for i, p in enumerate(g["params"]) if p is old]
    if not places:
        raise InputError("That optimizer does not train this layer. Pass the one that does, or None.")
    for parameters, index in places:
        parameters[index] = new
    if isinstance(optimizer, torch.optim.LBFGS):  # its history spans all parameters at once
        optimizer.state.clear()
        optimizer._numel_cache = None
    state = optimizer.state.pop(old, {})
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor) and value.ndim}
    if state and all(value.shape == old.shape for value in tensors.values()):  # factored state starts afresh
        for name, value in tensors.items():
            carried = carry(value)
            # A new block has no second moment yet, and a zero there would make its first step huge.
            state[name] = carried.where(carried != 0, value.mean()) if (value >= 0).all() else carried
        optimizer.state[new] = state
