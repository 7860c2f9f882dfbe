"""Training a model's own hyperparameters on the final basis, starting from the pilot's."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.inference.contradiction import contradiction
from torchmaxmod.inference.gaussian import FunctionSpace
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.kernels import AnovaKernel
from torchmaxmod.inference.optimise import maximise
from torchmaxmod.inference.solution import Solution, solve
from torchmaxmod.problem.problem import Problem


def train(problem: Problem, basis: HatBasis, own: Hyperparameters, solver: str) -> tuple[Solution, str | None]:
    """Train `own` in place; return the solution, and a message if the data contradict the shape."""
    variances = problem.rows.variances
    exact = variances is not None and bool((variances == 0).all())

    def evidence() -> Tensor:
        return own.gaussian(problem, basis).log_evidence()

    if not isinstance(own.covar_module, AnovaKernel):
        _train_from_two_starts(problem, own, evidence)
    elif basis.active_dims and not exact:  # a grid that barely interpolates would ask for a rough kernel
        maximise(own, evidence, problem.count, 12)
    with torch.no_grad():
        solution = solve(problem, basis, own, solver)
        message = contradiction(solution)
        if _widen(own, solution):
            solution = solve(problem, basis, own, solver)
        return _with_honest_noise(solution, own, solver), message


def _train_from_two_starts(problem: Problem, own: Hyperparameters, evidence: Callable[[], Tensor]) -> None:
    short = own.copy()
    for kernel in short.covar_module.modules():
        if getattr(kernel, "has_lengthscale", False) and kernel.raw_lengthscale.requires_grad:
            least = kernel.raw_lengthscale_constraint.lower_bound
            kernel.lengthscale = least + (kernel.lengthscale.detach() - least) / 4
    # An untrained kernel with little noise gives a wild first step.
    own.set_noise(max(float(own.noise), 0.01 * problem.spread**2))
    reached, first = maximise(own, evidence, problem.count, 60), own.copy()
    own.load_state_dict(short.state_dict())
    if maximise(own, evidence, problem.count, 60) <= reached:
        own.load_state_dict(first.state_dict())


def _with_honest_noise(solution: Solution, own: Hyperparameters, solver: str) -> Solution:
    """Raise the noise to match the MAP's residuals: the likelihood ignores the constraints."""
    for _ in range(5):
        gaussian, mode = solution.gaussian, solution.mode
        binding = (mode.multipliers > 0).sum()
        if not binding:
            break
        freedom = min(float(gaussian.residual_freedom() + binding), gaussian.data.count)
        ratio = float(gaussian.misfit(mode.coefficients) / freedom / gaussian.noise)
        if ratio < 1.05 or not own.set_noise(ratio * float(solution.noise)):
            break
        solution = solve(solution.problem, solution.basis, own, solver)
    return solution


def _widen(own: Hyperparameters, solution: Solution) -> bool:
    """Scale a learnt noise and the default kernel together, which widens the intervals and leaves the MAP.

    Maximum likelihood leaves them too narrow, because knots and kernel were fitted to the same rows, and
    because the kernel may be the wrong one. Leave-one-out errors show the latter.
    """
    gaussian = solution.gaussian
    fitted = sum(3 + len(knots) - 2 for knots in solution.basis.knots.values())  # kernel parameters and inner knots
    factor = 1 / (1 - min(fitted / max(float(gaussian.residual_freedom()), 1.0), 1 / 3))
    if isinstance(gaussian, FunctionSpace):
        factor *= float(gaussian.leave_one_out().square().mean().clamp(1, 4))
    if not own.set_noise(factor * float(solution.noise)):
        return False
    kernel = own.covar_module
    if isinstance(kernel, AnovaKernel) and all(parameter.requires_grad for parameter in kernel.parameters()):
        kernel.raw_variance.add_(math.log(factor))
        kernel.raw_coupling.sub_(math.log(factor))
    return True
