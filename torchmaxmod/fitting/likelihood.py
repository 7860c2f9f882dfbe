"""A marginal likelihood that counts the shape, so that features are not learnt the wrong way round."""

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.common.cache import Cache
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import InputError
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.turns import turned
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.marginal import HatCovariance, HatNormal

MOST_ROWS = 1_024  # Of each kind of inequality, only so many with the least slack count.


class ConstrainedMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's `ExactMarginalLogLikelihood` with the shape counted; differentiable in the inputs and the kernel.

    The plain likelihood is the same for a feature and its mirror image, although only one of them can have the shape.
    This adds the log chance of the shape under the posterior, as `Σ_i log Φ(m_i / s_i)`: `m_i` and `s_i` are the mean
    and the sd of the slack of one inequality. An equality adds its log density. The sum is divided by the number of
    rows, as all terms are.

    Args:
        likelihood: The model's.
        model: A `ConstrainedGP`.
    """

    def __init__(self, likelihood: gpytorch.likelihoods.Likelihood, model: ConstrainedGP) -> None:
        if not isinstance(model, ConstrainedGP):
            raise InputError(f"This likelihood takes a ConstrainedGP, not a {type(model).__name__}.")
        super().__init__(likelihood, model)
        self._cache = Cache()

    def forward(self, function_dist: HatNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """For `model(X)` in training mode and the targets at `X`, which need not be the model's own rows."""
        if not isinstance(function_dist, HatNormal) or not isinstance(
            function_dist.lazy_covariance_matrix, HatCovariance
        ):
            raise InputError("This likelihood takes what the model returns, as in mll(model(X), y).")
        return super().forward(function_dist.counting(self._log_chance), target, *params, **kwargs)

    def _log_chance(self, gaussian: Gaussian) -> Tensor:
        system, mean = self._system(), gaussian.mean  # It is kept, so it must first be worked out with gradients.
        if system.turns:
            with torch.no_grad():
                system = turned(gaussian, system, self.model.solver)
        # Every inequality has less slack than this, so all are listed.
        keys = system.violated(mean.detach()[None], MOST_ROWS, 1 / NEGLIGIBLE**0.5 / system.tolerance)
        if not keys:
            return gaussian.noise.new_zeros(())
        matrix, bound = system.write(keys)
        sds = (gaussian.whiten_rows(matrix).square().sum(1) + NEGLIGIBLE**2).sqrt()
        scores = (matrix @ mean - bound) / sds
        is_equality = scores.new_tensor([system.is_equality(kind) for kind, _ in keys], dtype=torch.bool)
        densities = -scores.square() / 2 - (math.sqrt(2 * math.pi) * sds).log()
        return densities.where(is_equality, torch.special.log_ndtr(scores)).sum()

    def _system(self) -> InequalitySystem:
        problem, basis = self.model.problem, self.model.basis
        kept = self._cache.entries(
            [problem.domain, basis, problem.constraints, problem.link, problem.loc, problem.scale]
        )
        if "system" not in kept:
            kept["system"] = problem.system(basis, problem.constraints, divided=True)
        return kept["system"]
