"""Counts that vary more than Poisson's."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.families.counts import Counts


class NegativeBinomial(Counts):
    """Events with mean `m = sizes · rate` and variance `m + dispersion · m²`."""

    name = "negative_binomial"

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        shape = self.dispersion.reciprocal()
        odds = latent + (self.sizes / shape).log()
        return self.weights * torch.distributions.NegativeBinomial(shape, logits=odds, validate_args=False).log_prob(y)

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.sizes * latent.exp()
        spread = 1 + self.dispersion * mean
        return self.weights * (y - mean) / spread, self.weights * mean * (1 + self.dispersion * y) / spread.square()

    def shows_its_scale(self) -> bool:
        return False  # the dispersion already accounts for all that they vary

    def variance(self, expected: Tensor) -> Tensor:
        mean = self.mean(expected)
        return mean * (1 + self.dispersion * mean)

    def cdf(self, count: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        dispersion = float(self.dispersion)
        return scipy.special.betainc(1 / dispersion, count + 1, 1 / (1 + dispersion * sizes * expected))
