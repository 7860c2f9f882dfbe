"""Whether another family would suit a fit's errors better. This trains nothing."""

import math

import scipy.optimize
import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.families.base import Family
from torchmaxmod.families.links import Link
from torchmaxmod.maxmod.fit import Fit

REACH = 40.0  # A dispersion is sought within this many nats below the mean squared error.


def suits_better(fit: Fit, other: type[Family], nats: float) -> bool:
    """Whether the leave-one-out errors are likelier by so many `nats` under an `other` family, about the same mean."""
    rows, problem, predictions = fit.rows, fit.rows.problem, fit.errors.predictions
    labels = rows.judged.labels
    is_judged = (labels < len(predictions)).nonzero()[:, 0]
    y, expected, weights = rows.observed[is_judged], predictions[labels[is_judged]], rows.picked.weights[is_judged]
    if other.link_name != problem.family.link_name:  # A profile of the noise holds on one scale only.
        weights = weights * problem.noise.fitted_variances(rows.picked.X[is_judged])
    own, theirs = (log_likelihood(each, y, expected, weights, problem.link.sign) for each in (problem.family, other))
    gain = (theirs - own) * rows.data.count / len(y)
    errors = weights.sqrt() * (y - expected)
    return gain > nats and (other.is_log_concave or (_centre_is_mean(errors) and _fall_anywhere(errors, expected)))


def _fall_anywhere(errors: Tensor, expected: Tensor) -> bool:
    """Whether large errors strike rows of any mean, as mistakes do. Otherwise they are the signal of a few rows."""
    sizes = torch.stack([errors, expected]).abs()
    ranks = torch.searchsorted(sizes.sort().values, sizes).to(sizes)
    return not torch.corrcoef(ranks)[0, 1] > 1 / 2


def _centre_is_mean(errors: Tensor) -> bool:
    """Whether a robust fit would still be one of the mean, because outliers are few or lie on both sides.

    Otherwise they are a skewed tail or a part of the function, and such a fit would predict less than the mean.
    """
    errors = errors - errors.median()
    reach, error = settings.OUTLYING * errors.abs().median(), errors.norm()
    bulk = errors.clamp(-reach, reach)  # Without their far tails they show a skew more precisely.
    return bool(errors.sum().abs() < 2 * error and bulk.sum().abs() < max(error, 2 * bulk.norm()))


def log_likelihood(family: type[Family], y: Tensor, expected: Tensor, weights: Tensor, sign: float) -> float:
    """Of `y` around its `expected` values under an additive `family`, at the dispersion that suits them best."""
    link = Link(family.link_name, sign)
    latent = link(expected)
    top = math.log(float((weights * (link(y) - latent).square()).mean()) + 1e-300)

    def loss(log_dispersion: float) -> float:
        outcome = family(y.new_tensor(log_dispersion).exp(), 1.0, weights)
        return -float(outcome.log_density(y, latent - outcome.shift(link)).sum())

    return -scipy.optimize.minimize_scalar(loss, bounds=(top - REACH, top + 1), options={"xatol": 0.05}).fun
