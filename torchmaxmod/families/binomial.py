"""Binomial counts, and yes or no."""

import numpy as np
import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmaxmod._ranks import total
from torchmaxmod._types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import refuse_rows
from torchmaxmod.families.counts import Counts
from torchmaxmod.families.links import Link


class Binomial(Counts):
    """Successes out of `sizes` trials with chance p. Their variance is `dispersion · sizes · p (1 - p)`.

    In a fit the dispersion also makes up for the scale of the weights. A new observation's lies between 1, for
    independent trials, and its number of trials, for trials that all fall alike.
    """

    name, link_name, response, size_name, is_quasi = "binomial", "logit", "chance", "trials", True

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        super().check_rows(y, sizes, link)
        refuse_rows(sizes != sizes.round(), sizes, "Trials are whole numbers.", "trials")
        refuse_rows(y > sizes, y, "That is more successes than trials. Pass 0 and 1, or give trials=.")

    @classmethod
    def check_varied(cls, y: Tensor, sizes: Tensor, group: Group) -> None:
        if not total(torch.stack([y.sum(), (sizes - y).sum()]), group).all():
            raise InputError("train_Y has one class only, in every row. Add rows with another outcome.")

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        successes, trials = total(torch.stack([y.sum(), sizes.sum()]), group)
        return float(link((successes + 0.5) / (trials + 1))), 1.0  # a logit has no unit

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        return self.weights / self.dispersion * (y * logsigmoid(latent) + (self.sizes - y) * logsigmoid(-latent))

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        chance, rest, share = latent.sigmoid(), (-latent).sigmoid(), self.weights / self.dispersion
        return share * (y * rest - (self.sizes - y) * chance), share * self.sizes * chance * rest

    def variance(self, expected: Tensor) -> Tensor:
        return self.dispersion.clamp_min(1).clamp_max(self.sizes) * self.mean(expected) * (1 - expected)

    def cdf(self, count: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Under a dispersion above 1, that of fewer trials, each of which counts for more."""
        dispersion = np.clip(float(self.dispersion), 1, sizes)
        successes, failures = (count + 0.5) / dispersion + 0.5, np.maximum(sizes - count - 0.5, 0) / dispersion + 0.5
        return np.where(count >= sizes, 1.0, scipy.special.betainc(failures, successes, 1 - expected))
