"""The part of a problem that a state dict holds: the domain, the scale of y, the family and the noise's shape."""

import dataclasses
from collections.abc import MutableMapping
from typing import Any

import torch

from torchmaxmod.constraints.checks import check_periods
from torchmaxmod.errors import InputError
from torchmaxmod.families import FAMILIES
from torchmaxmod.families.links import NAMES
from torchmaxmod.problem.noise import read_noise, write_noise
from torchmaxmod.problem.problem import Problem

KEYS = ("domain", "_loc", "_scale")


def write_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str) -> None:
    """Store the domain, the scale and the family."""
    values = (problem.domain, *problem.domain.new_tensor([problem.loc, problem.scale]))
    state.update({prefix + key: value.clone() for key, value in zip(KEYS, values, strict=True)})
    state[prefix + "_family"] = problem.domain.new_tensor(list(FAMILIES).index(problem.family.name), dtype=torch.long)
    state[prefix + "_link"] = problem.domain.new_tensor(NAMES.index(problem.link.name), dtype=torch.long)
    state[prefix + "_family_parameters"] = problem.domain.new_tensor(problem.parameters)
    write_noise(problem.noise, state, prefix, problem.domain)
    problem.dependence.write(state, prefix, problem.domain)
    state[prefix + "_noise_unit"] = problem.domain.new_tensor(problem.noise_unit)


def read_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str, missing: list[str]) -> Problem:
    """`problem` with what `write_scales` stored, which is taken out of `state`."""
    missing += [prefix + key for key in KEYS if prefix + key not in state]
    problem = dataclasses.replace(problem, dependence=problem.dependence.read(state, prefix))
    own = (problem.domain, problem.loc, problem.scale)
    domain, loc, scale = (state.pop(prefix + key, value) for key, value in zip(KEYS, own, strict=True))
    if domain.shape != problem.domain.shape:
        raise InputError(f"The state has {domain.shape[-1]} inputs, and this model {problem.domain.shape[1]}.")
    if problem.columns.periods:
        check_periods(problem.constraints, problem.domain, domain)
    index = state.pop(prefix + "_family", 0)  # not in format 1
    family = list(FAMILIES.values())[int(index)] if prefix + "_scale" not in missing else problem.family
    link = problem.link.name if prefix + "_scale" in missing else family.link_name
    link = NAMES[int(state.pop(prefix + "_link", NAMES.index(link)))]  # not in formats 1 to 5
    if family != problem.family and not problem.chooses_family:
        raise InputError(
            f'The state is of family="{family.name}", and this model of "{problem.family.name}". Build it to match.'
        )
    if link != problem.link.name and (problem.stated_link or not problem.chooses_family):
        raise InputError(f'The state is of link="{link}", and this model of "{problem.link.name}". Build it to match.')
    if (family, link) != (problem.family, problem.link.name):
        problem = problem.with_family(family, link)
    if (parameters := state.pop(prefix + "_family_parameters", None)) is not None:
        problem = dataclasses.replace(problem, parameters=tuple(parameters.tolist()))
    if prefix + "_scale" not in missing:
        problem = dataclasses.replace(problem, noise=read_noise(problem.noise.choice, state, prefix, problem.domain))
    unit = float(state.pop(prefix + "_noise_unit", 1.0))  # not in format 1
    loaded = dataclasses.replace(
        problem, noise_unit=unit, domain=domain.to(problem.domain).clone(), loc=float(loc), scale=float(scale)
    )
    return loaded.with_rows(problem.rows)
