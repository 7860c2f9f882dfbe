"""The prior at the data as a GPyTorch distribution, whose `log_prob` stays in factors."""

import dataclasses
import functools
from collections.abc import Callable

import gpytorch
import torch
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import size_limits
from torchmaxmod.common.arguments import as_column
from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Numbers
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian, data_covariance
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.laplace import approximate
from torchmaxmod.gp.noise import of_kept
from torchmaxmod.gp.prior import Prior
from torchmaxmod.problem.problem import Problem

LogDensity = Callable[..., Tensor]  # of targets, given their noise; perhaps with what is `counted` beside them


class HatCovariance(LinearOperator):
    """`scale² ΦKΦᵀ`, formed only if someone asks for its entries."""

    def __init__(self, X: Tensor, prior: Prior, scale: float, log_density: LogDensity) -> None:
        super().__init__(X, prior=prior, scale=scale, log_density=log_density)
        self.X, self.prior, self.scale, self.log_density = X, prior, scale, log_density

    def to_dense(self) -> Tensor:
        size_limits.check(
            len(self.X), size_limits.DENSE_SIDE, "The side of the covariance matrix", "Ask for fewer points."
        )
        return self.scale**2 * data_covariance(self.prior, Data(self.X, self.X[:, 0]))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _diagonal(self) -> Tensor:
        return self.to_dense().diagonal()

    def _size(self) -> torch.Size:
        return torch.Size([len(self.X), len(self.X)])

    def _transpose_nonbatch(self) -> "HatCovariance":
        return self


class HatNormal(gpytorch.distributions.MultivariateNormal):
    """A normal that stays itself when a likelihood adds noise, and then knows its exact density.

    GPyTorch's own `log_prob` turns to a stochastic estimate past 800 rows, and follows global settings.
    """

    def over_rows(self, count: int) -> "HatNormal":
        """Claim `count` rows: GPyTorch divides the loss by that number, and all ranks must reach the same loss."""
        self._event_shape = torch.Size([count])
        return self

    def counting(self, term: Callable[[Gaussian], Tensor]) -> "HatNormal":
        """The same prior, whose `log_prob` with noise also has that `term` of the posterior."""
        hat = self.lazy_covariance_matrix
        covariance = HatCovariance(hat.X, hat.prior, hat.scale, functools.partial(hat.log_density, counted=term))
        return HatNormal(self.mean, covariance).over_rows(self.event_shape[0])

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        parts = covariance.linear_ops if isinstance(covariance, AddedDiagLinearOperator) else ()
        for hat, noise in (parts, parts[::-1]) if parts else ():
            if isinstance(hat, HatCovariance):
                return hat.log_density(value, noise)
        return super().log_prob(value)


def prior_at(X: Tensor, problem: Problem, basis: HatBasis, modules: Hyperparameters) -> HatNormal:
    """A model's prior at some rows, on the link's scale."""
    prior = modules.prior(problem, basis)
    level = evaluation.evaluate(basis, prior.level, X) if prior.level.ndim else prior.level.expand(len(X))
    covariance = HatCovariance(X, prior, problem.scale, functools.partial(_log_density, problem, modules, prior, X))
    normal = HatNormal(problem.loc + problem.scale * level, covariance)
    return normal if problem.group is None else normal.over_rows(problem.count)


def _log_density(
    problem: Problem,
    modules: Hyperparameters,
    prior: Prior,
    X: Tensor,
    targets: Numbers,
    noise: DiagLinearOperator,
    counted: Callable[[Gaussian], Tensor | float] = lambda gaussian: 0.0,
) -> Tensor:
    rows = dataclasses.replace(problem.rows, X=X, y=as_column(targets, "The targets", X))
    rows.check_for(problem.family, problem.link, problem.group)
    problem = dataclasses.replace(problem, rows=rows).once
    if (family := modules.family(problem)) is not None:
        laplace = approximate(problem, prior, family, lambda gaussian: gaussian.mean)
        return laplace.log_marginal_likelihood() + counted(laplace.gaussian)
    terms = problem.family.log_jacobian(problem.rows.y)
    jacobian = total(terms.detach().sum(), problem.group) + (terms - terms.detach()).sum()
    gaussian = condition(prior, *modules.data(problem, of_kept(noise, problem)))
    return (
        gaussian.log_marginal_likelihood()
        + counted(gaussian)
        + jacobian
        - gaussian.rows.count * X.new_tensor(problem.scale).log()
    )
