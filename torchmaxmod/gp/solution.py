"""Inference as a function: from a problem, a basis and hyperparameters to the MAP."""

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.scatter import scattered
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.families.base import Family
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.laplace import Laplace, approximate
from torchmaxmod.gp.mapped import Mapped, values_at
from torchmaxmod.gp.mode import Mode, find_mode
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.runs import RunSpace
from torchmaxmod.gp.turns import turned, turned_with_mode
from torchmaxmod.problem.problem import Problem
from torchmaxmod.shaping.fibres import Fibres

MANY_BINDING = 80  # If more inequalities bind, those on sums of overlapping blocks would take too long to solve.
MOVING_STEPS = 30  # For so many steps of a family's iteration, the turn of a unimodal shape may move.


@dataclass(frozen=True)
class Solution:
    """The truncated posterior and its mode, on the problem's scale.

    Attributes:
        problem: What was solved.
        gaussian: The posterior without constraints.
        system: The rows that truncate it.
        mode: The MAP.
        noise: The mean variance of a new observation, on the link's scale; or a family's dispersion.
        learnt_noise: Whether that is learnt, or known.
        pilot: The hyperparameters, if a fit has estimated them and draws should count what is unknown of them.
        noise_share: At most this share of the noise is true noise, as far as the fit could tell.
        laplace: Under a family that is not Gaussian, the likelihood that `gaussian` stands in for.
        periods: Those of the kernel's seasons, for each input that has any.
    """

    problem: Problem
    gaussian: Gaussian
    system: InequalitySystem
    mode: Mode
    noise: Tensor
    learnt_noise: bool
    pilot: Pilot | None = None
    noise_share: float = 1.0
    laplace: Laplace | None = None
    periods: dict[int, list[float]] = field(default_factory=dict)

    @property
    def basis(self) -> HatBasis:
        return self.system.basis

    @cached_property
    def mapped(self) -> Mapped | None:
        """What keeps the constraints that `system` does not."""
        constraints = self.problem.link.carried(self.problem.constraints)
        return Mapped.of(self.gaussian, constraints, self.system.loc, self.problem.scale)

    @property
    def fibres(self) -> Fibres | None:
        return None if self.mapped is None else self.mapped.fibres

    @cached_property
    def scoring_rows(self) -> Data:
        """Normal rows that tell as much of the function as the true ones."""
        return self.gaussian.data if self.laplace is None else self.laplace.scoring_rows()

    @property
    def noisy_runs(self) -> RunSpace | None:
        """The posterior of curves whose runs have errors of their own.

        Curves without noise are a simulator's. What its runs leave unexplained is function that the fit misses.
        """
        if not isinstance(self.gaussian, RunSpace):
            return None
        return self.gaussian if self.noise_share * self.noise > settings.CLEAN_CURVES * self.problem.spread**2 else None

    def values(self, X: Tensor) -> Tensor:
        """The standardised MAP at `n x D` points of the domain."""
        return values_at(self.mapped, self.basis, self.mode.coefficients, X)

    def outcome(self, X: Tensor, sizes: Tensor | None = None, share: float = 1.0) -> Family:
        """The distribution of a new observation of mean weight at `... x D` points, with that `share` of the noise."""
        noise = self.problem.noise
        dispersion = share * self.noise * (1.0 if noise.profile is None else noise.variances(X))
        if self.noisy_runs is not None:
            dispersion = dispersion + self.problem.scale**2 * self.noisy_runs.run_variances(X)
        if self.problem.is_conjugate:
            dispersion = dispersion + (self.problem.dependence.variance or 0.0)
        return self.problem.outcome(dispersion, torch.ones_like(self.noise) if sizes is None else sizes)

    def of_new_groups(self, expected: Tensor) -> Tensor:
        """`S x ...` draws of the expected response, each with a shared error, unless `outcome` already holds that."""
        problem, count = self.problem, len(expected)
        if problem.is_conjugate or not problem.dependence.variance:
            return expected
        # Another step than the usual one, so that these ranks have nothing to do with those of the noise.
        ranks = scattered(math.sqrt(2) * torch.arange(count, device=expected.device)).argsort().argsort().to(expected)
        errors = problem.dependence.variance**0.5 * torch.special.ndtri((ranks + 1 / 2) / count) - problem.shared_shift
        latent = problem.link(expected) + errors.view(-1, *[1] * (expected.ndim - 1))
        return problem.link.inverse(latent).clamp(*problem.own_link.range)

    def unscaled(self, coefficients: Tensor) -> Tensor:
        """Standardised `coefficients` on the link's scale: without a link, in the user's units."""
        level = functions.constant(self.basis, coefficients.new_tensor(self.system.loc))
        return self.problem.scale * coefficients + level


def constrained(
    gaussian: Gaussian, exact: InequalitySystem, solver: str, hint: Tensor | None = None, deadline: Deadline = NEVER
) -> tuple[InequalitySystem, Mode]:
    """The mode under the `exact` rows; or under the divided ones, if so many bind that those would take long."""
    exact, mode = turned_with_mode(gaussian, exact, solver, hint, deadline)
    mode = None if is_differentiated(gaussian.mean) else mode
    if not exact.has_sums:
        return exact, mode or find_mode(gaussian, exact, solver, hint, deadline)
    if exact.violated(gaussian.mean.detach()[None], 1):
        with contextlib.suppress(SolverError):
            divided = exact.varied(True)
            mode = mode or find_mode(gaussian, divided, solver, hint, deadline)
            if (mode.multipliers > 0).sum() > MANY_BINDING:
                return divided, mode
    return exact, find_mode(gaussian, exact, solver, hint, deadline)


def solve(problem: Problem, basis: HatBasis, hyperparameters: Hyperparameters, solver: str) -> Solution:
    """The MAP, differentiable in the hyperparameters and the rows."""
    problem, periods = problem.once, hyperparameters.periods
    if (family := hyperparameters.family(problem)) is not None:
        found, steps = list[tuple[InequalitySystem, Mode]](), itertools.count()
        shift = float(problem.shift(hyperparameters.noise(problem).detach()))

        def peak(gaussian: Gaussian) -> Tensor:
            if found:
                system, last = found[0]
                # Two places of a turn that tie would alternate for ever, so it stays put in the end.
                system = turned(gaussian, system, solver) if next(steps) < MOVING_STEPS else system
                found[0] = system, find_mode(gaussian, system, solver, last.coefficients.detach())
            else:
                found.append(constrained(gaussian, problem.system(basis, None, shift), solver))
            return found[0][1].coefficients

        laplace = approximate(problem, hyperparameters.prior(problem, basis), family, peak)
        pilot, noise = hyperparameters.pilot(problem, laplace.gaussian), hyperparameters.noise(problem)
        share = hyperparameters.noise_share
        return Solution(problem, laplace.gaussian, *found[0], noise, False, pilot, share, laplace, periods)
    gaussian, noise = hyperparameters.gaussian(problem, basis), hyperparameters.noise(problem)
    if problem.group is not None and not isinstance(
        hyperparameters.likelihood, gpytorch.likelihoods.GaussianLikelihood
    ):
        noise = gaussian.data.mean_variance * problem.spread**2
    shift = float(problem.shift(noise.detach()))
    system, mode = constrained(gaussian, problem.system(basis, None, shift), solver)
    return Solution(
        problem,
        gaussian,
        system,
        mode,
        noise,
        hyperparameters.learns_noise,
        hyperparameters.pilot(problem, gaussian),
        hyperparameters.noise_share,
        periods=periods,
    )
