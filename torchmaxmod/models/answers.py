"""What a model works out from one state, and keeps for as long as that state stays the same."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.arguments import as_amounts, as_count, check_choice, plain
from torchmaxmod.common.types import Numbers
from torchmaxmod.errors import InputError, SamplingWarning, ShapeWarning
from torchmaxmod.families import check_sizes
from torchmaxmod.families.base import Family
from torchmaxmod.families.normal import Normal
from torchmaxmod.gp.contradiction import contradiction
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.leave_one_out import LeaveOneOut, leave_one_out
from torchmaxmod.gp.solution import Solution, solve
from torchmaxmod.models.state import State
from torchmaxmod.paths.paths import Paths
from torchmaxmod.sampling.averaged import Averaging
from torchmaxmod.sampling.draws import Draws
from torchmaxmod.sampling.sampler import METHODS, Sampler

GROWN = 1.25  # With so many times the rows, the doubt of the hyperparameters has shrunk by a tenth.
KEPT_DRAWS = 4  # sets, each of its own count and seed


class Answers:
    """The MAP and the draws of one state, without gradients.

    Attributes:
        extrapolation: The model's present choice. It changes neither the MAP's coefficients nor those of the draws.
        kept: What adapters have worked out from these answers.
    """

    def __init__(self, state: State, modules: Hyperparameters, solver: str, extrapolation: str) -> None:
        self.state, self.problem, self._modules, self.solver = state, state.problem, modules, solver
        self.extrapolation, self.kept = extrapolation, dict[str, Any]()
        self._plan: Averaging | None = None
        self._paths, self._draws = dict[str, Paths](), dict[tuple[int, int, str], Draws]()

    @cached_property
    def solution(self) -> Solution:
        """The posterior and its mode. A fit that has already found them assigns them."""
        with torch.inference_mode(False), torch.no_grad():  # Later calls may want gradients in X.
            solution = solve(self.problem, self.state.basis, self._modules, self.solver)
            message = contradiction(solution)
        if message:
            self.solution = solution  # It is kept even if the warning is turned into an error.
            warnings.warn(message, ShapeWarning, stacklevel=4)
        return solution

    def paths(self) -> Paths:
        """The map from the MAP's coefficients to values. `Draws.paths` gives that for draws."""
        if (choice := self.extrapolation) not in self._paths:  # They hold the tails, once those are worked out.
            with torch.inference_mode(False):
                self._paths[choice] = Paths.of(self.solution, choice)
        return self._paths[choice]

    def asked_paths(
        self, observation_noise: bool | Numbers, derivative: int | str | None, average: Iterable[int | str]
    ) -> Paths:
        """As `paths`, for the arguments of `posterior`: perhaps of a slope, or of the average over some categories."""
        columns, paths = self.problem.columns, self.paths()
        if isinstance(average, str) or not isinstance(average, Iterable):
            raise InputError(f'average lists columns, as in average=["subject"], not {average!r}.')
        dims = sorted({columns.number(plain(dim), "average") for dim in average})
        for dim in (dim for dim in dims if not columns.types[dim].levels):
            raise InputError(f"average names {columns.labels()[dim]}, which has no levels. List it in categorical=.")
        if dims and observation_noise is not False:
            raise InputError("An average is never observed, so it has no observation_noise. Pass one of the two.")
        levels = tuple((dim, tuple(columns.types[dim].codes[: len(columns.types[dim].levels)])) for dim in dims)
        if derivative is None:
            return dataclasses.replace(paths, average=levels)
        if observation_noise is not False:
            raise InputError("A slope is never observed, so it has no observation_noise. Pass one of the two.")
        if np.ndim(derivative):
            raise InputError(f"derivative takes one input, not {derivative!r}. Ask for one slope at a time.")
        if (number := columns.number(plain(derivative), "derivative")) in columns.categories:
            raise InputError(
                f"derivative names {columns.labels()[number]}, whose levels have no order, and so no slope."
            )
        if number in dims:
            raise InputError(f"derivative and average both name {columns.labels()[number]}. Keep it in one of them.")
        return dataclasses.replace(paths, derivative=number, average=levels)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.solution, self.solver, self._plan)

    def carry_over(self, earlier: "Answers") -> None:
        """From the answers before a few rows were added, keep what the draws took long to learn."""
        plan = earlier._plan if "_sampler" not in vars(earlier) else earlier._sampler.plan  # noqa: SLF001 - its own class
        if plan is not None and earlier.state.basis is self.state.basis and self.problem.count <= GROWN * plan.count:
            self._plan = plan

    def draws(self, count: int, seed: int, method: str = "auto") -> Draws:
        """Draws of the coefficients, on a basis of their own."""
        check_choice(method, "method", METHODS)
        key = (as_count(count, "num_samples"), as_count(seed, "seed", 0), method)
        if (draws := self._draws.get(key)) is None:
            with torch.inference_mode(False):
                draws = self._sampler.sample(*key)
            # A new dictionary, so that no other thread sees one change as it reads.
            self._draws, found = dict([*list(self._draws.items())[1 - KEPT_DRAWS :], (key, draws)]), draws.diagnostics
            if found.poor:
                message = (
                    f"The draws have the shape but mix poorly: {count} are worth {found.effective_size:.0f}, and "
                    f"R-hat is {found.r_hat:.2f}, so intervals may be too narrow. The data may press hard on a "
                    "constraint. Ask for more draws, allow more noise, or use fewer knots."
                )
                warnings.warn(message, SamplingWarning, stacklevel=3)
        return draws

    def outcome(
        self, observation_noise: bool | Numbers, X: Tensor, sizes: Mapping[str, Numbers | None], share: float = 1.0
    ) -> Family | None:
        """The distribution of new observations at `X`, if they are asked for, with the named `sizes`.

        They get that `share` of a learnt noise.
        """
        family, asked = self.problem.family, isinstance(observation_noise, bool | np.bool_)
        check_sizes(family.name, sizes)
        size = next((as_amounts(value, name, X) for name, value in sizes.items() if value is not None), None)
        if asked and not observation_noise:
            if size is not None:
                raise InputError(f"{family.size_name} describes new observations. Pass observation_noise=True with it.")
            return None
        if asked:
            return self.solution.outcome(self.paths().filled(X), size, share)
        if not family.is_additive:
            sized = f", with {family.size_name}=" * (family.size_name is not None)
            raise InputError(f'family="{family.name}" has a variance of its own. Pass observation_noise=True{sized}.')
        variance = as_amounts(observation_noise, "observation_noise", X)
        if family.link_name == "identity":
            return Normal(variance)
        return family(family.link_variance(variance, self.paths()(self.solution.mode.coefficients, X)))

    def left_out(self, levels: list[float], most: int | None = None) -> LeaveOneOut:
        """The leave-one-out predictions of all rows; or, if there are more than `most`, of about so many."""
        weights = self._modules.sample_weights(self.solution.problem)
        ends = self.solution.problem.domain.new_tensor(levels)
        return leave_one_out(
            self.solution, weights, ends, self.solver, self.extrapolation, self._sampler.optimism, most
        )


def sources(model: torch.nn.Module, state: State) -> list[Any]:
    """All that the answers of a `model` in that state depend on."""
    problem = state.problem
    found = [*vars(problem.rows).values(), problem.domain, problem.loc, problem.scale, problem.family, problem.link]
    found += [problem.parameters, problem.noise, problem.dependence, problem.columns, state.basis, model.solver]
    modules: list[Any] = [model]
    for module in modules:  # It grows as it is walked. This runs at every call, and `parameters()` is slow.
        held = vars(module)
        modules += [child for child in held["_modules"].values() if child is not None]
        found += [*held["_parameters"].values(), *held["_buffers"].values(), held.get("nu"), held.get("noise")]
    return [*found, repr(problem.constraints), *modules[1:]]
