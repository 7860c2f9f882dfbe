"""BoTorch's model interface over a bank of draws, for the model and for its fantasies."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils.assorted import fantasize as fantasize_flag
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from torchmaxmod.botorch.bank import Bank
from torchmaxmod.botorch.fantasy import FantasyPosterior
from torchmaxmod.botorch.joined import AsOutputs, transformed
from torchmaxmod.botorch.posterior import BankPosterior, DrawnPosterior
from torchmaxmod.botorch.queries import Expansion, Queries
from torchmaxmod.errors import UnsupportedError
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
    """A model whose posterior is a bank of draws. It has one output, or one at each of some values of an input."""

    _supports_cache_root = False
    _supports_batched_models = False

    @abstractmethod
    def _bank(self) -> Bank: ...

    @abstractmethod
    def queries(self) -> Queries:
        """No part of the public interface."""

    def _asked_paths(self, observation_noise: bool | Tensor, derivative: int | None, average: Sequence[int]) -> Paths:
        raise UnsupportedError("A fantasy has no posterior of slopes or averages. Ask the model that it came from.")

    @property
    def num_outputs(self) -> int:
        return self.queries().num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def subset_output(self, idcs: list[int]) -> "BankModel":
        queries = self.queries()
        count = 1 if queries.outputs is None else len(queries.outputs.values)
        if isinstance(queries.chosen(idcs, count), slice) or queries.outputs is None:
            return self
        outputs = queries.outputs._replace(values=tuple(queries.outputs.values[i] for i in idcs), are_default=True)
        return Fantasy(self._bank(), self.likelihood, dataclasses.replace(queries, outputs=outputs))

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
        """The posterior at `batch x q x D` points; differentiable in `X`.

        `derivative` and `average` are as in `ConstrainedGP.posterior`.
        """
        queries, bank, X = self.queries(), self._bank(), torch.atleast_2d(X)
        dtype, X = X.dtype if X.is_floating_point() else torch.float64, queries.expansion(X)
        outputs, points = queries.spanned(X), queries.in_long_form(X)
        chosen = queries.chosen(output_indices, count := 1 if outputs is None else len(outputs.values))
        outcome: Family | None = bank.outcome(bank.points(points)) if observation_noise is True else None
        if isinstance(observation_noise, Tensor):
            noise = queries.flattened(observation_noise, X)
            outcome = Normal((noise[..., 0] if noise.ndim > 1 else noise).double())
        if derivative is not None or average not in ((), []):
            asked = self._asked_paths(observation_noise, derivative, average)
            paths = dataclasses.replace(bank.paths, derivative=asked.derivative, average=asked.average)
            flat = BankPosterior(paths(bank.coefficients, bank.points(points)), outcome, dtype)
        elif bank.update is None:
            run_start = None if outputs is None else (outputs.dim, outputs.values[0])
            flat = BankPosterior(bank.values(points, run_start), outcome, dtype)
        else:
            flat = FantasyPosterior(bank, points, outcome, dtype)
        return transformed(flat if outputs is None else AsOutputs(flat, count, chosen), posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "BankModel":  # type: ignore[override]
        """Update the draws by `... x q x 1` further observations. Batched, and differentiable in both."""
        queries = self.queries()
        return Fantasy(self._bank().given(*queries.observed(X, Y, noise)), self.likelihood, queries)

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any) -> Any:
        """Under Gaussian noise the imagined observations are Gaussian too, as the update takes them to be.

        A sampler's even spread then carries over, which picks from the bank would lose.
        """
        queries, bank = self.queries(), self._bank()
        with fantasize_flag():
            X = queries.expansion(X)
        given = None if observation_noise is None else queries.flattened(observation_noise, X)
        X = queries.in_long_form(X)
        outcome = bank.outcome(bank.points(X))
        is_normal = type(outcome) is Normal or (isinstance(outcome, Empirical) and outcome.kind is Normal)
        if not is_normal or not bank.is_linear or not X.shape[-2]:
            bare = Fantasy(bank, self.likelihood, Queries(Expansion(None, X)))
            return Fantasy(FantasizeMixin.fantasize(bare, X, sampler, given, **options).bank, self.likelihood, queries)
        features, tails, paths = bank.features(X), bank.tails(X), bank.paths
        mean = paths.loc + paths.scale * bank.latent_mean(features, tails)
        spread = paths.scale * bank.deviations(features, tails)
        noise = outcome.dispersion if given is None else given[..., 0]
        covariance = spread @ spread.mT / spread.shape[-1]
        noise = noise + GIVEN_FLOOR * covariance.diagonal(dim1=-2, dim2=-1) + 1e-300
        root = torch.linalg.cholesky(covariance + noise.diag_embed()).expand(*mean.shape, -1)
        Y = sampler(GPyTorchPosterior(MultivariateNormal(mean, RootLinearOperator(root))))
        return Fantasy(bank.given(X, Y, given), self.likelihood, queries)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> "BankModel":
        """GPyTorch's name for `condition_on_observations`, which `ModelListGP` calls."""
        return self.condition_on_observations(inputs, targets[..., None], None if noise is None else noise[..., None])


class Fantasy(BankModel):
    """The draws of a model, updated by observations. Each still has the shape."""

    def __init__(self, bank: Bank, likelihood: Any, queries: Queries) -> None:
        super().__init__()
        self.bank, self.likelihood, self.outcome_transform, self._queries = bank, likelihood, OwnUnits(), queries

    def _bank(self) -> Bank:
        return self.bank

    def queries(self) -> Queries:
        return self._queries

    @property
    def batch_shape(self) -> torch.Size:
        return self.bank.batch_shape
