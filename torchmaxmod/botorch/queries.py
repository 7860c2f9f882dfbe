"""How the points of a query become those of a bank: by transforms that expand them, and along an axis of outputs."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from torch import Tensor

from torchmaxmod.botorch.arguments import parts
from torchmaxmod.common.arguments import check_finite
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.problem.output_axis import with_axis

EXPANDING = (InputPerturbation, AppendFeatures)


class Expansion:
    """The parts of an input transform up to the last that expands queries. What `Normalize` does to them is undone.

    It is no module of the model, since `InputPerturbation` changes its own buffers at each call.
    """

    def __init__(self, transform: Any, train_X: Tensor) -> None:
        steps = copy.deepcopy(parts(transform))
        while steps and isinstance(steps[-1], Normalize):
            steps.pop()
        for step in steps:
            if isinstance(step, EXPANDING) and step.transform_on_train:
                raise UnsupportedError(
                    f"{type(step).__name__} may only expand queries. Leave transform_on_train off, and give train_X "
                    "the columns that the model is to see."
                )
            train_X = step.to(train_X).train()(train_X)  # A `Normalize` may have to learn its bounds.
        self.steps, self.device = [step.eval() for step in steps], train_X.device

    def __call__(self, X: Tensor) -> Tensor:
        if not self.steps:
            return X
        if X.device != self.device:
            self.steps, self.device = [step.to(X.device) for step in self.steps], X.device
        X = X.double()
        for step in self.steps:
            X = step(X)
        for step in reversed(self.steps):
            X = step.untransform(X) if isinstance(step, Normalize) else X
        return X


class OutputInput(NamedTuple):
    """An input that a query may leave out, in order to get an output at each of some `values`.

    Attributes:
        dim: Its number.
        inputs: The number of all inputs, with this one.
        values: The places of curves, or the codes of tasks.
        are_default: Whether BoTorch is to expect those outputs, and not a single one.
    """

    dim: int
    inputs: int
    values: tuple[float, ...]
    are_default: bool = True


@dataclass(frozen=True)
class Queries:
    """What a model and its fantasies do with the points that they are asked about."""

    expansion: Expansion
    outputs: OutputInput | None = None

    @property
    def num_outputs(self) -> int:
        return len(self.outputs.values) if self.outputs and self.outputs.are_default else 1

    def spanned(self, X: Tensor) -> OutputInput | None:
        """The outputs, if `... x q x D` points leave their input out."""
        return self.outputs if self.outputs and X.shape[-1] == self.outputs.inputs - 1 else None

    def in_long_form(self, X: Tensor) -> Tensor:
        """With a point for each of any outputs: `... x q x D -> ... x qT x (D + 1)`."""
        if (outputs := self.spanned(X)) is None:
            return X
        values = torch.tensor(outputs.values, dtype=torch.float64, device=X.device)
        return with_axis(X.double(), values, outputs.dim).flatten(-3, -2)

    def flattened(self, values: Tensor, X: Tensor) -> Tensor:
        """What is given for each point and output, such as a noise, as `... x qT x 1` for the long form."""
        if (outputs := self.spanned(X)) is None:
            return values
        return values.expand(*values.shape[:-2], X.shape[-2], len(outputs.values)).flatten(-2)[..., None]

    def observed(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """Further observations in long form; refused unless they are finite and have a value for each output."""
        outputs = self.spanned(X)
        count = 1 if outputs is None else len(outputs.values)
        if X.ndim < 2 or Y.shape[-2:] != (X.shape[-2], count):
            raise InputError(
                f"X must be ... x q x D and Y ... x q x {count}, not {tuple(X.shape)} and {tuple(Y.shape)}."
            )
        check_finite(Y, "Y", Y.ndim - 1)
        return self.in_long_form(X), self.flattened(Y, X), None if noise is None else self.flattened(noise, X)

    def chosen(self, indices: list[int] | None, count: int) -> list[int] | slice:
        """Checked `indices` among so many outputs. A list of models passes its own index to a member with one."""
        if indices is None or (count == 1 == len(indices)):
            return slice(None)
        if not all(index in range(count) for index in indices):
            raise InputError(f"This MaxModGP has {count} output{'s' * (count > 1)}, so it cannot give {indices}.")
        return list(indices)
