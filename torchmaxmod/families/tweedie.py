"""Amounts with zeros, such as claims or rainfall."""

import dataclasses
import math
import operator

import numpy as np
import scipy.optimize
import scipy.optimize.elementwise
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.common.types import Group
from torchmaxmod.families.continuous import Amounts

# At a power of 1 amounts lie on a lattice, whose density has no limit, and at 2 there are no zeros.
POWERS = (1.05, 1.95)
POWER_ROWS = 1_200  # So many rows give the power to a few hundredths.
PEARSON_FACTOR = 1e3  # The dispersion is sought within this factor of Pearson's estimate.
TERMS = 64  # So many terms of the density's series are summed.


class Tweedie(Amounts):
    """The sum of a Poisson number of gamma amounts. Its one parameter is the power `p` of the mean in the variance.

    With mean `m` and variance `φ m^p`, the number has the mean `m^(2-p) / (φ (2-p))`, and each amount has the shape
    `(2-p) / (p-1)`. The density and the distribution function are series over that number.
    """

    name, parameter_name, has_one_form = "tweedie", "power", False

    @property
    def power(self) -> float:
        return self.parameters[0]

    @classmethod
    def first_parameters(cls, y: Tensor, group: Group) -> tuple[float, ...]:
        return (sum(POWERS) / 2,)

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        p, rate = self.power, y / self.sizes
        precision, shape = torch.as_tensor(self.sizes * self.weights / self.dispersion), (2 - p) / (p - 1)
        exponent = precision * (rate * ((1 - p) * latent).exp() / (1 - p) - ((2 - p) * latent).exp() / (2 - p))
        # The rest does not depend on the mean. Its largest term is that of the number which a mean of `rate` implies.
        some = rate.where(y > 0, 1.0)
        likeliest = precision * some ** (2 - p) / (2 - p)
        numbers, strides = _terms(likeliest.detach(), p - 1)
        log_base = ((1 + shape) * likeliest.log() + shape * math.log(shape))[..., None]
        series = (numbers * log_base - (numbers + 1).lgamma() - (numbers * shape).lgamma()).logsumexp(-1)
        return exponent + (series + strides.log() - (some * self.sizes).log()).where(y > 0, 0.0)

    def refitted(self, y: Tensor, latent: Tensor) -> tuple[float, ...]:
        """By maximum likelihood, with the dispersion that suits each power."""
        rows = slice(POWER_ROWS)
        family, y, latent = self.map(operator.itemgetter(rows)), y[rows], latent[rows]

        def loss(x: np.ndarray) -> float:
            trial = dataclasses.replace(family, dispersion=y.new_ones(()), parameters=(x[0],))
            slope, information = trial.derivatives(y, latent)
            pearson = (slope.square() / information).mean()  # The search is over multiples of this estimate.
            return -float(dataclasses.replace(trial, dispersion=pearson * math.exp(x[1])).log_density(y, latent).mean())

        reach = math.log(PEARSON_FACTOR)
        found = scipy.optimize.minimize(loss, [self.power, 0.0], bounds=[POWERS, (-reach, reach)], tol=1e-6)
        return (float(found.x[0]),)

    def inverse_cdf(self, levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        shape = (2 - self.power) / (self.power - 1)
        number, found = mean**2 / variance / (2 - self.power), np.zeros(mean.shape)
        above = levels > np.exp(-number)  # The other quantiles are zero.
        levels, number = levels[above], number[above]

        def miss(ratios: np.ndarray, level: np.ndarray, number: np.ndarray) -> np.ndarray:
            """The distribution function at `ratios` times the mean, less the level."""
            numbers, strides = (part.numpy() for part in _terms(torch.from_numpy(number), 1.0))
            chances = np.exp(numbers * np.log(number)[:, None] - scipy.special.gammaln(numbers + 1) - number[:, None])
            below = scipy.special.gammainc(numbers * shape, (ratios * number * shape)[:, None])
            return np.exp(-number) + strides * (chances * below).sum(1) - level

        top = 1 + np.sqrt(variance[above] / (1 - levels).clip(1e-12)) / mean[above]  # by Cantelli's inequality
        if above.any():
            found[above] = scipy.optimize.elementwise.find_root(
                miss, (0 * top, top), args=(levels, number), tolerances={"fatol": 1e-12}
            ).x
        return found * mean


def _terms(centres: Tensor, spread: float) -> tuple[Tensor, Tensor]:
    """The whole numbers over which to sum terms that peak at `centres`, with a variance of `spread` times those.

    A wide peak is smooth, so only every so many terms are taken, and each counts for its stride.
    """
    reach = 2 * math.sqrt(TERMS)  # The terms span this many sds.
    strides = (reach * (spread * centres).sqrt() / TERMS).round().clamp_min(1)
    firsts = (centres - strides * TERMS / 2).floor().clamp_min(1)
    return firsts[..., None] + strides[..., None] * torch.arange(TERMS, device=centres.device), strides
