"""The part of a problem that a state dict holds: the domain and the scale of y."""

import dataclasses
from collections.abc import MutableMapping
from typing import Any

from torchmaxmod.errors import InputError
from torchmaxmod.problem.problem import Problem

KEYS = ("domain", "_loc", "_scale")


def write_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str) -> None:
    """Store the domain and the scale."""
    values = (problem.domain, *problem.domain.new_tensor([problem.loc, problem.scale]))
    state.update({prefix + key: value.clone() for key, value in zip(KEYS, values, strict=True)})


def read_scales(problem: Problem, state: MutableMapping[str, Any], prefix: str, missing: list[str]) -> Problem:
    """`problem` with what `write_scales` stored, which is taken out of `state`."""
    missing += [prefix + key for key in KEYS if prefix + key not in state]
    own = (problem.domain, problem.loc, problem.scale)
    domain, loc, scale = (state.pop(prefix + key, value) for key, value in zip(KEYS, own, strict=True))
    if domain.shape != problem.domain.shape:
        raise InputError(f"The state has {domain.shape[-1]} inputs, and this model {problem.domain.shape[1]}.")
    loaded = dataclasses.replace(problem, domain=domain.to(problem.domain).clone(), loc=float(loc), scale=float(scale))
    return loaded.with_rows(problem.rows)
