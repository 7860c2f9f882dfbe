"""How often each family's 90% bands cover smooth truths that the prior did not generate."""

import numpy as np
import scipy.special

from benchmarks.common import measured
from torchmaxmod import Increasing

# On the link's scale. The first three rise.
TRUTHS = (
    lambda x, r: 3 * x ** r.uniform(0.5, 2),
    lambda x, r: x + np.tanh(r.uniform(3, 8) * (x - r.uniform(0.3, 0.7))) + 1,
    lambda x, r: np.log1p(r.uniform(3, 20) * x),
    lambda x, r: 1.5 + np.sin(r.uniform(4, 9) * x + r.uniform(0, 6)),
)
# The expected response, observations of it, and further arguments.
FAMILIES = {
    "gaussian": (lambda f: f, lambda m, r: r.normal(m, 0.3), {}),
    "lognormal": (np.exp, lambda m, r: m * r.lognormal(-0.045, 0.3, len(m)), {}),
    "student": (lambda f: f, lambda m, r: m + 0.25 * r.standard_t(3, len(m)), {}),
    "binomial": (lambda f: scipy.special.expit(1.5 * f - 2.5), lambda m, r: r.binomial(5, m), {"trials": 5}),
    "poisson": (lambda f: np.exp(f - 1), lambda m, r: r.poisson(m), {}),
    "negative_binomial": (np.exp, lambda m, r: r.negative_binomial(3, 3 / (3 + m)), {}),
}
GRID = np.linspace(0, 1, 101)
CASE = ("family", "seed")


def cases(full):
    return [(family, seed) for family in FAMILIES for seed in range(40 if full else 12)]


def ours(family, seed):
    random, (expected, observed, sizes) = np.random.default_rng(seed), FAMILIES[family]
    x, kind = random.random(int(random.choice([40, 80, 200]))), seed % len(TRUTHS)
    mean = expected(TRUTHS[kind](np.r_[x, GRID], random))
    y = observed(mean[: len(x)], random)
    return measured(x, y, [Increasing()] * (kind < 3), GRID, mean[len(x) :], family=family, domain=[0, 1], **sizes)
