"""The posterior after a default fit: average over what the rows leave open, and then restore the shape.

Each draw takes its own set of hyperparameters, and comes from the Gaussian without constraints at that set, on knots
that may be finer than the MAP's. It is shifted by a normal amount for what no function on those knots can follow, and
is then moved to the nearest function that has the shape. Under a link that nobody stated, it gets an offset too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import LONGEST_STEP, ROUGH_DRAWS
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.gp.chains import plausible_sets
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.left_out import features_gain
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.lines import Lines
from torchmaxmod.gp.missed import missed_variance
from torchmaxmod.gp.noise_parts import noise_parts
from torchmaxmod.gp.pilot import FreeParameters, Pilot
from torchmaxmod.gp.prior import Prior, anova_prior
from torchmaxmod.gp.solution import Solution
from torchmaxmod.gp.turns import turned
from torchmaxmod.sampling.diagnostics import Diagnostics
from torchmaxmod.sampling.draws import Draws, normal
from torchmaxmod.sampling.finer import finer_basis
from torchmaxmod.sampling.metric import Followed, pointwise_metric, squared_norm
from torchmaxmod.sampling.projection import Projection, onto_equalities
from torchmaxmod.sampling.turns import Shaped, with_own_turns


@dataclass(frozen=True)
class Averaging:
    """What the draws of a solution average over. A few more rows hardly change it.

    Attributes:
        count: The number of rows that it was learnt from.
        basis: That of the draws.
        sets: Equally likely hyperparameters, each as its prior on that basis and its noise.
        missed: The variance of what no function on the basis follows.
        gain: What the variance of each Gaussian is multiplied by.
        noise_share: As in `Draws`.
        offset: The variance of what a draw adds to its response.
        optimism: As refits have measured it. The four above include it.
    """

    count: int
    basis: HatBasis
    sets: list[tuple[Prior, Tensor]]
    missed: float
    gain: float
    noise_share: float
    offset: float
    optimism: float

    @classmethod
    def of(cls, solution: Solution, optimism: float) -> "Averaging":
        assert solution.pilot is not None
        problem, data = solution.problem, solution.scoring_rows
        basis, centre = _trained_basis(solution, solution.pilot, data)
        pilots = plausible_sets(FreeParameters(centre, basis, data))
        # Where weights count the rows of each class, only the classes together make an observation with normal errors.
        rows = data.merged if problem.family.is_discrete and problem.group is None else data
        fitted = solution.gaussian if solution.laplace is None else solution.pilot.gaussian(solution.basis, rows)
        if problem.group is None and len(solution.basis.active_dims) < problem.columns.count:
            lines = Lines(problem, solution.basis, fitted)
            basis, pilots = lines.added_to(basis), lines.with_priors(pilots)
        like = data.y.new_tensor
        sets = [(anova_prior(basis, own.kernel, like(own.level)), like(own.noise)) for own in pilots]
        found = missed_variance(fitted, problem, solution.noise_share)
        missed, share, offset, growth = found.variance, found.share, 0.0, optimism**2
        if (parts := noise_parts(solution)) is not None:
            share = found.own_share
            missed += share * parts.relative / problem.scale**2 - found.as_noise
            offset = (share + 1 / problem.count) * parts.added  # Even a right fit leaves a baseline open by so much.
        missed, gain = _beyond_the_gaussian(solution, fitted, missed)
        is_known = problem.family.is_discrete or problem.rows.variances is not None
        share = 1.0 if is_known else growth * (1 - share)
        return cls(problem.count, basis, sets, growth * missed, growth * gain, share, growth * offset, optimism)


def _beyond_the_gaussian(solution: Solution, fitted: Gaussian, missed: float) -> tuple[float, float]:
    """The `missed` and the `gain` of an `Averaging`, as the closed form has them."""
    problem, gain = solution.problem, features_gain(fitted)
    if gain > 1:  # Learnt features also leave out whatever the fit judged too weak, so as much again is missed.
        missed += (gain - 1) * fitted.typical_variance()
    if solution.laplace is None:
        return missed, gain
    if problem.link.name != "identity":  # Working errors mean nothing further out than the link is near linear.
        missed = min(missed, (LONGEST_STEP / problem.scale) ** 2)
    if problem.group is None:
        family, latent = solution.laplace.likelihood.family, solution.laplace.latent
        missed += family.level_variance(problem.rows.y.detach(), latent) / problem.scale**2
    return missed, 1.0  # Working rows can leave the prior's variance in places, which must not grow.


def _trained_basis(solution: Solution, pilot: Pilot, data: Data) -> tuple[HatBasis, Pilot]:
    """The draws' basis, and the hyperparameters that suit it.

    Coarse knots hide some faults of a kernel, so it is trained again on the finer ones. If the rows then still prefer
    the coarse knots decisively, they know the function to be that simple.
    """
    coarse, finer = solution.basis, finer_basis(solution)
    if finer is coarse:
        return coarse, pilot
    least = pilot.on(coarse, data).climbed(0).value - settings.DECISIVE
    trained = pilot.on(finer, data).climbed(settings.WARM_ITERATIONS)
    return (finer, trained.pilot) if trained.value > least else (coarse, pilot)


class Averaged:
    """The `plan` and the inequalities that all draws of one solution share."""

    def __init__(self, solution: Solution, solver: str, plan: Averaging) -> None:
        assert solution.pilot is not None
        self.solution, self.solver, self.plan, self.basis, self.data = (
            solution,
            solver,
            plan,
            plan.basis,
            solution.scoring_rows,
        )
        problem, shift = solution.problem, solution.system.loc - solution.problem.loc
        self.system = solution.system.varied(False)
        if self.basis is not solution.basis:
            self.system = problem.system(self.basis, None, shift)
            if self.system.turns:
                self.system = turned(solution.pilot.gaussian(self.basis, self.data), self.system, solver)
        # Exact rows are left out of this, because their noise is next to none, and so each Gaussian already meets them.
        self.stated = (
            self.system if problem.rows.exact is None else problem.system(self.basis, problem.constraints, shift)
        )

    def sample(self, count: int, generator: torch.Generator, tick: Callable[[], object]) -> Draws | None:
        """`count` independent draws; `None` if the shape leaves no room to project them."""
        free = self._free_draws(max(count, 2 * ROUGH_DRAWS), generator, tick)
        draws, trial = free[:count], free[: 2 * ROUGH_DRAWS]
        metric = functools.cache(lambda: self._metric(trial, generator))
        mode = functions.transfer(self.solution.basis, self.solution.mode.coefficients, self.basis)

        def project(system: InequalitySystem, some: Tensor, typical: Tensor) -> Tensor | None:
            if not len(some) or not (broken := system.violation(some) > system.tolerance).any():
                return some
            norm = functools.partial(squared_norm, metric())
            moved = Projection(system, metric(), norm, typical, mode, self.solver, tick)(some[broken])
            return None if moved is None else some.index_put((broken,), moved)

        if self.system.turns:
            found = with_own_turns(self.system, free, count, project)
        else:
            found = None if (moved := project(self.system, draws, trial)) is None else Shaped(moved, self.system)
        if found is None:
            return None
        diagnostics = Diagnostics(count, count, 1.0, projected=not torch.equal(found.draws, draws))
        made = Draws.of(found.draws, found.system, diagnostics, self.plan.noise_share, found.mean)
        return dataclasses.replace(made, offsets=self._offsets(count, generator))

    def _offsets(self, count: int, generator: torch.Generator) -> Tensor | None:
        if not self.plan.offset:
            return None
        half = math.sqrt(self.plan.offset) * normal(math.ceil(count / 2), 1, generator)[:, 0]
        return torch.cat([half, -half])[:count]

    def _gaussian(self, index: int) -> Gaussian:
        prior, noise = self.plan.sets[index]
        return condition(prior, self.data, noise)

    def _metric(self, trial: Tensor, generator: torch.Generator) -> Gaussian | Followed:
        problem, rest = self.solution.problem, self.basis.without_levels
        if rest is not self.basis and isinstance(gaussian := self._gaussian(0), LevelSpace):
            return Followed(pointwise_metric(problem, rest, trial[:, : rest.size], generator), gaussian)
        return pointwise_metric(problem, self.basis, trial, generator)

    def _free_draws(self, count: int, generator: torch.Generator, tick: Callable[[], object]) -> Tensor:
        """Draws that meet the equalities alone. The sets share them equally, and their order is random."""
        device, parts = generator.device, []
        order = torch.randperm(len(self.plan.sets), generator=generator, device=device).tolist()
        level = functions.constant(self.basis, self.data.y.new_tensor(math.sqrt(self.plan.missed)))
        for place, index in enumerate(order):
            gaussian, share = self._gaussian(index), len(range(place, count, len(order)))
            half = math.ceil(share / 2)
            deviations = math.sqrt(self.plan.gain) * gaussian.root(normal(half, gaussian.width, generator))
            deviations = deviations + level * normal(half, 1, generator)
            # Mirrored pairs halve the work, and keep chance out of the draws' mean.
            part = gaussian.mean + torch.cat([deviations, -deviations])[:share]
            parts.append(onto_equalities(part, gaussian, self.stated))
            tick()
        return torch.cat(parts)[torch.randperm(count, generator=generator, device=device)]
