"""Training a model's own hyperparameters on the final basis, starting from the pilot's."""

import math
from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.hyperparameters.lbfgs import maximise
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import LearntLikelihood
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.inference.contradiction import contradiction
from torchmaxmod.inference.solution import Solution, solve
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.sample import Sample
from torchmaxmod.problem.problem import Problem

OVERDISPERSED = 4.5  # over √n, about three standard errors of a dispersion


@torch.no_grad()
def handed_over(
    pilot: Pilot, sample: Sample, own: Hyperparameters, problem: Problem, unresolved: float
) -> Hyperparameters:
    """A copy of `own`, which is for `problem`, with what the pilot of `sample` knows of its trainable parameters."""
    own, scale = own.copy(), sample.problem.scale
    ratio, kernel, mean = scale / problem.scale, own.covar_module, own.mean_module
    if isinstance(kernel, AnovaKernel):
        kernel.assign(pilot.kernel.rescaled(ratio**2))
        kernel.unresolved.fill_(unresolved * ratio**2)
    if _is_plain(mean):
        mean.raw_constant.fill_(ratio * pilot.level + (sample.problem.loc - problem.loc) / problem.scale)
    noise = pilot.noise * scale**2 * sample.typical_weight
    if problem.family.is_quasi:  # how many times their own variance the counts have, if clearly more
        own.likelihood.noise_covar.noise = noise if noise > 1 + OVERDISPERSED / math.sqrt(sample.data.count) else 1.0
    else:
        own.set_noise(problem, sample.latent(sample.picked[:1])[1] if problem.family.size_name else noise)
    return own


def train(
    problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options, settled: bool
) -> tuple[Solution, str | None]:
    """Train `own` in place, unless it is the pilot and that has `settled` on the basis.

    Returns:
        The solution, and a message if the data contradict the shape.
    """
    kernel, variances = own.covar_module, problem.rows.variances

    def evidence() -> Tensor:
        return own.log_marginal_likelihood(problem, basis)

    def climb(iterations: int) -> float:
        return maximise(own, evidence, problem.count, iterations, lambda: options.is_late(problem.group))

    if not isinstance(kernel, AnovaKernel):
        _train_from_two_starts(problem, own, climb)
    elif basis.axes and (variances is None or variances.any()):  # bare interpolation would ask for a rough kernel
        plain = kernel.estimated and _is_plain(own.mean_module) and isinstance(own.likelihood, LearntLikelihood)
        if not (settled and plain and (own.learns_noise or problem.family.size_name)):
            climb(12)
    with torch.no_grad():
        solution = solve(problem, basis, own, options.solver)
        return _with_honest_noise(solution, own, options.solver), contradiction(solution)


def _is_plain(mean: gpytorch.means.Mean) -> bool:
    return (
        type(mean) is gpytorch.means.ConstantMean and mean.raw_constant.requires_grad and not list(mean.constraints())
    )


def _train_from_two_starts(problem: Problem, own: Hyperparameters, climb: Callable[[int], float]) -> None:
    short = own.copy()
    for kernel in short.covar_module.modules():
        if getattr(kernel, "has_lengthscale", False) and kernel.raw_lengthscale.requires_grad:
            least = kernel.raw_lengthscale_constraint.lower_bound
            kernel.lengthscale = least + (kernel.lengthscale.detach() - least) / 4
    # An untrained kernel with little noise gives a wild first step.
    own.set_noise(problem, max(float(own.noise(problem).detach()), 0.01 * problem.spread**2))
    reached, first = climb(60), own.copy()
    own.load_state_dict(short.state_dict())
    if climb(60) <= reached:
        own.load_state_dict(first.state_dict())


def _with_honest_noise(solution: Solution, own: Hyperparameters, solver: str) -> Solution:
    """Raise the noise to match the MAP's residuals: the likelihood ignores the constraints."""
    for _ in range(5):
        gaussian, mode = solution.gaussian, solution.mode
        binding = (mode.multipliers > 0).sum()
        if not binding or solution.laplace is not None:
            break
        freedom = min(float(gaussian.residual_freedom() + binding), gaussian.data.count)
        ratio = float(gaussian.misfit(mode.coefficients) / freedom / gaussian.noise)
        if ratio < 1.05 or not own.set_noise(solution.problem, ratio * float(solution.noise)):
            break
        solution = solve(solution.problem, solution.basis, own, solver)
    return solution
