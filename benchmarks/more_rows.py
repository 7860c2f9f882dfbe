"""Whether the error keeps falling as clean rows of the simulators grow in number."""

import numpy as np
from scipy.stats import qmc

from benchmarks.common import fit, monotone, rmse
from benchmarks.problems import unit_cube
from benchmarks.simulators import NAMES, TEST_ROWS, simulator

CASE = ("name", "rows")
ROWS = (250, 1000, 4000)


def cases(full):
    return [(name, rows) for rows in ROWS[::-1] for name in NAMES] if full else [(name, ROWS[0]) for name in NAMES]


def ours(name, rows):
    function, signs = simulator(name)
    X, test_X = (
        qmc.LatinHypercube(len(signs), seed=0).random(rows),
        np.random.default_rng(0).random((TEST_ROWS, len(signs))),
    )
    model, figures = fit(X, function(X), monotone(signs), family="auto", domain=unit_cube(len(signs)))
    return figures | {"error": rmse(model.predict(test_X), function(test_X)) / function(test_X).std()}
