"""The log posterior of many sets of hyperparameters at once, since one set alone costs mostly overhead."""

import dataclasses
import math

import torch
from torch import Tensor

from torchmaxmod.basis.kronecker import apply_blocks
from torchmaxmod.common.linalg import log_density, logdet_and_form, root_or_nan
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.gp.conditioning import uses_statistics
from torchmaxmod.gp.gaussian import data_covariance
from torchmaxmod.gp.pilot import FreeParameters
from torchmaxmod.gp.prior import Prior, anova_prior


def log_posteriors(free: FreeParameters, points: Tensor) -> Tensor:
    """`Trained.value` at each of `B x p` points, up to a constant; minus infinity where rounding defeats it."""
    side = min(free.layout.size, free.data.stacked.count)
    entries = side**2 + sum(knots**2 for shape in free.layout.shapes for knots in shape)
    values = torch.cat([_of_chunk(free, chunk) for chunk in points.split(max(1, CHUNK_ENTRIES // entries))])
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)


def _of_chunk(free: FreeParameters, points: Tensor) -> Tensor:
    likelihood = _by_knots if uses_statistics(free.layout, free.data) else _by_rows

    def at(raw: Tensor, log_noise: Tensor, level: Tensor) -> Tensor:
        prior = anova_prior(free.layout, dataclasses.replace(free.pilot.kernel, raw=raw), level)
        return likelihood(free, prior, log_noise.exp()) - free.prior_scores(raw, log_noise).square().sum() / 2

    return torch.vmap(at)(free.raw_at(points), points[:, -2], points[:, -1])


def _by_rows(free: FreeParameters, prior: Prior, noise: Tensor) -> Tensor:
    data = free.data.stacked
    return log_density(data.with_noise(data_covariance(prior, data), noise), data.y - prior.level * data.of_constant)


def _by_knots(free: FreeParameters, prior: Prior, noise: Tensor) -> Tensor:
    statistics = free.data.stacked.statistics(free.layout)
    transposed = [[root_or_nan(matrix).mT for _, matrix in block] for block in prior.factors]
    gram = apply_blocks(transposed, apply_blocks(transposed, statistics.gram).mT)
    score = apply_blocks(transposed, statistics.moment - statistics.gram @ prior.mean) / noise
    logdet, explained = logdet_and_form(gram / noise + torch.ones_like(score).diag(), score)
    return -(logdet + free.data.stacked.count * noise.log() + statistics.misfit(prior.mean) / noise - explained) / 2
