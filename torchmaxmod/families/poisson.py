"""Counts of independent events."""

import numpy as np
import scipy.special
from torch import Tensor

from torchmaxmod.families.counts import Counts


class Poisson(Counts):
    """Events with mean `m = sizes · rate` and variance `dispersion · m`.

    In a fit the dispersion also makes up for the scale of the weights. A new observation's is at least 1.
    """

    name, is_quasi = "poisson", True

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        return self.weights / self.dispersion * (y * latent - self.sizes * latent.exp())

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        mean, share = self.sizes * latent.exp(), self.weights / self.dispersion
        return share * (y - mean), share * mean

    def variance(self, expected: Tensor) -> Tensor:
        return self.dispersion.clamp_min(1) * self.mean(expected)

    def cdf(self, count: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Under a dispersion above 1, that of fewer events, each of which counts for more."""
        dispersion = max(float(self.dispersion), 1.0)
        return scipy.special.gammaincc((count + 0.5) / dispersion + 0.5, sizes * expected / dispersion)
