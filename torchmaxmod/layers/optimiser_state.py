"""Handing an optimiser a parameter on a finer basis."""

import functools

import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.errors import InputError

# What torch's optimisers call their averages of gradients, and of squared gradients.
GRADIENTS = ("exp_avg", "exp_inf", "grad_avg", "momentum_buffer")
SQUARES = ("exp_avg_sq", "max_exp_avg_sq", "square_avg", "sum")


def replace_parameter(optimizer: torch.optim.Optimizer, old: Tensor, new: Tensor, coarse: Layout, fine: Layout) -> None:
    """Put `new`, on `fine`, in the place of `old`, on `coarse`, and carry its running averages over."""
    places = [(g["params"], i) for g in optimizer.param_groups for i, p in enumerate(g["params"]) if p is old]
    if not places:
        raise InputError("That optimizer does not train this layer. Pass the one that does, or None.")
    for parameters, index in places:
        parameters[index] = new
    if isinstance(optimizer, torch.optim.LBFGS):  # its history spans all parameters at once
        optimizer.state.clear()
        optimizer._numel_cache = None  # noqa: SLF001 - torch has no public way to reset it
    state = optimizer.state.pop(old, {})
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor) and value.ndim}
    if state and all(value.shape == old.shape for value in tensors.values()):  # factored state starts afresh
        carried = {name: _carry(name, value.double(), coarse, fine).to(value) for name, value in tensors.items()}
        optimizer.state[new] = {**state, **carried}


def _carry(name: str, value: Tensor, coarse: Layout, fine: Layout) -> Tensor:
    if name not in GRADIENTS + SQUARES:
        return functions.transfer(coarse, value, fine)
    # A gradient shrinks with the mass of its hat. Averages that did not would hold Adam back for thousands of steps.
    density = (value.sqrt() if name in SQUARES else value) / _masses(coarse, value)
    carried = functions.transfer(coarse, density, fine)
    if name in (*SQUARES, "exp_inf"):  # a new block has none yet, and a zero would make its first step huge
        carried = carried.where(carried != 0, density.mean())
    return (carried * _masses(fine, value)) ** (2 if name in SQUARES else 1)


def _masses(layout: Layout, like: Tensor) -> Tensor:
    blocks = ([Axis(layout.knots[dim]).masses for dim in block] for block in layout.blocks)
    masses = [functools.reduce(torch.kron, factors, like.new_ones(1)) for factors in blocks]
    return torch.cat([*masses, *(like.new_ones(block.size) for block in layout.gridless)])
