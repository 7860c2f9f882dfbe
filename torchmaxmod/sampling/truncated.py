"""The paper's posterior: the Gaussian at the fitted hyperparameters, truncated to the functions with the shape."""

import math
from collections.abc import Callable

import torch

from torchmaxmod.common import size_limits
from torchmaxmod.common.numerics import ROUGH_DRAWS
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.mode import find_mode
from torchmaxmod.gp.solution import Solution
from torchmaxmod.sampling.chains import Chains
from torchmaxmod.sampling.diagnostics import Diagnostics
from torchmaxmod.sampling.draws import Draws, normal
from torchmaxmod.sampling.region import Region

ACCEPTANCE = 0.2  # Rejection sampling is used if this share of the draws without constraints have the shape.
# Sums over overlapping blocks give endless constraints. Past this many, each block must have the shape alone.
SUM_ACTIVE = 500
STUCK = 0.95  # Chains that reject this share of their trajectories have hardly left their start.
SHORTEST_CHAIN = 16  # R-hat needs chains of at least this many draws.
CHEAP = 15_000  # Chains that mix poorly run again with thinning, if their bounces times constraints are below this.
THINNING = 4  # Chains whose effective size is under one in so many draws run again, and keep one in so many.
LARGEST_BATCH = 4  # Rejection holds at most this many times the draws that are asked for.


def truncated(
    solution: Solution, count: int, generator: torch.Generator, solver: str, tick: Callable[[], object]
) -> Draws:
    """`count` draws: by rejection if that is quick, and else by exact Hamiltonian Monte Carlo."""
    if solution.laplace is None and (independent := _by_rejection(solution, count, generator)) is not None:
        return independent
    size = solution.basis.size
    size_limits.check(size, size_limits.SAMPLED_KNOTS, "The number of knots to sample", "Fit with a smaller max_knots.")
    width = min(max(math.ceil(count / SHORTEST_CHAIN), 8), max(64, min(512, count // 64)))
    chains = _warm_chains(solution, width, generator, solver, tick)
    length = max(math.ceil(count / width), SHORTEST_CHAIN)
    draws, diagnostics = chains.run(length, 1, count)
    work = (2 + diagnostics.bounces) * (300 + len(chains.region.active)) + size
    if (
        diagnostics.effective_size < count / THINNING and work < CHEAP
    ):  # One firm constraint is enough to slow the chains.
        draws, diagnostics = chains.run(length, THINNING, count)
    if diagnostics.rejected > STUCK or math.isinf(diagnostics.r_hat):
        raise SolverError(
            "The sampler's chains did not move, so their draws are no posterior. The data may press hard on a "
            "constraint. Allow more noise, use fewer knots, or fit the default kernel with fit_maxmod."
        )
    return Draws.of(draws.flatten(0, 1)[-count:], solution.system, diagnostics)


def _warm_chains(
    solution: Solution, width: int, generator: torch.Generator, solver: str, tick: Callable[[], object]
) -> Chains:
    gaussian, system, mode = solution.gaussian, solution.system, solution.mode
    chains = Chains(Region(gaussian, system, mode, solver), width, generator, solution.laplace, tick)
    if not chains.warm_up(SUM_ACTIVE if system.has_sums else math.inf):
        system = system.varied(True)
        mode = find_mode(gaussian, system, solver, mode.coefficients)
        chains = Chains(Region(gaussian, system, mode, solver), width, generator, solution.laplace, tick)
        chains.warm_up()
    return chains


def _by_rejection(solution: Solution, count: int, generator: torch.Generator) -> Draws | None:
    """Independent draws, if the constraints turn away few enough."""
    gaussian, system = solution.gaussian, solution.system
    if system.equalities():
        return None
    kept, found, tried = [], 0, 0
    while found < count:
        batch = min(math.ceil((count - found) * tried / found), LARGEST_BATCH * count) if tried else ROUGH_DRAWS
        draws = gaussian.mean + gaussian.root(normal(batch, gaussian.width, generator))
        kept.append(draws[system.violation(draws) <= system.tolerance] if system.kinds else draws)
        found, tried = found + len(kept[-1]), tried + batch
        if found < ACCEPTANCE * tried and tried == ROUGH_DRAWS:
            return None
    return Draws.of(torch.cat(kept)[:count], system, Diagnostics(count, count, 1.0, rejected=1 - found / tried))
