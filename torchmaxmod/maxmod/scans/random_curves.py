"""Runs as splines with normal coefficients, whose mean and covariance EM finds (Rice and Wu, 2001).

Each run counts for what its own points show, so gaps and weights need no filling in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE, PROBES
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.kernels.modules import matern

STEPS = 100  # Of EM. Where the rows say little it is slow, and stays near its smooth start, which does no harm.
MOST_RUNS = 200  # It is trained on so many.


class RandomCurves(NamedTuple):
    """In the coordinates of `k` orthonormal curves.

    Attributes:
        mean: Of a run.
        covariance: Of a run.
        noise: The variance of a point of weight 1.
        grams: For each run, the weighted sums of the products of the curves.
        moments: Those of the curves times its values.
        log_likelihood: Of the runs that it was trained on, up to a constant.
    """

    mean: Tensor
    covariance: Tensor
    noise: float
    grams: Tensor
    moments: Tensor
    log_likelihood: float = -math.inf

    @classmethod
    def fitted(cls, values: Tensor, weights: Tensor, span: Tensor) -> "RandomCurves":
        """For standardised `runs x T` values and `T x k` curves."""
        grams = (weights @ (span[:, :, None] * span[:, None]).flatten(1)).unflatten(1, (span.shape[1], -1))
        whole = cls(0 * span[0], _smooth_covariance(span), settings.FIRST_NOISE, grams, (weights * values) @ span)
        values, weights = values[:MOST_RUNS], weights[:MOST_RUNS]
        found, count = (
            whole._replace(grams=grams[:MOST_RUNS], moments=whole.moments[:MOST_RUNS]),
            int((weights > 0).sum()),
        )
        for _ in range(STEPS):
            means, covariances, logdet = found.posterior()
            misfit = float((weights * (values - means @ span.mT).square()).sum())
            shifts, centred = means - found.mean, means - means.mean(0)
            pulls = found.moments - (found.grams @ means[..., None])[..., 0]
            value = (
                -(logdet + count * math.log(found.noise) + (misfit + float((shifts * pulls).sum())) / found.noise) / 2
            )
            # MacKay's rule reaches a small noise in far fewer steps than EM's own.
            spent = float((covariances * found.grams).sum()) / found.noise
            found = found._replace(
                mean=means.mean(0),
                covariance=centred.mT @ centred / len(means) + covariances.mean(0),
                noise=max(misfit / max(count - spent, 1.0), LEARNT_FLOOR),
                log_likelihood=value,
            )
        return found._replace(grams=whole.grams, moments=whole.moments)

    def posterior(self) -> tuple[Tensor, Tensor, float]:
        """The mean and the covariance of each run's coefficients, and the sum of `log|I + ΣA|`."""
        precisions = self.grams / self.noise
        damping = torch.ones_like(self.mean).diag() + self.covariance @ precisions
        covariances = torch.linalg.solve(damping, self.covariance.expand_as(damping))
        pulls = self.moments / self.noise - precisions @ self.mean
        return self.mean + (covariances @ pulls[..., None])[..., 0], covariances, float(damping.slogdet()[1].sum())

    @property
    def directions(self) -> Tensor:
        """The principal components as columns, the strongest first."""
        return torch.linalg.eigh(self.covariance)[1].flip(1)

    @property
    def shown(self) -> Tensor:
        """Which of those vary by more than noise alone would seem to. The first always counts."""
        directions, (runs, size) = self.directions, self.moments.shape
        variances, precisions = (
            ((matrix @ directions) * directions).sum(-2) for matrix in (self.covariance, self.grams)
        )
        # The largest eigenvalue of pure noise exceeds its variance by this share (Marchenko and Pastur, 1967).
        chance = (1 + math.sqrt(size / min(runs, MOST_RUNS))) ** 2 - 1
        is_shown = variances * precisions.mean(0) / self.noise > chance
        return is_shown | (torch.arange(size, device=is_shown.device) == 0)

    def observed(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Each run's scores along some `directions` as if they had been measured, and the variances of their errors.

        The posterior's own are shrunk towards the mean, which a GP on them would do again.
        """
        means, covariances, _ = self.posterior()
        prior, left = (((matrix @ directions) * directions).sum(-2) for matrix in (self.covariance, covariances))
        known = (1 - left / prior.clamp_min(1e-300)).clamp_min(NEGLIGIBLE**0.5)
        return self.mean @ directions + (means - self.mean) @ directions / known, left / known


def _smooth_covariance(span: Tensor) -> Tensor:
    """A Matérn kernel of variance 1 on the ranks of the places."""
    ranks = torch.linspace(0, 1, len(span), dtype=span.dtype, device=span.device)
    return torch.cat([matern((own[:, None] - ranks).abs(), 3 / 2) @ span for own in ranks.split(PROBES)]).mT @ span
