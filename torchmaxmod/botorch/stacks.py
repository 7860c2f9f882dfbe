"""Several `MaxModGP`s that act as one model: an output each, or a batch each."""

import abc
import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gpytorch
import torch
from botorch.models.model import ModelList
from botorch.models.utils.assorted import fantasize as fantasize_flag
from torch import Tensor

from torchmaxmod.botorch.base import OwnUnits
from torchmaxmod.botorch.joined import Joined, transformed
from torchmaxmod.botorch.posterior import DrawnPosterior
from torchmaxmod.errors import InputError, UnsupportedError

ENTRY = str | list | tuple | None  # of an option that is given for each output
Y_LIKE = ("train_Yvar", "trials", "exposure", "censoring")


class Stack(ModelList, gpytorch.models.GP):
    """Independent `models`, each fitted by itself."""

    _supports_cache_root = False
    _supports_batched_models = False

    @property
    def likelihood(self) -> gpytorch.likelihoods.Likelihood:
        """The first member's, so that an `ExactMarginalLogLikelihood` can be built."""
        return self.models[0].likelihood  # type: ignore[return-value]

    @property
    def outcome_transform(self) -> OwnUnits:
        return OwnUnits()

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` calls."""
        for model in self.members():
            model.custom_fit(mll, **options)
        return mll.eval()

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, **options: Any) -> None:  # type: ignore[override]
        """Each model's own. BoTorch's drops the options, and the prefixes of lists within lists."""
        for index, model in enumerate(self.members()):
            prefix = f"models.{index}."
            own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
            model.load_state_dict(own, strict, **options)

    def members(self) -> list[Any]:
        return list(self.models)


class Outputs(Stack):
    """A model for each output."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        *,
        derivative: int | None = None,
        average: Sequence[int] = (),
    ) -> DrawnPosterior:
        """`batch x q x outputs`."""
        each = self.num_outputs // len(self.models)  # A member has an output for each of any `output_tasks`.
        asked: list[tuple[int, list[int] | None]] = [(member, None) for member in range(len(self.models))]
        if output_indices is not None:
            asked = [(index // each, [index % each] if each > 1 else None) for index in output_indices]
        parts = [
            self.members()[member].posterior(
                X, own, _column(observation_noise, member), derivative=derivative, average=average
            )
            for member, own in asked
        ]
        return transformed(Joined(parts), posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "Outputs":  # type: ignore[override]
        """Each model's own, with its column of `Y`."""
        if Y.shape[-1] != self.num_outputs:
            raise InputError(f"Y must have {self.num_outputs} columns, not {Y.shape[-1]}.")
        return Outputs(
            *(
                model.condition_on_observations(X, _column(Y, index), _column(noise, index))
                for index, model in enumerate(self.members())
            )
        )

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any) -> Any:  # type: ignore[override]
        """From one joint sample; a list would give every output the same base samples."""
        if hasattr(sampler, "samplers") or options.get("evaluation_mask") is not None:
            return super().fantasize(X, sampler, observation_noise, **options)
        with fantasize_flag():  # Observations are not expanded, as queries are.
            noisy = self.posterior(X, observation_noise=True if observation_noise is None else observation_noise)
        return self.condition_on_observations(X, sampler(noisy), observation_noise)


class Batches(Stack):
    """A model for each entry of the last batch dimension, as cross-validation wants."""

    @property
    def num_outputs(self) -> int:
        return self.members()[0].num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    def subset_output(self, idcs: list[int]) -> "Batches":
        return Batches(*(model.subset_output(idcs) for model in self.members()))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        *,
        derivative: int | None = None,
        average: Sequence[int] = (),
    ) -> DrawnPosterior:
        """`... x models x q x outputs`."""

        def each(value: Any) -> Sequence[Any]:
            if not isinstance(value, Tensor) or value.ndim < 3:
                return [value] * len(self.models)
            return value.expand(*value.shape[:-3], len(self.models), -1, -1).unbind(-3)

        triples = zip(self.members(), each(X), each(observation_noise), strict=True)
        parts = [
            model.posterior(points, output_indices, noise, derivative=derivative, average=average)
            for model, points, noise in triples
        ]
        return transformed(Joined(parts, lambda results: torch.stack(results, -3)), posterior_transform)

    def fantasize(self, *arguments: Any, **options: Any) -> Any:
        raise UnsupportedError("A batch of MaxModGPs has no fantasies. Take one of its models.")


class Stacking(abc.ABCMeta):
    """Builds a `Stack` in place of one model where the data call for it."""

    def __call__(cls, *given: Any, **named: Any) -> Any:
        names = list(inspect.signature(cls.__init__).parameters)[1:]  # type: ignore[misc]
        stack = _stacked(cls, dict(zip(names, given, strict=False)) | named) if len(given) <= len(names) else None
        return super().__call__(*given, **named) if stack is None else stack

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's own, which Ax reads."""
        own = inspect.signature(cls.__init__)  # type: ignore[misc]
        return own.replace(parameters=list(own.parameters.values())[1:])


def _stacked(kind: Callable[..., Any], arguments: Mapping[str, Any]) -> Stack | None:
    """The models for `arguments`, if they hold several batches or outputs."""
    X, Y = arguments.get("train_X"), arguments.get("train_Y")
    if not isinstance(Y, Tensor) or Y.ndim < 2:
        return None
    if Y.ndim == 2 and (Y.shape[1] == 1 or arguments.get("output_axis") is not None):
        return None
    if Y.ndim > 3 or not isinstance(X, Tensor) or X.shape[:-1] != Y.shape[:-1]:
        raise InputError("train_X must be a tensor of n x D and train_Y of n x m, or both with one batch dimension.")
    if arguments.get("train_gradients") is not None:
        raise InputError("train_gradients is for one output without a batch. Build a model for each, in a ModelList.")
    arguments = {name: list(value) if isinstance(value, Iterator) else value for name, value in arguments.items()}
    members, count = [], len(Y) if Y.ndim == 3 else Y.shape[1]
    for index in range(count):
        own = {name: _separate(value) for name, value in arguments.items()}
        for name in ("train_X", "train_Y", *Y_LIKE):
            if isinstance(value := own.get(name), Tensor) and value.ndim == Y.ndim:
                own[name] = value[index] if Y.ndim == 3 else value if name == "train_X" else _column(value, index)
        for name in ("constraints", "family", "link", "noise") if Y.ndim == 2 else ():
            if isinstance(value := own.get(name), list | tuple) and value and isinstance(value[0], ENTRY):
                if len(value) != count:
                    raise InputError(f"{name} has {len(value)} entries, and train_Y {count} columns. Give one each.")
                own[name] = value[index]
        if own.get("seed") is not None:
            own["seed"] = own["seed"] + index
        members.append(kind(**own))
    return Batches(*members) if Y.ndim == 3 else Outputs(*members)


def _separate(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, torch.nn.Module) else value


def _column(value: Any, index: int) -> Any:
    return value[..., index, None] if isinstance(value, Tensor) and value.shape[-1] > 1 else value
