"""Whether another family would suit a fit's errors better. This trains nothing."""

import math

import scipy.optimize
from torch import Tensor

from torchmaxmod.families.base import Family
from torchmaxmod.families.links import Link
from torchmaxmod.maxmod.fit import Fit

REACH = 40.0  # A dispersion is sought within this many nats below the mean squared error.


def form_gain(fit: Fit, other: type[Family]) -> float:
    """The nats that the rows gain if their errors, when left out, are of that family in place of the fit's."""
    rows, problem, predictions = fit.rows, fit.rows.problem, fit.errors.predictions
    labels = rows.judged.labels
    is_judged = (labels < len(predictions)).nonzero()[:, 0]
    y, expected, weights = rows.observed[is_judged], predictions[labels[is_judged]], rows.picked.weights[is_judged]
    if other.link_name != problem.family.link_name:  # A profile of the noise holds on one scale only.
        weights = weights * problem.noise.fitted_variances(rows.picked.X[is_judged])
    own, theirs = (log_likelihood(each, y, expected, weights, problem.link.sign) for each in (problem.family, other))
    return (theirs - own) * rows.data.count / len(y)


def log_likelihood(family: type[Family], y: Tensor, expected: Tensor, weights: Tensor, sign: float) -> float:
    """Of `y` around its `expected` values under an additive `family`, at the dispersion that suits them best."""
    link = Link(family.link_name, sign)
    latent = link(expected)
    top = math.log(float((weights * (link(y) - latent).square()).mean()) + 1e-300)

    def loss(log_dispersion: float) -> float:
        outcome = family(y.new_tensor(log_dispersion).exp(), 1.0, weights)
        return -float(outcome.log_density(y, latent - outcome.shift(link)).sum())

    return -scipy.optimize.minimize_scalar(loss, bounds=(top - REACH, top + 1), options={"xatol": 0.05}).fun
