"""Shares."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.common.types import Group
from torchmaxmod.families.base import refuse_rows
from torchmaxmod.families.continuous import Continuous
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import moments


class Beta(Continuous):
    """A beta distribution with mean μ, whose two shapes add up to `1 / dispersion`.

    Its variance is `μ (1 - μ) · dispersion / (1 + dispersion)`.
    """

    name, link_name, response = "beta", "logit", "share"

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        refuse_rows((y < 0) | (y > 1), y, "A share lies between 0 and 1. Divide percentages by 100.")
        remedy = (
            'A beta share is never exactly 0 or 1. Use family="binomial" with trials=, or "auto" with Bounded(0, 1).'
        )
        refuse_rows((y == 0) | (y == 1), y, remedy)

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        mean, sd = moments(y, group)
        return float(link(y.new_tensor(mean))), min(sd / (mean * (1 - mean)), 1.0)

    @classmethod
    def first_dispersion(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> float:
        mean, sd = moments(y, group)
        return sd**2 / (mean * (1 - mean))

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        return torch.distributions.Beta(*self._shapes(latent), validate_args=False).log_prob(y)

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        a, b = self._shapes(latent)
        rate = a * b / (a + b)  # of the first shape, in the latent value
        return rate * (y.logit() - a.digamma() + b.digamma()), rate.square() * (a.polygamma(1) + b.polygamma(1))

    def variance(self, expected: Tensor) -> Tensor:
        return (expected * (1 - expected)).clamp_min(0) * self.dispersion / (1 + self.dispersion)

    def inverse_cdf(self, levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        mean = mean.clip(max=1 - NEGLIGIBLE)
        precision = (mean * (1 - mean) / variance - 1).clip(NEGLIGIBLE, 1 / NEGLIGIBLE)
        return scipy.special.betaincinv(mean * precision, (1 - mean) * precision, levels)

    def _shapes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.weights / self.dispersion
        return precision * latent.sigmoid(), precision * (-latent).sigmoid()
