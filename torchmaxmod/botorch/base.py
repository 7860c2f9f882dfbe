"""BoTorch's model interface over a bank of draws, for the model and for its fantasies."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from torchmaxmod.botorch.bank import Bank
from torchmaxmod.botorch.joined import transformed
from torchmaxmod.botorch.posterior import BankPosterior, DrawnPosterior, FantasyPosterior
from torchmaxmod.common.arguments import check_finite
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families.base import Family
from torchmaxmod.families.empirical import Empirical
from torchmaxmod.families.normal import Normal
from torchmaxmod.gp.noise import GIVEN_FLOOR
from torchmaxmod.paths.paths import Paths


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
    """A model with one output, whose posterior is a bank of draws."""

    _supports_cache_root = False
    _supports_batched_models = False

    @abstractmethod
    def _bank(self) -> Bank: ...

    def _asked_paths(self, observation_noise: bool | Tensor, derivative: int | None, average: Sequence[int]) -> Paths:
        raise UnsupportedError("A fantasy has no posterior of slopes or averages. Ask the model that it came from.")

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
        *,
        derivative: int | None = None,
        average: Sequence[int] = (),
    ) -> DrawnPosterior:
        """The posterior at `batch x q x D` points, with one output; differentiable in `X`.

        `derivative` and `average` are as in `ConstrainedGP.posterior`.
        """
        _check_outputs(output_indices)
        bank, X = self._bank(), torch.atleast_2d(X)
        outcome: Family | None = bank.outcome(bank.points(X)) if observation_noise is True else None
        if isinstance(observation_noise, Tensor):
            outcome = Normal((observation_noise[..., 0] if observation_noise.ndim > 1 else observation_noise).double())
        dtype = X.dtype if X.is_floating_point() else torch.float64
        paths = bank.paths
        if derivative is not None or average not in ((), []):
            asked = self._asked_paths(observation_noise, derivative, average)
            paths = dataclasses.replace(paths, derivative=asked.derivative, average=asked.average)
        if bank.update is not None:
            return transformed(FantasyPosterior(bank, X, outcome, dtype), posterior_transform)
        values = bank.values(bank.points(X)) if paths is bank.paths else paths(bank.coefficients, bank.points(X))
        return transformed(BankPosterior(values, outcome, dtype), posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "BankModel":  # type: ignore[override]
        """Update the draws by `... x q x 1` further observations. Batched, and differentiable in both."""
        check_observations(X, Y)
        return Fantasy(self._bank().given(X, Y, noise), self.likelihood)

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any) -> Any:
        """Under Gaussian noise the imagined observations are Gaussian too, as the update takes them to be.

        A sampler's even spread then carries over, which picks from the bank would lose.
        """
        bank = self._bank()
        outcome = bank.outcome(bank.points(X))
        is_normal = type(outcome) is Normal or (isinstance(outcome, Empirical) and outcome.kind is Normal)
        if not is_normal or not bank.paths.is_affine or not X.shape[-2]:
            return super().fantasize(X, sampler, observation_noise, **options)
        mean = self.posterior(X).mean[..., 0]
        spread = bank.paths.scale * bank.deviations(bank.features(X), bank.tails(X))
        noise = outcome.dispersion if observation_noise is None else observation_noise[..., 0]
        covariance = spread @ spread.mT / spread.shape[-1]
        noise = noise + GIVEN_FLOOR * covariance.diagonal(dim1=-2, dim2=-1) + 1e-300
        root = torch.linalg.cholesky(covariance + noise.diag_embed()).to(mean).expand(*mean.shape, -1)
        Y = sampler(GPyTorchPosterior(MultivariateNormal(mean, RootLinearOperator(root))))
        return Fantasy(bank.given(X, Y, observation_noise), self.likelihood)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> "BankModel":
        """GPyTorch's name for `condition_on_observations`, which `ModelListGP` calls."""
        return self.condition_on_observations(inputs, targets[..., None], None if noise is None else noise[..., None])


class Fantasy(BankModel):
    """The draws of a model, updated by observations. Each still has the shape."""

    def __init__(self, bank: Bank, likelihood: Any) -> None:
        super().__init__()
        self.bank, self.likelihood, self.outcome_transform = bank, likelihood, OwnUnits()

    def _bank(self) -> Bank:
        return self.bank

    @property
    def batch_shape(self) -> torch.Size:
        return self.bank.batch_shape


def check_observations(X: Tensor, Y: Tensor) -> None:
    """Refuse further observations that are not finite, or not `... x q x D` and `... x q x 1`."""
    if X.ndim < 2 or Y.shape[-2:] != (X.shape[-2], 1):
        raise InputError(f"X must be ... x q x D and Y ... x q x 1, not {tuple(X.shape)} and {tuple(Y.shape)}.")
    check_finite(Y, "Y", Y.ndim - 1)


def _check_outputs(indices: list[int] | None) -> None:
    if indices is not None and list(indices) != [0]:
        raise InputError(f"This MaxModGP has one output, not {indices}. Give train_Y a column for each.")
