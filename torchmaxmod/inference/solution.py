"""Inference as a function: from a problem, a basis and hyperparameters to the MAP."""

from dataclasses import dataclass

import gpytorch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.system import RowSystem
from torchmaxmod.inference.gaussian import Gaussian
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.laplace import Laplace, approximate
from torchmaxmod.inference.mode import Mode, find_mode
from torchmaxmod.inference.pilot import Pilot
from torchmaxmod.problem.problem import Problem


@dataclass(frozen=True)
class Solution:
    """The truncated posterior and its mode, on the problem's scale.

    Attributes:
        problem: What was solved.
        gaussian: The posterior without constraints.
        system: The rows that truncate it.
        mode: The MAP.
        noise: The variance of a new observation, on the link's scale; or a family's dispersion.
        learnt_noise: Whether that is learnt, or known.
        pilot: The hyperparameters, if a fit has estimated them and draws should count what is unknown of them.
        unresolved: The variance that the fit found the basis to miss.
        laplace: Under a family that is not Gaussian, the likelihood that `gaussian` stands in for.
    """

    problem: Problem
    gaussian: Gaussian
    system: RowSystem
    mode: Mode
    noise: Tensor
    learnt_noise: bool
    pilot: Pilot | None = None
    unresolved: float = 0.0
    laplace: Laplace | None = None

    @property
    def basis(self) -> HatBasis:
        return self.system.basis

    def unscaled(self, coefficients: Tensor) -> Tensor:
        """Standardised `coefficients` on the link's scale: without a link, in the user's units."""
        level = functions.constant(self.basis, coefficients.new_tensor(self.system.loc))
        return self.problem.scale * coefficients + level


def solve(problem: Problem, basis: HatBasis, hyperparameters: Hyperparameters, solver: str) -> Solution:
    """The MAP, differentiable in the hyperparameters and the rows."""
    if (family := hyperparameters.family(problem)) is not None:
        system, modes = problem.system(basis), list[Mode]()

        def peak(gaussian: Gaussian) -> Tensor:
            modes[:] = [find_mode(gaussian, system, solver, modes[0].coefficients.detach() if modes else None)]
            return modes[0].coefficients

        laplace = approximate(problem, hyperparameters.prior(problem, basis), family, peak)
        return Solution(
            problem, laplace.gaussian, system, modes[0], hyperparameters.noise(problem), False, laplace=laplace
        )
    gaussian, noise = hyperparameters.gaussian(problem, basis), hyperparameters.noise(problem)
    if problem.group is not None and not isinstance(
        hyperparameters.likelihood, gpytorch.likelihoods.GaussianLikelihood
    ):
        noise = gaussian.data.mean_variance * problem.spread**2
    system = problem.system(basis, shift=float(problem.shift(noise.detach())))
    return Solution(
        problem,
        gaussian,
        system,
        find_mode(gaussian, system, solver),
        noise,
        hyperparameters.learns_noise,
        hyperparameters.pilot(problem, gaussian),
        hyperparameters.unresolved,
    )
