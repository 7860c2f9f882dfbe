"""The kernel, the mean and the noise: all that training changes."""

import copy
import math
from typing import Self

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.cache import Cache
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.families.likelihood import Likelihood
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.laplace import approximate
from torchmaxmod.gp.noise import LEARNT_FLOOR, LearntNoise, of_kept, split_noise
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.prior import Prior, build_prior
from torchmaxmod.gp.shared import with_shared_errors
from torchmaxmod.gp.slopes import with_slopes
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.problem.problem import Problem


class Hyperparameters(gpytorch.Module):
    """GPyTorch's three modules, under the names that a model gives them, so that their state dicts agree.

    Args:
        covar_module: The kernel, on the problem's scale.
        mean_module: The mean, likewise.
        likelihood: The noise, in the user's units.
        cache: Keeps the sums over the rows for as long as those stay the same.
    """

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        mean_module: gpytorch.means.Mean,
        likelihood: gpytorch.likelihoods.Likelihood,
        cache: Cache,
    ) -> None:
        super().__init__()
        self.covar_module, self.mean_module, self.likelihood, self.cache = covar_module, mean_module, likelihood, cache

    def copy(self) -> Self:
        """Modules that can be trained without touching these. The sums over the rows are shared."""
        copied = copy.deepcopy(self)
        copied.cache = self.cache
        return copied

    def suited_to(self, problem: Problem, before: Problem) -> Self:
        """These modules, which were for `before`, or else a copy whose noise is on the scale of another family."""
        ratio = problem.dispersion_unit / before.dispersion_unit
        if ratio == 1 or not isinstance(self.likelihood.noise_covar, LearntNoise):
            return self
        suited = self.copy()
        suited.likelihood.noise_covar.unit *= ratio
        return suited

    def noise(self, problem: Problem) -> Tensor:
        """The variance of this rank's typical row, on the link's scale."""
        return (
            problem.noise_unit * self.likelihood.noise
            if problem.rows.variances is None
            else self.row_variances(problem)
        ).mean()

    @property
    def unresolved(self) -> float:
        """The variance that the last fit found its basis to miss, on the problem's scale."""
        return float(self.covar_module.unresolved) if isinstance(self.covar_module, AnovaKernel) else 0.0

    @property
    def noise_share(self) -> float:
        """The most of the noise that the last fit left possible as true noise. The rest is function that it misses."""
        return float(self.covar_module.noise_share) if isinstance(self.covar_module, AnovaKernel) else 1.0

    @property
    def periods(self) -> dict[int, list[float]]:
        """Those of the seasons that the last fit found along each input, in its units."""
        kernel, found = self.covar_module, dict[int, list[float]]()
        for dim, frequency, _ in kernel.cycles.tolist() if isinstance(kernel, AnovaKernel) else ():
            low, high = kernel.placement[int(dim), :2].tolist()
            found.setdefault(int(dim), []).append((high - low) / frequency)
        return found

    @property
    def learns_noise(self) -> bool:
        return any(parameter.requires_grad for parameter in self.likelihood.parameters())

    def set_noise(self, problem: Problem, variance: float) -> bool:
        """Set the noise, as far as its limits allow, if it is learnt; say whether it is."""
        noise = self.likelihood.noise_covar
        if not getattr(getattr(noise, "raw_noise", None), "requires_grad", False):
            return False
        value = noise.raw_noise.new_full((1,), variance / problem.noise_unit)
        if not isinstance(noise, LearntNoise):
            limits = noise.raw_noise_constraint
            value = value.clamp(1.01 * limits.lower_bound + 1e-300, 0.99 * limits.upper_bound)
        noise.noise = value
        return True

    def row_noise(self, problem: Problem) -> DiagLinearOperator:
        """The variance of each training row, in the user's units; if it is learnt, on the link's scale."""
        shape = problem.rows.y.shape if problem.copies is None else problem.copies.owners.shape
        # GPyTorch's one way to the noise alone, with a fixed likelihood's learnt part added.
        return of_kept(self.likelihood._shaped_noise_covar(shape), problem)  # noqa: SLF001

    def row_variances(self, problem: Problem) -> Tensor:
        """The variance of each training row, on the link's scale."""
        return _on_link(problem, self.row_noise(problem)).diagonal()

    def pilot(self, problem: Problem, gaussian: Gaussian) -> Pilot | None:
        """The default kernel with the noise and mean of `gaussian`, if a fit has estimated all its parameters."""
        kernel, noise = self.covar_module, float(gaussian.noise.detach())
        if not isinstance(kernel, AnovaKernel) or not kernel.estimated or gaussian.prior.level.ndim:
            return None
        least = min(noise, LEARNT_FLOOR * (problem.spread / problem.scale) ** 2)
        with torch.no_grad():
            value = kernel.value(problem.domain)
        return Pilot(
            value,
            noise,
            (least, math.inf) if self.learns_noise and problem.is_conjugate else (noise, noise),
            float(gaussian.prior.level.detach()),
        )

    def weights(self, problem: Problem) -> Tensor:
        """Each row's precision, relative to a learnt noise."""
        weights = self.sample_weights(problem)
        return weights / problem.noise_variances if problem.noise.weighs else weights

    def sample_weights(self, problem: Problem) -> Tensor:
        """The part of `weights` that the user gave."""
        weights = getattr(self.likelihood.noise_covar, "weights", None)
        if weights is None:
            return torch.ones_like(problem.rows.y)
        return weights if problem.copies is None else weights[problem.copies.kept]

    def family(self, problem: Problem) -> Likelihood | None:
        """The likelihood of the training rows, unless they are normal on the link's scale."""
        if problem.is_conjugate:
            return None
        rows = problem.rows
        return problem.likelihood(self.likelihood.noise[0], rows.sizes_or_ones, self.weights(problem), rows.sides)

    def log_marginal_likelihood(self, problem: Problem, layout: Layout) -> Tensor:
        """Without the constraints, and up to a constant."""
        problem = problem.once
        if (family := self.family(problem)) is None:
            return self.gaussian(problem, layout).log_marginal_likelihood()
        return approximate(
            problem, self.prior(problem, layout), family, lambda gaussian: gaussian.mean
        ).log_marginal_likelihood()

    def prior(self, problem: Problem, layout: Layout) -> Prior:
        """The prior of the coefficients on `layout`."""
        return build_prior(layout, problem.domain, self.covar_module, self.mean_module)

    def gaussian(self, problem: Problem, layout: Layout) -> Gaussian:
        """The posterior without constraints, on the problem's scale."""
        return condition(self.prior(problem, layout), *self.data(problem, self.row_noise(problem)))

    def data(self, problem: Problem, noise: DiagLinearOperator) -> tuple[Data, Tensor]:
        """The standardised rows, and their noise level."""
        data, level = self._independent_data(problem, noise)
        return with_shared_errors(data, problem, level), level

    def _independent_data(self, problem: Problem, noise: DiagLinearOperator) -> tuple[Data, Tensor]:
        X, y = problem.rows.X, problem.targets
        level, weights = split_noise(_on_link(problem, noise), problem.spread**2)
        if self.has_weights and weights is not None:
            level, weights = self.likelihood.noise[0] / problem.spread**2, self.sample_weights(problem)
        if weights is not None and self.unresolved:  # no row is surer than the basis can follow
            weights = (
                1 / weights + self.unresolved * (problem.scale / problem.spread) ** 2 / level.detach()
            ).reciprocal()
        if problem.noise.weighs:  # The profile was fitted to errors that already hold what the basis misses.
            weights = (1.0 if weights is None else weights) / problem.noise_variances
        level = level * (problem.spread / problem.scale) ** 2
        slopes, slope_weights = problem.slopes, self._slope_weights(problem, level, weights)
        tensors = [X, y, *([] if weights is None else [weights]), *([] if slopes is None else [slopes, slope_weights])]
        slopes = None if slopes is None else slopes / problem.scale
        if any(map(is_differentiated, tensors)):
            if problem.group is not None:
                raise UnsupportedError("Sharded rows carry no gradients. Detach the data, and learn one noise level.")
            return with_slopes(Data(X, (y - problem.loc) / problem.scale, weights), slopes, slope_weights), level
        kept = self.cache.entries([*tensors, problem.loc, problem.scale])
        if "data" not in kept:
            with torch.inference_mode(False), torch.no_grad():
                fixed = None if weights is None else weights.clone()
                values = Data(X.clone(), (y - problem.loc) / problem.scale, fixed, problem.group)
                kept["data"] = with_slopes(values, slopes, slope_weights)
        return kept["data"], level

    @property
    def has_weights(self) -> bool:
        return getattr(self.likelihood.noise_covar, "weights", None) is not None

    def known_data(self) -> Data | None:
        """The rows as they were last summed over, if they have been."""
        return self.cache.latest.get("data")

    def carry_over(self, known: Data | None, problem: Problem) -> None:
        """If the rows of `problem` start with those that are `known`, let them keep the sums over those."""
        if known is not None and problem.is_conjugate:
            with torch.no_grad():
                self._independent_data(problem.once, self.row_noise(problem.once))[0].continue_sums(known)

    def _slope_weights(self, problem: Problem, level: Tensor, weights: Tensor | None) -> Tensor:
        """The noise of the slopes keeps its ratio to a learnt noise of the values; beside a known one, its own size."""
        if problem.rows.gradients is None:
            return level
        if not self.learns_noise and problem.noise.slope_level:
            return level.detach() * problem.scale**2 / problem.noise.slope_level * problem.slope_weights()
        return problem.slope_weights(1.0 if weights is None else float(weights.detach().median()))


def _on_link(problem: Problem, noise: DiagLinearOperator) -> DiagLinearOperator:
    """Known variances are in the units of y, whatever the family."""
    if problem.noise_unit != 1:
        return noise * noise.diagonal().new_tensor(problem.noise_unit)
    if problem.link.name == "identity" or problem.rows.variances is None:
        return noise
    return DiagLinearOperator(problem.family.link_variance(noise.diagonal(), problem.rows.y.detach()))
