"""The prior at the data as a GPyTorch distribution, whose `log_prob` stays in factors."""

from collections.abc import Callable

import gpytorch
import torch
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import data_covariance
from torchmaxmod.posterior.prior import Prior

LogDensity = Callable[[Tensor, DiagLinearOperator], Tensor]  # of targets, given their noise


class HatCovariance(LinearOperator):
    """`scale² ΦKΦᵀ`, formed only if someone asks for its entries."""

    def __init__(self, X: Tensor, prior: Prior, scale: float, log_density: LogDensity) -> None:
        super().__init__(X, prior=prior, scale=scale, log_density=log_density)
        self.X, self.prior, self.scale, self.log_density = X, prior, scale, log_density

    def to_dense(self) -> Tensor:
        _limits.check(len(self.X), _limits.DENSE_SIDE, "The side of the covariance matrix", "Ask for fewer points.")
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

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        parts = covariance.linear_ops if isinstance(covariance, AddedDiagLinearOperator) else ()
        for hat, noise in (parts, parts[::-1]) if parts else ():
            if isinstance(hat, HatCovariance):
                return hat.log_density(value, noise)
        return super().log_prob(value)
