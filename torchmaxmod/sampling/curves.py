"""Draws of curves. A map gives them their shape as they are evaluated, so none is projected."""

import math

import scipy.special
import torch

from torchmaxmod.basis import functions
from torchmaxmod.common import settings
from torchmaxmod.gp.runs import RunSpace
from torchmaxmod.gp.solution import Solution
from torchmaxmod.sampling.diagnostics import Diagnostics
from torchmaxmod.sampling.draws import Draws, normal

USUAL_LEVEL = 0.9


def curve_draws(solution: Solution, gaussian: RunSpace, count: int, generator: torch.Generator) -> Draws:
    """From the Gaussian, widened for what the fit has learnt from the runs, and shifted for what it misses."""
    block, half = gaussian.block, math.ceil(count / 2)
    deviations, width = gaussian.root(normal(half, gaussian.width, generator)), 1 + gaussian.optimism
    # The block's curves were fitted to the rows, and so hold their share of the noise.
    noise = float(gaussian.noise * gaussian.data.count / gaussian.data.total_weight)
    missed = noise * min(block.loadings.numel() / gaussian.data.count, 1.0)
    if solution.noisy_runs is None:
        constants = gaussian.width - block.size + deviations.new_tensor([0, *block.sizes[:-1]]).cumsum(0).long()
        deviations[:, constants] += block.run_sds / block.constants * normal(half, len(constants), generator)
        missed, width = noise, width * _measured_width(gaussian)
    level = functions.constant(solution.basis, deviations.new_tensor(math.sqrt(missed)))
    deviations = width * (deviations + level * normal(half, 1, generator))
    draws = gaussian.mean + torch.cat([deviations, -deviations])[:count]
    return Draws.of(draws, solution.system, Diagnostics(count, count, 1.0))


def _measured_width(gaussian: RunSpace) -> float:
    """What the sds must be multiplied by for bands of the usual level to hold that share of the runs left out.

    Only clean curves can show this, since there every error is the function's.
    """
    rows = gaussian.data.about(settings.SEARCH_ROWS)
    errors, variances = gaussian.without_runs(rows)
    scores = errors.abs() / (variances + gaussian.noise / rows.weights).sqrt()
    return float(scores.quantile(USUAL_LEVEL) / scipy.special.ndtri((1 + USUAL_LEVEL) / 2))
