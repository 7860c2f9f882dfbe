"""The part of a problem that a state dict holds: the domain, the scale of y and the family."""

import dataclasses
from collections.abc import MutableMapping
from typing import Any

import torch

from torchmaxmod.errors import InputError
from torchmaxmod.families import FAMILIES
from torchmaxmod.problem.problem import Problem

KEYS = ("domain", "_loc", "_scale")


def write_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str) -> None:
    """Store the domain, the scale and the family."""
    values = (problem.domain, *problem.domain.new_tensor([problem.loc, problem.scale]))
    state.update({prefix + key: value.clone() for key, value in zip(KEYS, values, strict=True)})
    state[prefix + "_family"] = problem.domain.new_tensor(list(FAMILIES).index(problem.family.name), dtype=torch.long)
    state[prefix + "_noise_unit"] = problem.domain.new_tensor(problem.noise_unit)


def read_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str, missing: list[str]) -> Problem:
    """`problem` with what `write_scales` stored, which is taken out of `state`."""
    missing += [prefix + key for key in KEYS if prefix + key not in state]
    own = (problem.domain, problem.loc, problem.scale)
    domain, loc, scale = (state.pop(prefix + key, value) for key, value in zip(KEYS, own, strict=True))
    if domain.shape != problem.domain.shape:
        raise InputError(f"The state has {domain.shape[-1]} inputs, and this model {problem.domain.shape[1]}.")
    index = state.pop(prefix + "_family", 0)  # not in format 1
    family = list(FAMILIES.values())[int(index)] if prefix + "_scale" not in missing else problem.family
    if family != problem.family:
        if not problem.chooses_family:
            raise InputError(
                f'The state is of family="{family.name}", and this model of "{problem.family.name}". Build it to match.'
            )
        problem = problem.with_family(family)
    unit = float(state.pop(prefix + "_noise_unit", 1.0))  # nor is this
    loaded = dataclasses.replace(
        problem, noise_unit=unit, domain=domain.to(problem.domain).clone(), loc=float(loc), scale=float(scale)
    )
    return loaded.with_rows(problem.rows)
