"""What observed derivatives are worth on 20 rows of three simulators."""

import numpy as np
from scipy.stats import qmc

from benchmarks.common import measured, monotone
from benchmarks.problems import unit_cube
from benchmarks.simulators import TEST_ROWS, simulator

CASE = ("name", "design", "seed")
ROWS, STEP = 20, 1e-5
DESIGNS = {
    "exact": (0.0, 0.0),
    "half missing": (0.5, 0.0),
    "noisy": (0.0, 0.1),
}  # the share missing, and the noise's sd


def cases(full):
    return [
        (n, d, s) for n in ("Borehole", "OTLCircuit", "WingWeight") for d in DESIGNS for s in range(3 if full else 1)
    ]


def run(name, design, seed, with_gradients):
    (function, signs), (missing, noise), random = simulator(name), DESIGNS[design], np.random.default_rng(seed)
    X, test_X = qmc.LatinHypercube(len(signs), seed=seed).random(ROWS), random.random((TEST_ROWS, len(signs)))
    sd = function(test_X).std()
    slopes = np.stack([function(X + step) - function(X - step) for step in STEP * np.eye(len(signs))], 1) / (
        2 * STEP * sd
    )
    slopes = np.where(random.random(X.shape) < missing, np.nan, slopes + noise * random.normal(size=X.shape))
    options = {"family": "auto", "domain": unit_cube(len(signs)), "train_gradients": slopes if with_gradients else None}
    return measured(X, function(X) / sd, monotone(signs), test_X, function(test_X) / sd, **options)


def ours(*case):
    return run(*case, True)


def peers(*case):
    return {"peer": run(*case, False)["error"]}
