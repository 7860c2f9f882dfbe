"""Draws from the truncated posterior."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchmaxmod import _limits
from torchmaxmod._numerics import ROUGH_DRAWS
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.inference.diagnostics import Diagnostics
from torchmaxmod.inference.solution import Solution
from torchmaxmod.posterior.mode import Ellipsoid, find_mode
from torchmaxmod.sampling.chains import BOUNCES, Chains
from torchmaxmod.sampling.draws import Draws
from torchmaxmod.sampling.pooling import Pooled, pooled
from torchmaxmod.sampling.projected import projected
from torchmaxmod.sampling.region import Region

ACCEPTANCE = 0.2  # Rejection sampling is used if this share of the draws without constraints have the shape.
# Sums over overlapping blocks give endless constraints. Past this many, each block must have the shape alone.
SUM_ACTIVE = 500
# Projection costs as much as a bounce for about every tenth knot, and a free draw breaks a constraint for each bounce.
FEW_BOUNCES, KNOTS_FOR_A_BOUNCE = 12, 10
STUCK = 0.95  # Chains that reject this share of their trajectories have hardly left their start.
PATIENCE = 3.0  # A terminal shows progress after this many seconds.
SHORTEST_CHAIN = 16  # R-hat needs chains of at least this many draws.
CHEAP = 15_000  # Chains that mix poorly run again with thinning, if their bounces times constraints are below this.


@torch.no_grad()
def sample(solution: Solution, count: int, seed: int, solver: str) -> Draws:
    """Draw `count` coefficient vectors by rejection, by exact HMC or by projection, from a generator of their own."""
    size = solution.basis.size
    _limits.check(count * size, _limits.DRAWN_ENTRIES, "The number of draws times knots", "Ask for fewer draws.")
    gaussian: Ellipsoid = solution.gaussian
    if solution.pilot is not None:
        gaussian = pooled(solution.gaussian, solution.pilot, solution.unresolved, solution.laplace is not None)
    generator = torch.Generator(solution.system.device).manual_seed(seed)
    if solution.laplace is None and (independent := _independent(gaussian, solution, count, generator)) is not None:
        return independent
    _limits.check(size, _limits.SAMPLED_KNOTS, "The number of knots to sample", "Fit with a smaller max_knots.")
    with tqdm(desc="Sampling", unit=" steps", disable=None, leave=False, delay=PATIENCE) as bar:
        sampler = _Sampler(solution, gaussian, count, generator, solver, bar.update)
        draws = None
        if isinstance(gaussian, Pooled):
            draws = None if sampler.is_crowded() else sampler.by_chains(True)
            draws = draws or projected(sampler.region(sampler.listed), gaussian, count, generator, bar.update)
        draws = draws or sampler.by_chains(False)
    assert draws is not None
    if draws.diagnostics.rejected > STUCK or math.isinf(draws.diagnostics.r_hat):
        raise SolverError(
            "The sampler's chains did not move, so their draws are no posterior. The data may press hard on a "
            "constraint. Allow more noise, use fewer knots, or fit the default kernel with fit_maxmod."
        )
    return draws


@dataclass(frozen=True)
class _Sampler:
    solution: Solution
    gaussian: Ellipsoid
    count: int
    generator: torch.Generator
    solver: str
    tick: Callable[[], object]

    @cached_property
    def listed(self) -> InequalitySystem:
        """Inequalities that hold block by block, and so are few enough to list."""
        system = self.solution.system
        return system.varied(True) if system.has_sums else system

    @property
    def affordable(self) -> float:
        """The bounces of a trajectory for which projection would take as long."""
        return max(FEW_BOUNCES, self.solution.basis.size / KNOTS_FOR_A_BOUNCE)

    def is_crowded(self) -> bool:
        """Whether chains are not worth trying."""
        solution = self.solution
        if solution.laplace is not None:
            return False
        free = self.gaussian.mean + self.gaussian.root(_white(self.gaussian, 8, self.generator))
        return solution.system.count_violated(free) > self.affordable * len(free)

    def region(self, rows: InequalitySystem) -> Region:
        solution, gaussian, mode = self.solution, self.gaussian, self.solution.mode
        if rows is not solution.system:
            mode = find_mode(solution.gaussian, rows, self.solver, mode.coefficients)
        if isinstance(gaussian, Pooled):  # the same point; the sampler only needs it feasible, and near the peak
            white = torch.nn.functional.pad(mode.white / gaussian.scale, (0, len(gaussian.shifts)))
            mode = dataclasses.replace(mode, white=white)
        return Region(gaussian, rows, mode, self.solver)

    def by_chains(self, choosy: bool) -> Draws | None:
        """Draws by HMC. If `choosy`, projection could serve instead, so give up unless the chains are quick and mix."""
        solution, count, exact = self.solution, self.count, self.solution.laplace is not None
        width = min(max(math.ceil(count / SHORTEST_CHAIN), 8), max(64, min(512, count // 64)))
        most = (BOUNCES if exact else min(2 * self.affordable, BOUNCES)) if choosy else math.inf
        for rows in dict.fromkeys([solution.system, self.listed]):
            chains = Chains(self.region(rows), width, self.generator, solution.laplace, self.tick)
            if chains.warm_up(SUM_ACTIVE if rows.has_sums else math.inf, most):
                break
            if choosy and not exact or rows is self.listed:
                return None
        chains.make_up_for_truncation(solution.mode.coefficients)
        if choosy and not exact and chains.pushed_off(solution.mode.coefficients):
            return None

        length = max(math.ceil(count / width), SHORTEST_CHAIN)
        draws, diagnostics = chains.run(length, 1, count)
        work = (2 + diagnostics.bounces) * (300 + len(chains.region.active)) + solution.basis.size
        if diagnostics.effective_size < count / 4 and work < CHEAP:  # one firm constraint is enough to slow the chains
            draws, diagnostics = chains.run(length, 4, count)
        if choosy and diagnostics.poor:
            return None
        return Draws.of(draws.flatten(0, 1)[-count:], diagnostics, 1 / chains.power)


def _white(gaussian: Ellipsoid, count: int, generator: torch.Generator) -> Tensor:
    return torch.randn(count, gaussian.width, generator=generator, dtype=torch.float64, device=generator.device)


def _independent(gaussian: Ellipsoid, solution: Solution, count: int, generator: torch.Generator) -> Draws | None:
    """By rejection, and widened as the chains would be."""
    if not isinstance(gaussian, Pooled):
        return _by_rejection(gaussian, solution.system, count, generator)
    if (trial := _by_rejection(gaussian, solution.system, 4 * ROUGH_DRAWS, generator)) is None:
        return None
    if trial.diagnostics.rejected:
        white = _white(gaussian, 4 * ROUGH_DRAWS, generator)
        gaussian = gaussian.scaled(
            gaussian.lost_to(trial.coefficients, solution.mode.coefficients, gaussian.root(white))
        )
    draws = _by_rejection(gaussian, solution.system, count, generator)
    return draws and dataclasses.replace(draws, widening=gaussian.scale**2)


def _by_rejection(
    gaussian: Ellipsoid, system: InequalitySystem, count: int, generator: torch.Generator
) -> Draws | None:
    """Independent draws, if the constraints turn away few enough."""
    kept, found, tried = [], 0, 0
    while found < count and not system.equalities():
        batch = min(math.ceil(1.1 * (count - found) * tried / found), 4 * count) if tried else ROUGH_DRAWS
        white = _white(gaussian, batch, generator)
        draws = gaussian.mean + gaussian.root(white)
        kept.append(draws[system.violation(draws) <= system.tolerance] if system.kinds else draws)
        found, tried = found + len(kept[-1]), tried + batch
        if found < ACCEPTANCE * tried and tried == ROUGH_DRAWS:
            return None
    if not kept:
        return None
    return Draws.of(torch.cat(kept)[:count], Diagnostics(count, count, 1.0, rejected=1 - found / tried))
