"""Observation noise: its floors, and a GPyTorch likelihood that can go down to them."""

import math
from typing import Any

import gpytorch
import torch
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.normal import Normal
from torchmaxmod.problem.problem import Problem

# In units of var(y). GPyTorch's own floors, 1e-4 and 1e-6, are too high for simulator data.
LEARNT_FLOOR = 1e-8
GIVEN_FLOOR = 1e-10
HEAVIEST = 1e6  # A row this many times as heavy as a typical one is all but exact, and a heavier one would cost digits.


class LearntNoise(gpytorch.Module):
    """A variance in the user's units, whose parameter is its logarithm relative to `unit`.

    Args:
        unit: The variance of the targets.
        weights: If given, each training row's variance is the level over its weight.
    """

    BOUNDS = {"raw_noise": (math.log(LEARNT_FLOOR), 40.0)}
    unit: Tensor
    weights: Tensor | None

    def __init__(self, unit: Tensor, weights: Tensor | None = None) -> None:
        super().__init__()
        self.raw_noise = torch.nn.Parameter(unit.new_full((1,), math.log(0.1)))
        self.register_buffer("unit", unit.clone())
        self.register_buffer("weights", weights, persistent=False)

    @property
    def noise(self) -> Tensor:
        return self.unit * self.raw_noise.exp().clamp_min(LEARNT_FLOOR)

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        variance = torch.as_tensor(value, dtype=self.unit.dtype, device=self.unit.device)
        if variance.numel() != 1 or not 0 <= variance < math.inf:
            raise InputError(f"noise must be one finite variance of at least 0, not {value}.")
        with torch.no_grad():
            self.raw_noise.copy_((variance / self.unit).clamp_min(LEARNT_FLOOR).log().reshape(1))

    def forward(
        self, *params: Any, shape: torch.Size, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        if noise is not None:
            return DiagLinearOperator(noise)
        if self.weights is not None and shape[-1] == len(self.weights):
            return DiagLinearOperator(self.noise / self.weights)
        return ConstantDiagLinearOperator(self.noise.expand(*shape[:-1], 1), diag_shape=shape[-1])


class LearntLikelihood(gpytorch.likelihoods.GaussianLikelihood):
    """A `GaussianLikelihood` whose training does not depend on the units of y."""

    def __init__(self, unit: Tensor, weights: Tensor | None = None) -> None:
        super().__init__()
        self.noise_covar = LearntNoise(unit, weights)


def count_likelihood(family: type[Family], one: Tensor, weights: Tensor | None = None) -> LearntLikelihood:
    """Its `noise` is the dispersion. That of a quasi-likelihood starts at 1, and no optimiser trains it."""
    likelihood = LearntLikelihood(one, weights)
    if family.is_quasi:
        likelihood.noise_covar.noise = 1.0
    return likelihood.requires_grad_(not family.is_quasi)


def weighted_likelihood(problem: Problem, weights: Tensor) -> LearntLikelihood:
    """For rows with positive precisions. A learnt noise is that of a row of mean weight."""
    if problem.family.is_discrete:
        return count_likelihood(problem.family, weights.new_ones(()), weights)
    weights = weights / weights.mean()
    typical = weights.median()  # the floor of the noise is for a typical row, however heavy another is
    return LearntLikelihood(typical * problem.dispersion_unit, weights.clamp_max(HEAVIEST * typical))


def given_likelihood(variances: Tensor) -> gpytorch.likelihoods.FixedNoiseGaussianLikelihood:
    """A likelihood that keeps `variances` as they are, zeros included."""
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones_like(variances))
    likelihood.noise_covar.noise = variances
    return likelihood


def split_noise(operator: DiagLinearOperator, unit: Tensor | float) -> tuple[Tensor, Tensor | None]:
    """Noise in units of `unit`, as a level and each row's weight; the weights are `None` if all equal."""
    if isinstance(operator, ConstantDiagLinearOperator):
        return (operator.diag_values.reshape(()) / unit).clamp_min(GIVEN_FLOOR), None
    variances = (operator.diagonal() / unit).clamp_min(GIVEN_FLOOR)
    return variances.new_ones(()), variances.reciprocal()


def default_likelihood(
    given: gpytorch.likelihoods.Likelihood | None, problem: Problem
) -> gpytorch.likelihoods.Likelihood:
    """The user's likelihood, checked; or else one that learns the noise, or keeps the given variances."""
    rows = problem.rows
    is_learnt = given is None or isinstance(given, LearntLikelihood)
    if problem.family is not Normal and not is_learnt:
        raise InputError(f'likelihood is for family="gaussian": "{problem.family.name}" brings its own. Pass one.')
    if not problem.is_conjugate and not is_learnt:
        raise InputError("likelihood goes with neither censoring nor another link than the family's. Leave it out.")
    if problem.noise.choice == "varying" and not is_learnt:
        raise InputError('noise="varying" and likelihood both describe the noise. Pass one of them.')
    if given is None and problem.family.is_discrete:
        return count_likelihood(problem.family, problem.domain.new_ones(()))
    if given is None:
        unit = problem.domain.new_tensor(problem.dispersion_unit)
        return LearntLikelihood(unit) if rows.variances is None else given_likelihood(rows.variances)
    if rows.variances is not None:
        raise InputError("train_Yvar and likelihood both set the noise. Pass one of them.")
    kinds = (gpytorch.likelihoods.GaussianLikelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood)
    if not isinstance(given, kinds) or given.noise.shape not in ((1,), rows.y.shape):
        raise InputError(
            "likelihood must be a GaussianLikelihood, or a FixedNoiseGaussianLikelihood with a variance "
            "for each row, without a batch shape."
        )
    return given


def of_kept(noise: DiagLinearOperator, problem: Problem) -> DiagLinearOperator:
    """From the noise of all the user's rows, that of the rows of `problem`, which may lack their copies."""
    if problem.copies is None:
        return noise
    if isinstance(noise, ConstantDiagLinearOperator):
        return ConstantDiagLinearOperator(noise.diag_values, len(problem.copies.kept))
    return DiagLinearOperator(noise.diagonal()[problem.copies.kept])
