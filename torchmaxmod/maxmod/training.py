"""Training a model's own hyperparameters on the final basis, starting from the pilot's."""

import math
from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import TRIES
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.hyperparameters.lbfgs import maximise
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import LearntLikelihood
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.inference.contradiction import contradiction
from torchmaxmod.inference.solution import Solution, solve
from torchmaxmod.kernels.anova import ROUGH, VARIANCE
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.search_data import SearchData
from torchmaxmod.problem.problem import Problem

SLACK = 1.05  # The MAP's squared residuals may exceed the noise by this factor before anything is done about it.


@torch.no_grad()
def handed_over(
    pilot: Pilot, rows: SearchData, own: Hyperparameters, problem: Problem, unresolved: float, noise_share: float
) -> Hyperparameters:
    """A copy of `own`, which is for `problem`, with what the pilot of `rows` knows of its trainable parameters."""
    own, scale = own.copy(), rows.problem.scale
    ratio, kernel, mean = scale / problem.scale, own.covar_module, own.mean_module
    if isinstance(kernel, AnovaKernel):
        kernel.assign(pilot.kernel.rescaled(ratio**2))
        kernel.unresolved.fill_(unresolved * ratio**2)
        kernel.noise_share.fill_(noise_share)
    if _is_plain(mean):
        mean.raw_constant.fill_(ratio * pilot.level + (rows.problem.loc - problem.loc) / problem.scale)
    noise = pilot.noise * rows.noise_unit
    if problem.family.is_quasi:  # Counts are taken to vary as their family says, unless they clearly vary more.
        least, error = rows.least_dispersion, math.sqrt(2 / rows.data.count)
        own.likelihood.noise_covar.noise = noise if noise > least * (1 + 3 * error) else least
    else:
        own.set_noise(problem, rows.dispersion if rows.known_noise and not problem.is_conjugate else noise)
    return own


def train(
    problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options, settled: bool
) -> tuple[Solution, str | None]:
    """Train `own` in place, unless it is the pilot and that has `settled` on the basis.

    Returns:
        The solution, and a message if the data contradict the shape.
    """
    kernel, variances = own.covar_module, problem.rows.variances

    def log_likelihood() -> Tensor:
        return own.log_marginal_likelihood(problem, basis)

    def climb(iterations: int) -> float:
        """L-BFGS has to learn the curvature, so it gets two steps for each that Newton's method would."""
        return maximise(own, log_likelihood, problem.count, 2 * iterations, lambda: options.is_late(problem.group))

    if not isinstance(kernel, AnovaKernel):
        _train_from_two_starts(problem, own, climb)
    elif basis.axes and (variances is None or variances.any()):  # bare interpolation would ask for a rough kernel
        plain = kernel.estimated and _is_plain(own.mean_module) and isinstance(own.likelihood, LearntLikelihood)
        is_trained = settled and plain and (own.learns_noise or problem.family.is_discrete)
        if not is_trained and not options.is_late(problem.group):
            climb(settings.WARM_ITERATIONS)
    with torch.no_grad():
        solution = solve(problem, basis, own, options.solver)
        if _excess_misfit(solution) > SLACK:
            solution = _with_kinks(solution, own, options)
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
    own.set_noise(problem, max(float(own.noise(problem).detach()), settings.FIRST_NOISE * problem.dispersion_unit))
    reached, first = climb(settings.ITERATIONS), own.copy()
    own.load_state_dict(short.state_dict())
    if climb(settings.ITERATIONS) <= reached:
        own.load_state_dict(first.state_dict())


def _excess_misfit(solution: Solution) -> float:
    """The MAP's squared residuals over what the noise explains, or 1 if the shape is not their cause."""
    gaussian, mode = solution.gaussian, solution.mode
    binding = (mode.multipliers > 0).sum()
    if not binding or solution.laplace is not None:
        return 1.0
    freedom = min(float(gaussian.residual_freedom() + binding), gaussian.rows.count)
    return float(gaussian.misfit(mode.coefficients) / freedom / gaussian.noise)


def _with_kinks(solution: Solution, own: Hyperparameters, options: Options) -> Solution:
    """Roughen the kernel for as long as that makes the rows and the shape together decisively likelier.

    A shape can force a kink that no row shows, as where a line meets a bound just past the last row. The likelihood
    ignores the shape, so its kernel forbids that kink, and the MAP would bend away from the rows instead.
    """
    kernel, dims = own.covar_module, list(solution.basis.axes)
    if not (isinstance(kernel, AnovaKernel) and kernel.estimated):
        return solution

    def merit(of: Solution) -> float:
        return float(of.gaussian.log_marginal_likelihood() - of.mode.white.square().sum() / 2)

    # At first each knot may vary by itself as much as the noise, and then by ten times more variance at each turn.
    rough = solution.gaussian.noise.log() - kernel.raw[VARIANCE, dims]
    best, first = own, solution
    while not options.is_late(solution.problem.group):
        trial = best.copy()
        trial.covar_module.raw_rough[dims] = torch.maximum(kernel.raw[ROUGH, dims], rough.clamp_max(0))
        found = solve(solution.problem, solution.basis, trial, options.solver)
        if merit(found) < merit(solution) + settings.DECISIVE:
            break
        best, solution, rough = trial, found, rough + math.log(10)
    if best is own or contradiction(solution):  # Where the rows themselves break the shape, the kernel is not to blame.
        return first
    own.load_state_dict(best.state_dict())
    return solution


def _with_honest_noise(solution: Solution, own: Hyperparameters, solver: str) -> Solution:
    """Raise the noise to match the MAP's residuals: the likelihood ignores the constraints."""
    for _ in range(TRIES):
        ratio = _excess_misfit(solution)
        if ratio < SLACK or not own.set_noise(solution.problem, ratio * float(solution.noise)):
            break
        solution = solve(solution.problem, solution.basis, own, solver)
    return solution
