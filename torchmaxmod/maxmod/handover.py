"""Training a model's own hyperparameters on the final basis, starting from the pilot's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import TRIES
from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.gp.contradiction import contradiction
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.lbfgs import maximise
from torchmaxmod.gp.noise import LearntLikelihood
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.solution import Solution, solve
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.kernels.parameters import ROUGH, VARIANCE
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.working_rows import TEMPERING, WorkingRows
from torchmaxmod.problem.problem import Problem

SLACK = 1.05  # The MAP's squared residuals may exceed the noise by this factor before anything is done about it.
CLEARLY_NOISIER = 3.0  # Two estimates of one noise seldom differ by more than this factor.


class NoiseBound(NamedTuple):
    """The noise that the survey, with its fine knots and all interactions, found on so many rows."""

    noise: float
    rows: int

    @classmethod
    def of(cls, fit: Fit) -> "NoiseBound":
        return cls(fit.pilot.noise, fit.rows.data.count)


class Estimates(NamedTuple):
    """What a search hands to the model.

    Attributes:
        pilot: The hyperparameters.
        unresolved: The variance that the basis is expected to miss.
        noise_share: The most of the noise that can be true noise.
    """

    pilot: Pilot
    unresolved: float
    noise_share: float


def estimates(fit: Fit, bound: NoiseBound | None) -> Estimates:
    rows, problem, noise = fit.rows, fit.rows.problem, fit.pilot.noise
    unresolved, share = fit.spec.unresolved, 1.0
    if rows.tempering < TEMPERING or rows.sample_only().has_heavy_rows(TEMPERING):
        unresolved = rows.tempering * noise
    if bound is not None:
        # Noise that the survey clearly did not need is the basis's doing.
        unresolved = max(unresolved, noise - fit.shape_cost - CLEARLY_NOISIER * bound.noise)
        if not rows.known_noise:
            error = math.sqrt(max(2 / bound.rows - 2 / problem.count, 0.0))
            share = min(bound.noise * (1 + math.sqrt(2 * settings.DECISIVE) * error) / noise, 1.0)
    return Estimates(fit.pilot, unresolved, share)


@torch.no_grad()
def handed_over(found: Estimates, rows: WorkingRows, own: Hyperparameters, problem: Problem) -> Hyperparameters:
    """A copy of `own`, which is for `problem`, with what was `found` on `rows` of its trainable parameters."""
    own, scale, pilot = own.copy(), rows.problem.scale, found.pilot
    ratio, kernel, mean = scale / problem.scale, own.covar_module, own.mean_module
    if isinstance(kernel, AnovaKernel):
        kernel.assign(pilot.kernel.rescaled(ratio**2))
        kernel.unresolved.fill_(found.unresolved * ratio**2)
        # Two estimates of uneven or heavy-tailed noise differ by much, so one bounds the other only loosely.
        slack = CLEARLY_NOISIER if problem.noise.profile or problem.noise.forms else 1.0
        kernel.noise_share.fill_(min(slack * found.noise_share, 1.0))
    if _is_plain(mean):
        mean.raw_constant.fill_(ratio * pilot.level + (rows.problem.loc - problem.loc) / problem.scale)
    noise = pilot.noise * rows.noise_unit
    if problem.family.is_quasi:  # Counts are taken to vary as their family says, unless they clearly vary more.
        least, error = rows.least_dispersion, math.sqrt(2 / rows.sample.count)
        own.likelihood.noise_covar.noise = noise if noise > least * (1 + 3 * error) else least
    else:
        own.set_noise(problem, rows.dispersion if rows.known_noise and not problem.is_conjugate else noise)
    return own


def finish(
    problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options, settled: bool
) -> tuple[Solution, str | None]:
    """Train `own` in place, unless it is the pilot and that has `settled` on the basis.

    Returns:
        The solution, and a message if the data contradict the shape.
    """
    kernel, variances = own.covar_module, problem.rows.variances

    def log_likelihood() -> Tensor:
        return own.log_marginal_likelihood(problem, basis)

    def is_late() -> bool:
        return from_first_rank(lambda: options.deadline.passed, problem.group)

    def climb(iterations: int) -> float:
        """L-BFGS has to learn the curvature, so it gets two steps for each that Newton's method would."""
        return maximise(own, log_likelihood, problem.count, 2 * iterations, is_late)

    if not isinstance(kernel, AnovaKernel):
        _train_from_two_starts(problem, own, climb)
    elif (
        basis.axes and basis.curves is None and (variances is None or variances.any())
    ):  # bare interpolation would ask for a rough kernel
        plain = kernel.estimated and _is_plain(own.mean_module) and isinstance(own.likelihood, LearntLikelihood)
        is_trained = settled and plain and (own.learns_noise or problem.family.is_discrete)
        if not (is_trained or is_late()):
            climb(settings.WARM_ITERATIONS)
    with torch.no_grad():
        solution = solve(problem, basis, own, options.solver)
        if _excess_misfit(solution) > SLACK:
            solution = _with_kinks(solution, own, options.solver, is_late)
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


def _with_kinks(solution: Solution, own: Hyperparameters, solver: str, is_late: Callable[[], bool]) -> Solution:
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
    while not is_late():
        trial = best.copy()
        trial.covar_module.raw_rough[dims] = torch.maximum(kernel.raw[ROUGH, dims], rough.clamp_max(0))
        found = solve(solution.problem, solution.basis, trial, solver)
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
