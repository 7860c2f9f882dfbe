"""A model that keeps its MAP and its draws for as long as what they come from stays the same."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmaxmod._cache import Cache
from torchmaxmod._inputs import as_amounts, as_count, check_choice, plain
from torchmaxmod._types import Numbers, Table
from torchmaxmod.errors import ExtrapolationWarning, InputError, MaxModWarning, SamplingWarning, ShapeWarning
from torchmaxmod.families import check_sizes
from torchmaxmod.families.base import Family
from torchmaxmod.families.normal import Normal
from torchmaxmod.inference.contradiction import contradiction
from torchmaxmod.inference.leave_one_out import LeaveOneOut, leave_one_out
from torchmaxmod.inference.paths import Paths
from torchmaxmod.inference.solution import Solution, solve
from torchmaxmod.maxmod.family_choice import suits_logarithm
from torchmaxmod.models.hat_gp import HatGP
from torchmaxmod.sampling.draws import Draws
from torchmaxmod.sampling.sampler import METHODS, Sampler

EXTRAPOLATIONS = ("trend", "flat", "linear", "raise")
KEPT_DRAWS = 4  # sets, each of its own count and seed


class Query(NamedTuple):
    """Checked points, what is kept for the model's present state, and whether all are ordinary as in `Paths`."""

    X: Tensor
    kept: dict[Any, Any]
    is_ordinary: bool

    def suited(self, paths: Paths) -> Paths:
        return paths.ordinary if self.is_ordinary else paths


class SolvedGP(HatGP):
    """What `ConstrainedGP`, the adapters and the plots get their values from."""

    solver: str

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._cache = Cache()

    @property
    def extrapolation(self) -> str:
        """What the function does past the domain. It can be assigned.

        A constraint of your own says nothing of the points there, so `"trend"` could break it, and means `"flat"`.
        """
        if self._extrapolation == "trend" and (self.state.predates_trends or self.problem.has_own_constraints):
            return "flat"
        return self._extrapolation

    @extrapolation.setter
    def extrapolation(self, choice: str) -> None:
        check_choice(choice, "extrapolation", EXTRAPOLATIONS)
        self._extrapolation, self.state = choice, dataclasses.replace(self.state, predates_trends=False)

    def points(self, X: Table) -> Tensor:
        """Query points as numbers, refused if they lie where the model may not answer."""
        X = self.problem.columns.points(X, self.domain.device)
        if self.extrapolation == "raise":
            box = self.domain.to(X.dtype)
            outside = ((box[0] > X) | (box[1] < X)).nonzero()
            if len(outside):
                *row, dim = outside[0].tolist()
                raise InputError(
                    f"X{row} is outside the domain: input {dim} must lie in [{box[0, dim]:g}, {box[1, dim]:g}]. "
                    'Pass a wider domain, or extrapolation="trend".'
                )
        return X

    def prepared(self, X: Table) -> Query:
        """All checks of some points and of the state, for one wait on the device."""
        points, choice = self.problem.columns.points(X, self.domain.device, checked=False), self.extrapolation
        plain = points.detach()
        is_outside = (plain < self.domain[0]) | (plain > self.domain[1])
        flags = [~plain.isfinite().all(), is_outside.any()]
        if choice == "flat":
            flags.append((far := self.problem.is_far_outside(plain)).any())
        kept, (has_gaps, has_passed, *is_far) = self._cache.entries_and(self._sources(), flags)
        if has_gaps or (has_passed and choice == "raise"):
            points = self.points(X)
        if any(is_far):
            *row, dim = far.nonzero()[0].tolist()
            columns, (low, high) = self.problem.columns, self.domain[:, dim].tolist()
            label, text = columns.labels()[dim], columns.type_of(dim).text
            value, key = text(float(points.detach()[(*row, dim)])), label if columns.names else dim
            other = "" if self.problem.has_own_constraints else ", or set model.extrapolation = 'trend'"
            message = (
                f"{label} is {value} in a row of X, but the domain runs from {text(low)} to {text(high)}. Past it the "
                "model gives the value at the edge, with a band that is too narrow. Fit with "
                f"domain={{{key!r}: (low, high)}} to cover such rows{other}."
            )
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)
        return Query(points, kept, not (has_gaps or has_passed))

    def solution(self, kept: dict[Any, Any] | None = None) -> Solution:
        """The posterior and its mode, without gradients; `kept` saves checking the state again."""
        kept = self._kept() if kept is None else kept
        if "solution" not in kept:
            with torch.inference_mode(False), torch.no_grad():  # later calls may want gradients in X
                kept["solution"] = solve(self.problem, self.basis, self.hyperparameters, self.solver)
                message = contradiction(kept["solution"])
            if message:
                warnings.warn(message, ShapeWarning, stacklevel=3)
        return kept["solution"]

    def keep(self, solution: Solution) -> None:
        """Take a solution that a fit has already found for the present state."""
        (kept := self._kept()).clear()
        kept["solution"] = solution

    def paths(self, kept: dict[Any, Any] | None = None) -> Paths:
        """The map from the MAP's coefficients to values. `Draws.paths` gives that for draws."""
        kept = self._kept() if kept is None else kept
        if (key := ("paths", self.extrapolation)) not in kept:  # They hold the tails, once those are worked out.
            with torch.inference_mode(False):
                kept[key] = Paths.of(self.solution(kept), self.extrapolation)
        return kept[key]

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

    def draws(self, count: int, seed: int, kept: dict[Any, Any] | None = None, method: str = "auto") -> Draws:
        """Draws of the coefficients, on a basis of their own."""
        check_choice(method, "method", METHODS)
        key = (as_count(count, "num_samples"), as_count(seed, "seed", 0), method)
        self._require_knots()
        kept = self._kept() if kept is None else kept
        if (draws := kept.get("draws", {}).get(key)) is None:
            with torch.inference_mode(False):
                draws = kept.setdefault("sampler", Sampler(self.solution(kept), self.solver)).sample(*key)
            # A new dictionary, so that no other thread sees one change as it reads.
            kept["draws"], found = (
                dict([*list(kept.get("draws", {}).items())[1 - KEPT_DRAWS :], (key, draws)]),
                draws.diagnostics,
            )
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
            return self.solution().outcome(self.paths().filled(X), size, share)
        if not family.is_additive:
            sized = f", with {family.size_name}=" * (family.size_name is not None)
            raise InputError(f'family="{family.name}" has a variance of its own. Pass observation_noise=True{sized}.')
        variance = as_amounts(observation_noise, "observation_noise", X)
        if family.link_name == "identity":
            return Normal(variance)
        return family(family.link_variance(variance, self.paths()(self.solution().mode.coefficients, X)))

    def left_out(self, levels: list[float], most: int | None = None) -> LeaveOneOut:
        """The leave-one-out predictions of all rows; or, if there are more than `most`, of about so many."""
        weights = self.hyperparameters.sample_weights(self.problem)
        ends = self.domain.new_tensor(levels)
        return leave_one_out(self.solution(), weights, ends, self.solver, self.extrapolation, most)

    def suits_logarithm(self) -> bool:
        """Whether `family="auto"` would take the logarithm, if the family has been left at its default."""
        kept, problem = self._kept(), self.problem
        if "logarithm" not in kept and not (problem.chooses_family or problem.stated_link):
            with torch.inference_mode(False):
                kept["logarithm"] = suits_logarithm(problem.map(Tensor.detach), self.hyperparameters)
        return kept.get("logarithm", False)

    def _require_knots(self) -> None:
        if not self.state.has_knots:
            message = "The model has no knots yet, so it is a constant. Call fit_maxmod(model), or pass basis=."
            warnings.warn(message, MaxModWarning, stacklevel=3)

    def _kept(self) -> dict[Any, Any]:
        return self._cache.entries(self._sources())

    def _sources(self) -> list[Any]:
        problem = self.problem
        sources = [
            *vars(problem.rows).values(),
            problem.domain,
            problem.loc,
            problem.scale,
            problem.family,
            problem.link,
            problem.parameters,
            problem.noise,
            problem.columns,
            self.basis,
            self.solver,
        ]
        modules: list[Any] = [self]
        for module in modules:  # it grows as it is walked; this runs at every call, and `parameters()` is slow
            held = vars(module)
            modules += [child for child in held["_modules"].values() if child is not None]
            sources += [*held["_parameters"].values(), *held["_buffers"].values(), held.get("nu"), held.get("noise")]
        return [*sources, repr(problem.constraints), *modules[1:]]
