"""From a model's answers to the modules that `freeze` returns."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchmaxmod.basis import functions
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_count
from torchmaxmod.common.numerics import NEGLIGIBLE, PROBES, ROUGH_DRAWS
from torchmaxmod.common.scatter import scattered
from torchmaxmod.common.types import Numbers
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.errors import InputError
from torchmaxmod.layers.frozen import Frozen
from torchmaxmod.layers.frozen_bands import FrozenBands, FrozenOutcomes, FrozenSpread
from torchmaxmod.models.answers import Answers
from torchmaxmod.models.posterior import as_levels
from torchmaxmod.paths.paths import Paths
from torchmaxmod.sampling.draws import Draws

RESPONSES, SPREADS = 96, 6  # The table of new observations has so many of each, and is exact for normal noise.


def frozen(answers: Answers, quantiles: Numbers | None, observation_noise: bool, count: int, seed: int) -> nn.Module:
    """As `ConstrainedGP.freeze`."""
    if not isinstance(observation_noise, bool | np.bool_) or (observation_noise and quantiles is None):
        raise InputError("observation_noise is True or False, and describes quantiles. Pass quantiles=[0.05, 0.95].")
    if quantiles is None:
        return _mode(answers)
    levels = as_levels(quantiles, answers.problem.domain.device).reshape(-1)
    return _bands(answers, answers.draws(as_count(count, "num_samples", 2), seed), levels, bool(observation_noise))


def _mode(answers: Answers) -> Frozen:
    paths = answers.paths()
    stand_ins = None if paths.stand_ins is None else paths.stand_ins.average
    return _frozen(answers, paths, answers.solution.mode.coefficients, stand_ins)


def _bands(answers: Answers, draws: Draws, levels: Tensor, observation_noise: bool) -> FrozenBands:
    paths = draws.paths(answers.paths())
    # Each draw would fill a gap in its own way. One value for all would make the band too narrow, so it has none.
    gaps = None if paths.stand_ins is None else torch.full_like(answers.problem.domain[0], torch.nan)
    outcomes = _outcomes(answers, draws, paths) if observation_noise else None
    return FrozenBands(_mode(answers), _frozen(answers, paths, draws.coefficients, gaps), levels, outcomes)


def _frozen(answers: Answers, paths: Paths, coefficients: Tensor, stand_ins: Tensor | None) -> Frozen:
    problem, solution, axis = answers.problem, answers.solution, answers.problem.output_axis
    level, mapped = functions.constant(paths.basis, coefficients.new_tensor(solution.system.loc)), solution.mapped
    mapped = mapped and mapped.on(paths.basis)
    return Frozen(
        paths.basis,
        problem.scale * coefficients + level,
        value_limits(problem.constraints),
        paths.linear,
        problem.link,
        problem.columns if problem.columns.has_levels else None,
        problem.columns.periods,
        paths.tails,
        stand_ins,
        None if mapped is None else (problem.link.carried(problem.constraints), problem.scale * mapped.deviations),
        None if axis is None else (axis.dim, axis.values),
        paths.offsets,
    )


@torch.no_grad()
def _outcomes(answers: Answers, draws: Draws, paths: Paths) -> FrozenOutcomes:
    """The table spans what the draws reach at the rows, and as much again."""
    problem, solution, runs = answers.problem, answers.solution, None
    if (curves := solution.noisy_runs) is not None:
        block = curves.block
        own = HatBasis.on([[block.axis]], block.axes)
        runs = Frozen(own, problem.scale * (block.loadings * block.run_sds).mT, UNBOUNDED)
    elif problem.is_conjugate and problem.dependence.variance:
        runs = Frozen(HatBasis({}), problem.domain.new_tensor([[problem.dependence.variance**0.5]]), UNBOUNDED)
    spread = FrozenSpread(draws.noise_share * solution.noise, problem.noise.profile, runs)
    X = problem.typical_X[:: 1 + len(problem.typical_X) // PROBES]
    latent = paths.loc + paths.scale * paths.ordinary.standardised(draws.coefficients[:ROUGH_DRAWS], X)
    (low, high), like = latent.aminmax(), problem.domain
    margin, shares = (
        (high - low + problem.scale) / 2,
        torch.linspace(0, 1, RESPONSES, dtype=like.dtype, device=like.device),
    )
    inside = like.new_tensor(value_limits(problem.link.carried(problem.constraints)))
    if problem.link.name == "logit":
        inside = inside.clamp(math.log(NEGLIGIBLE), -math.log(NEGLIGIBLE))
    first, last = torch.stack([low - margin, high + margin]).clamp(*inside.unbind()).unbind()
    responses = problem.link.inverse(first.lerp(last.maximum(first + NEGLIGIBLE**0.5 * problem.scale), shares))
    least, most = spread(X).clamp_min(NEGLIGIBLE * problem.scale).aminmax()
    steps = torch.linspace(0, 1, SPREADS if most > least else 2, dtype=like.dtype, device=like.device)
    spreads = least * (2 * most / least) ** steps
    ranks = torch.arange(count := len(draws.coefficients), device=like.device)
    scores = torch.special.ndtri((scattered(ranks).argsort().argsort().to(like) + 1 / 2) / count)
    expected, one = solution.of_new_groups(responses.expand(count, -1)), like.new_ones(())
    parts = [problem.outcome(own**2, one).at_scores(expected, scores[:, None].expand_as(expected)) for own in spreads]
    table = torch.stack(parts).permute(2, 0, 1)
    limits = (
        UNBOUNDED
        if problem.family.is_additive
        else (0.0, float(table.max()) if problem.own_link.name == "logit" else math.inf)
    )
    return FrozenOutcomes(table, responses, spreads, spread, limits, problem.family.is_discrete)
