"""Binomial counts, and yes or no."""

import numpy as np
import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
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
        refuse_rows(y > sizes, y, "That is more successes than trials. Check trials=, which is 1 unless it is given.")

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

    def shows_its_scale(self) -> bool:
        return bool(torch.as_tensor(self.sizes).max() > 1)  # the variance of a yes or no follows from its chance

    def design_effect(self, y: Tensor, latent: Tensor, labels: Tensor) -> float:
        """For yes or no, the variance of the scores over the information, as in the sandwich estimator.

        One outcome of weight 10 has ten times the information of one row, but its score varies a hundred times as much,
        so it would pass for signal. Weights that do count repeats show as one row for each outcome at the same inputs.
        """
        if self.shows_its_scale():
            return super().design_effect(y, latent, labels)
        scores, information = self.derivatives(y, latent)
        rows, successes = (torch.zeros_like(y).index_add(0, labels, part)[labels] for part in (torch.ones_like(y), y))
        return self._sandwich(torch.where((rows == 2) & (successes == 1), information, scores.square()), information)

    def variance(self, expected: Tensor) -> Tensor:
        return self.dispersion.clamp_min(1).clamp_max(self.sizes) * self.mean(expected) * (1 - expected)

    def cdf(self, count: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Under a dispersion above 1, that of fewer trials, each of which counts for more."""
        dispersion = np.clip(float(self.dispersion), 1, sizes)
        successes, failures = (count + 0.5) / dispersion + 0.5, np.maximum(sizes - count - 0.5, 0) / dispersion + 0.5
        return np.where(count >= sizes, 1.0, scipy.special.betainc(failures, successes, 1 - expected))
