"""A network's features under a constrained GP, trained by minibatches and then finished on all rows."""

import collections
import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_column, as_domain, as_tensor
from torchmaxmod.common.types import Group, Numbers
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.fitting.likelihood import ConstrainedMarginalLogLikelihood
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.marginal import prior_at
from torchmaxmod.models.posterior import Posterior
from torchmaxmod.models.state import first_grid

WATCHED_ROWS = 4_096  # `MaxMod.step` plans the knots on about so many of the latest rows.
ENCODED_ROWS = 4_096  # Tensors are passed through the encoder in chunks of so many rows.
OPTIONS = ("family", "link", "noise", "covar_module", "mean_module", "extrapolation", "solver")


class DeepKernelGP(nn.Module):
    """An `encoder` under a `ConstrainedGP`, for training. Calling it on a minibatch gives the loss.

    It cannot predict, since it never holds all rows. `finish` gives a model that does. Its state dict holds the knots,
    its parameters never change shape, and `DistributedDataParallel` takes it as any module.

    Args:
        encoder: Maps a batch of inputs to `n x F` features, which must stay within `domain`.
        train_X: Some inputs; a few hundred will do. With several ranks, each must pass the same.
        train_Y: Their targets, which set the scale.
        constraints: The shape in the features, which are numbered from 0. For a shape in an input, let the encoder pass
            that on as a feature, and keep it out of the others.
        domain: `2 x F` limits of the features; by default the unit cube, as after a `Sigmoid`.
        basis: The knots to start from; by default a few for each feature, on one grid for up to four.
        **options: Those of `ConstrainedGP` that do not describe rows: `family`, `link`, `noise`, `covar_module`,
            `mean_module`, `extrapolation` and `solver`.

    Attributes:
        encoder: As given.
        head: The `ConstrainedGP` that is trained with it.
        least_basis: The knots that `MaxMod` keeps: the given ones, and those that the shape needs.
    """

    def __init__(
        self,
        encoder: nn.Module,
        train_X: Any,
        train_Y: Numbers,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        domain: Numbers | None = None,
        basis: HatBasis | None = None,
        **options: Any,
    ) -> None:
        for name in sorted(options.keys() - OPTIONS):
            raise UnsupportedError(f"DeepKernelGP takes no {name}. Its options are {', '.join(OPTIONS)}.")
        if not isinstance(encoder, nn.Module):
            raise InputError(f"encoder must be a torch module, not a {type(encoder).__name__}.")
        super().__init__()
        self.encoder, self._options = encoder, {name: own for name, own in options.items() if isinstance(own, str)}
        with _evaluating(encoder):
            features = _checked(encoder(train_X))
        box = features.new_tensor([[0.0], [1.0]]).expand(2, features.shape[1]) if domain is None else domain
        _check_inside(features, box := as_domain(box, features.shape[1], features.device))
        self.head = ConstrainedGP(features, train_Y, constraints, domain=box, basis=basis, **options)
        self._given = (
            tuple(as_constraints(constraints)),
            {name: own for name, own in options.items() if name not in self._options},
        )
        self.least_basis = self.head.basis
        if basis is None:
            self.head.basis = first_grid(self.head.problem)
        # A list keeps torch from taking the head's parameters for those of a second child.
        self._likelihood = [ConstrainedMarginalLogLikelihood(self.head.likelihood, self.head)]
        self.watched = collections.deque[tuple[Tensor, Tensor]]()

    def forward(self, X: Any, y: Tensor) -> Tensor:
        """The loss of a minibatch: minus its `ConstrainedMarginalLogLikelihood`, for each row."""
        features, head = _checked(self.encoder(X)), self.head
        if not self.training:  # A new row may lie a little outside, and here no feature has to learn.
            features = features.clamp(*head.domain.to(features.dtype)).where(features.isfinite(), features)
        _check_inside(features, head.domain)
        with torch.autocast(features.device.type, enabled=False):
            y = as_column(y, "y", features := features.double())
            prior = prior_at(head.problem.columns.rows(features), head.problem, head.basis, head.hyperparameters)
            loss = -self._likelihood[0](prior, y)
        if self.training and torch.is_grad_enabled():
            self.watched.append((features.detach().clone(), y.detach().clone()))
            while sum(len(own) for _, own in self.watched) - len(self.watched[0][1]) >= WATCHED_ROWS:
                self.watched.popleft()
        return loss

    def finish(
        self, X: Any, y: Numbers | None = None, *, process_group: Group = None, **options: Any
    ) -> "DeepKernelFit":
        """Encode all rows, and fit a new head to them by `fit_maxmod`. Training can go on afterwards, as if it had not.

        Args:
            X: All inputs as a tensor; or without `y`, batches of `(X, y)`, such as a `DataLoader` gives. Tensors are
                moved to the head's device a batch at a time.
            y: Their targets.
            process_group: A group whose ranks each pass their own rows. Every rank must then call this.
            **options: Those of `fit_maxmod`.
        """
        if isinstance(X, Tensor) == (y is None):
            raise InputError("finish takes X and y as tensors, or else batches of (X, y), such as a DataLoader gives.")
        encoder, (constraints, modules) = copy.deepcopy(self.encoder).eval().requires_grad_(False), self._given
        device = self.head.domain.device
        if y is None:
            batches = [(_encoded(encoder, own, device), as_tensor(targets, "y", device)) for own, targets in X]
            if not batches:
                raise InputError("finish got no batch. Pass a DataLoader or a list, and no iterator that is used up.")
            features, y = (torch.cat(parts) for parts in zip(*batches, strict=True))
        else:
            features = torch.cat([_encoded(encoder, chunk, device) for chunk in X.split(ENCODED_ROWS)])
        # The features seldom fill their domain, and past those of the rows the function should go on by its trend.
        own: dict[str, Any] = self._options | copy.deepcopy(modules)
        fitted = ConstrainedGP(features, y, constraints, process_group=process_group, **own)
        fit_maxmod(fitted, **options)
        return DeepKernelFit(encoder, fitted)

    def __getattr__(self, name: str) -> Any:
        if name in ("predict", "posterior", "sample", "freeze"):
            raise AttributeError(
                f"DeepKernelGP has only seen minibatches, so it has no {name}. Call finish(X, y) first."
            )
        return super().__getattr__(name)


class DeepKernelFit(nn.Module):
    """An `encoder` and the `head` that was fitted to its features, as `DeepKernelGP.finish` returns them.

    The methods below are `ConstrainedGP`'s, at the encoder's inputs. Its state dict holds the rows' features too.
    To open it without a fit to load into, save the encoder's state dict and call `head.save`. Then pass both to this.
    """

    def __init__(self, encoder: nn.Module, head: ConstrainedGP) -> None:
        super().__init__()
        self.encoder, self.head = encoder, head
        self.eval()

    def forward(self, X: Any) -> Tensor:
        return self.predict(X)

    def get_extra_state(self) -> dict[str, Tensor]:
        """The head's rows are features, and so belong to the encoder's weights."""
        return {"features": self.head.train_inputs[0], "targets": self.head.train_targets}

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        self.head.set_train_data(state["features"], state["targets"], strict=False)

    def predict(self, X: Any) -> Tensor:
        """The MAP."""
        return self.head.predict(_checked(self.encoder(X)))

    def posterior(self, X: Any, *arguments: Any, **options: Any) -> Posterior:
        """The mean, the variance and quantiles. A `derivative` is along a feature."""
        return self.head.posterior(_checked(self.encoder(X)), *arguments, **options)

    def sample(self, X: Any, num_samples: int, **options: Any) -> Tensor:
        """Posterior paths."""
        return self.head.sample(_checked(self.encoder(X)), num_samples, **options)

    def freeze(self, *arguments: Any, **options: Any) -> nn.Module:
        """A copy of the encoder, followed by the frozen head."""
        return nn.Sequential(copy.deepcopy(self.encoder), self.head.freeze(*arguments, **options)).eval()

    def __getattr__(self, name: str) -> Any:
        if name == "save":
            raise AttributeError("DeepKernelFit has no save. Save its encoder's state dict, and call its head's save.")
        return super().__getattr__(name)


def _checked(features: Any) -> Tensor:
    if not isinstance(features, Tensor) or features.ndim != 2:
        found = tuple(features.shape) if isinstance(features, Tensor) else f"a {type(features).__name__}"
        raise InputError(f"The encoder must return n x F features, not {found}.")
    return features


def _check_inside(features: Tensor, domain: Tensor) -> None:
    """Outside its domain the head is flat, so such a feature would stop learning."""
    box = domain.to(features.dtype)
    for row, dim in (~((features >= box[0]) & (features <= box[1]))).nonzero()[:1].tolist():
        value, (low, high) = float(features[row, dim].detach()), domain[:, dim].tolist()
        remedy = (
            "End the encoder with a Sigmoid; for an input that it passes on, scale that or pass a wider domain=."
            if math.isfinite(value)
            else "Check the inputs, or lower the learning rate."
        )
        raise InputError(f"Feature {dim} is {value:g} in row {row}, and must lie in [{low:g}, {high:g}]. {remedy}")


@torch.no_grad()
def _encoded(encoder: nn.Module, X: Any, device: torch.device) -> Tensor:
    return _checked(encoder(X.to(device) if isinstance(X, Tensor) else X))


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Without gradients, and without a trace in running statistics or the random generator."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, was_training in modes:
            part.training = was_training
