"""Positive amounts."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.families.base import refuse_rows
from torchmaxmod.families.continuous import Amounts
from torchmaxmod.families.links import Link


class Gamma(Amounts):
    """A gamma distribution of shape `sizes / dispersion`, so that the noise is relative to the mean."""

    name, power = "gamma", 2.0

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        refuse_rows(y == 0, y, 'A gamma amount is above 0. For amounts with zeros, use family="tweedie".')
        super().check_rows(y, sizes, link)

    def start(self, y: Tensor) -> Tensor:
        return (y / self.sizes).log()

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        shape = torch.as_tensor(self.sizes * self.weights / self.dispersion)
        return torch.distributions.Gamma(shape, shape / self.sizes * (-latent).exp(), validate_args=False).log_prob(y)

    def inverse_cdf(self, levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincinv(mean**2 / variance, levels) * variance / mean
