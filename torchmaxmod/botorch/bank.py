"""BoTorch's model interface over a bank of draws, for the model and for its fantasies."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from torchmaxmod._inputs import check_finite
from torchmaxmod.botorch.posterior import BankPosterior
from torchmaxmod.errors import InputError

SURVIVORS = 16  # about how many draws a fantasy keeps in play, however small the noise


@dataclass(frozen=True)
class Bank:
    """Posterior paths.

    Attributes:
        paths: Maps `... x D` points to `S x ...` values.
        noise: The variance of a new observation.
        log_weights: `batch x S`, up to a constant; equal if not given.
    """

    paths: Callable[[Tensor], Tensor]
    noise: Tensor
    log_weights: Tensor | None = None


class OwnUnits(OutcomeTransform):
    """Changes nothing. It claims not to be linear, which keeps `ModelListGP` from building a Gaussian."""

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        return Y, Yvar

    untransform = forward

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> Any:
        return posterior

    @property
    def _is_linear(self) -> bool:
        return False


class BankModel(Model, FantasizeMixin):
    """A model with one output, whose posterior is a weighted bank of draws."""

    _supports_cache_root = False
    _supports_batched_models = False

    @abstractmethod
    def _bank(self) -> Bank: ...

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def subset_output(self, idcs: list[int]) -> "BankModel":
        _check_outputs(idcs)
        return self

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> BankPosterior:
        """The truncated posterior at `batch x q x D` points, with one output; differentiable in `X`."""
        _check_outputs(output_indices)
        bank = self._bank()
        values, weights = bank.paths(torch.atleast_2d(X)), None
        if bank.log_weights is not None:
            batch = torch.broadcast_shapes(values.shape[1:-1], bank.log_weights.shape[:-1])
            values = values.movedim(0, -1).expand(*batch, -1, -1).movedim(-1, 0)
            weights = bank.log_weights.softmax(-1).expand(*batch, -1).movedim(-1, 0).to(values)
        noise: Tensor | None
        if isinstance(observation_noise, Tensor):
            noise = (observation_noise[..., 0] if observation_noise.ndim > 1 else observation_noise).to(values)
        else:
            noise = bank.noise.to(values) if observation_noise else None
        return BankPosterior(values, noise, weights).transformed(posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "BankModel":  # type: ignore[override]
        """Reweight the draws by `... x q x 1` further observations. Batched, and differentiable in both."""
        check_observations(X, Y)
        bank = self._bank()
        values = bank.paths(X).double().movedim(0, -1)
        variance = bank.noise if noise is None else noise
        # With little noise one draw would take all the weight, and claim to know the function everywhere.
        blur = min(1.0, SURVIVORS / values.shape[-1]) ** (2 / max(X.shape[-2], 1))
        variance = variance + blur * (values - values.mean(-1, keepdim=True)).square().mean(-1, keepdim=True) + 1e-300
        log_weights = -0.5 * ((Y - values).square() / variance).sum(-2)
        if bank.log_weights is not None:
            log_weights = log_weights + bank.log_weights
        return Fantasy(Bank(bank.paths, bank.noise, log_weights), self.likelihood)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> "BankModel":
        """GPyTorch's name for `condition_on_observations`, which `ModelListGP` calls."""
        return self.condition_on_observations(inputs, targets[..., None], None if noise is None else noise[..., None])


class Fantasy(BankModel):
    """The draws of a model, reweighted by observations. Each still has the shape."""

    def __init__(self, bank: Bank, likelihood: Any) -> None:
        super().__init__()
        self.bank, self.likelihood, self.outcome_transform = bank, likelihood, OwnUnits()

    def _bank(self) -> Bank:
        return self.bank

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size() if self.bank.log_weights is None else self.bank.log_weights.shape[:-1]


def check_observations(X: Tensor, Y: Tensor) -> None:
    """Refuse further observations that are not finite, or not `... x q x D` and `... x q x 1`."""
    if X.ndim < 2 or Y.shape[-2:] != (X.shape[-2], 1):
        raise InputError(f"X must be ... x q x D and Y ... x q x 1, not {tuple(X.shape)} and {tuple(Y.shape)}.")
    check_finite(Y, "Y", Y.ndim - 1)


def _check_outputs(indices: list[int] | None) -> None:
    if indices is not None and list(indices) != [0]:
        raise InputError(f"MaxModGP has one output, not {indices}. Put one model for each in a ModelListGP.")
