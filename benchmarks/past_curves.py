"""Ten made-up curves, asked up to half their range past the rows, beside plain GPs and a refit with `domain=`."""

import numpy as np
import torch
from scipy.special import erf

from benchmarks.common import fit, measured, rmse, single_task_gp
from benchmarks.plain_gp import plain_gp
from torchmaxmod import Bounded, Concave, Convex, Decreasing, Increasing

CASE = ("curve", "seed")
ROWS, NOISE = (25, 60, 150), 0.03  # The noise is a share of the curve's range.
ASKED = np.linspace(1, 1.5, 21)[1:]
CURVES = {
    "tariff": (lambda x: 3 + 0.8 * x, [Increasing()]),
    "cube root": (lambda x: np.cbrt(x + 0.02), [Increasing(), Concave()]),
    "charging": (lambda x: 1 - np.exp(-2.2 * x), [Increasing(), Bounded(upper=1)]),
    "gompertz": (lambda x: np.exp(-5 * np.exp(-4 * x)), [Increasing()]),
    "drag": (lambda x: 0.3 * x + x**1.8, [Increasing(), Convex()]),
    "learning": (lambda x: (1 + 12 * x) ** -0.6, [Decreasing(), Bounded(lower=0)]),
    "breakthrough": (lambda x: erf(3 * (x - 0.3)), [Increasing()]),
    "sorting": (lambda x: x * np.log1p(20 * x), [Increasing()]),
    "overshoot": (lambda x: x * (1.4 - x), [Concave()]),
    "wear": (lambda x: 2 - np.arcsinh(4 * x) / 2 - 0.2 * x, []),
}


def cases(full):
    return [(curve, seed) for curve in CURVES for seed in range(12 if full else 3)]


def draw(curve, seed):
    random, (function, shape) = np.random.default_rng([seed, list(CURVES).index(curve)]), CURVES[curve]
    x = np.r_[0, 1, random.random(ROWS[seed % len(ROWS)] - 2)]
    return x, function(x) + NOISE * np.ptp(function(x)) * random.normal(size=len(x)), shape, function(ASKED)


def plain_errors(X, y, test_X, truth):
    """Those of an RBF GP that is started well, and of BoTorch's default."""
    botorch = single_task_gp(torch.from_numpy(X), torch.from_numpy(y)).posterior(torch.from_numpy(test_X))
    return {"plain": rmse(plain_gp(X, y, test_X), truth), "botorch": rmse(botorch.mean.detach()[:, 0], truth)}


def ours(curve, seed):
    x, y, shape, truth = draw(curve, seed)
    return measured(x, y, shape, ASKED, truth)


def peers(curve, seed):
    x, y, shape, truth = draw(curve, seed)
    refit = fit(x, y, shape, domain=[0, ASKED[-1]])[0]
    return {"refit": rmse(refit.predict(ASKED), truth)} | plain_errors(x[:, None], y, ASKED[:, None], truth)
