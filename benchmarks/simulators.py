"""Accuracy, bands and time on simulators from uqtestfuns, beside two plain GPs. Needs the `bench` extra."""

import functools

import numpy as np
import torch
import uqtestfuns
from scipy.stats import norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.common import judged, measured, monotone, rmse, single_task_gp, timed
from benchmarks.problems import unit_cube

NAMES = ["CantileverBeam2D", "DetteExp", "OTLCircuit", "Piston", "Borehole", "Sulfur", "WingWeight", "Friedman10D"]
LATER = [
    "Flood",
    "DampedOscillator",
    "Dette8D",
    "LimNonPoly",
]  # in the full form only, so that no work is tuned to them
CASE = ("name", "design", "seed")
DESIGNS = {"few": (10, 0.0), "more": (30, 0.0), "noisy": (10, 0.05)}  # rows an input, and noise over sd(f)
MOST_ROWS, TEST_ROWS = 300, 2000


@functools.cache
def simulator(name):
    """The function on the unit cube, which stands for the 0.1% to 99.9% box, and the signs that its slopes keep."""
    function = getattr(uqtestfuns, name)()
    low, high = np.array([marginal.icdf(np.array([0.001, 0.999])) for marginal in function.prob_input.marginals]).T

    def on_cube(U):
        return function(low + np.asarray(U) * (high - low))

    U = 0.999 * np.random.default_rng(0).random((5000, len(low)))
    steps = [on_cube(U + 0.001 * direction) - on_cube(U) for direction in np.eye(len(low))]
    return on_cube, [int((step >= 0).all()) - int((step <= 0).all()) for step in steps]


def draw(name, design, seed):
    """Rows, targets, signs, test points and their truth, all over sd(f)."""
    (function, signs), (rows, noise), random = simulator(name), DESIGNS[design], np.random.default_rng(seed)
    X = qmc.LatinHypercube(len(signs), seed=seed).random(min(rows * len(signs), MOST_ROWS))
    test_X = random.random((TEST_ROWS, len(signs)))
    truth = function(test_X)
    return X, function(X) / truth.std() + noise * random.normal(size=len(X)), signs, test_X, truth / truth.std()


def cases(full):
    names = NAMES + LATER if full else NAMES
    return [(name, design, seed) for name in names for design in DESIGNS for seed in range(3 if full else 2)]


def ours(*case):
    X, y, signs, test_X, truth = draw(*case)
    return measured(X, y, monotone(signs), test_X, truth, family="auto", domain=unit_cube(len(signs)))


def peers(*case):
    """The better error of two plain GPs, and SingleTaskGP's score and seconds."""
    X, y, signs, test_X, truth = draw(*case)
    kernel = ConstantKernel(1, (1e-2, 1e5)) * RBF([1] * len(signs), (1e-2, 1e3)) + WhiteKernel(1e-3, (1e-10, 1))
    plain = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    model, seconds = timed(lambda: single_task_gp(torch.from_numpy(X), torch.from_numpy(y)))
    with torch.no_grad():
        posterior = model.posterior(torch.from_numpy(test_X))
        mean, reach = posterior.mean[:, 0], norm.ppf(0.95) * posterior.variance[:, 0].sqrt()
    error, score = min(rmse(mean, truth), rmse(plain.predict(test_X), truth)), judged(mean - reach, mean + reach, truth)
    return {"peer": error, "peer_score": score["score"], "peer_seconds": seconds}
