"""Functions with a shape in two inputs and none in the rest, with and without bounds, beside two plain GPs.

The first four are those of the suite `interacting`. The others were made up after the method was settled.
"""

import numpy as np
import torch

from benchmarks import interacting
from benchmarks.common import measured, rmse, single_task_gp
from benchmarks.plain_gp import plain_gp
from benchmarks.problems import unit_cube
from torchmaxmod import Bounded, Increasing

CASE = ("function", "bounded")


def enzyme(X):
    """The rate at two substrates, whose constants depend on the heat, the acidity and an inhibitor."""
    activity = np.exp(-4 * (X[:, 2] - 0.6 + 0.3 * X[:, 3]) ** 2 - 3 * (X[:, 3] - 0.4) ** 2)
    return activity * X[:, 0] * X[:, 1] / ((0.1 + 0.6 * X[:, 4] * X[:, 5] + X[:, 0]) * (0.2 + 0.3 * X[:, 2] + X[:, 1]))


def learning(X):
    """An accuracy by epochs and by data, whose ceiling and speed depend on five settings."""
    ceiling = 1 - np.square(X[:, 2] - 0.5 - 0.4 * (X[:, 3] - 0.5)) - 0.4 * np.square(X[:, 4] - X[:, 5] * X[:, 6])
    return ceiling * (1 - 0.6 * (1 + 9 * X[:, 0]) ** -(0.3 + X[:, 2])) * (1 - 0.3 / (1 + 4 * X[:, 1] * (0.5 + X[:, 5])))


def beam(X):
    """A deflection by two loads, at places and on a section that vary."""
    places, stiffness = (
        0.2 + 0.6 * X[:, 2:4],
        (1 + X[:, 4]) * (1 + 0.5 * X[:, 5]) ** 3 * (1 + 0.3 * np.sin(5 * X[:, 6] * X[:, 7])),
    )
    return (X[:, :2] * np.square(places * (1 - places))).sum(1) / stiffness


def adoption(X):
    """The share that buys, by a discount and by advertising, in markets that differ."""
    appeal = np.sin(3 * X[:, 2] + 2 * X[:, 3]) + np.cos(4 * X[:, 4] * X[:, 5])
    return 1 / (1 + np.exp(2.5 - appeal - 3 * X[:, 0] * (0.4 + X[:, 3] ** 2) - 2 * np.sqrt(X[:, 1] + 0.05) * X[:, 6]))


def runoff(X):
    """The flow from rain and from snow, over soils that store some of it."""
    water, store = X[:, 0] + X[:, 1] * X[:, 2] ** 2, 0.3 + 0.5 * np.square(np.sin(2 * X[:, 3] + 2 * X[:, 4] * X[:, 5]))
    return np.logaddexp(0, 5 * (water - store)) * (1 + 0.3 * X[:, 6] - 0.4 * X[:, 7] * X[:, 8] + 0.2 * X[:, 9])


def antenna(X):
    """A range by the power and the height, for five elements whose phases interfere."""
    gain = np.abs(np.exp(1.6j * X[:, 2:7]).sum(1)) ** 2
    return np.log1p(gain * (0.1 + X[:, 0]) / 4) + np.sqrt(0.1 + X[:, 1]) * (1 + 0.5 * np.cos(3 * X[:, 2] - 2 * X[:, 7]))


# Each with its number of inputs and of rows, and its noise as a share of sd(f).
FUNCTIONS = {
    function: (inputs, rows, 0.0) for function, (inputs, rows, rising) in interacting.FUNCTIONS.items() if rising == 2
}
FUNCTIONS |= {enzyme: (6, 200, 0.0), learning: (7, 250, 0.02), beam: (8, 400, 0.0), adoption: (7, 500, 0.05)}
FUNCTIONS |= {runoff: (10, 500, 0.0), antenna: (8, 300, 0.0)}
BY_NAME = {function.__name__: function for function in FUNCTIONS}


def draw(name):
    """Rows, their targets, test points, their truth, and the function's range, all over sd(f)."""
    function, random = BY_NAME[name], np.random.default_rng(0)
    inputs, rows, noise = FUNCTIONS[function]
    X, test_X = random.random((rows, inputs)), random.random((2000, inputs))
    sd, everywhere = function(test_X).std(), function(np.vstack([X, test_X, random.random((100_000, inputs))]))
    return (
        X,
        function(X) / sd + noise * random.normal(size=rows),
        test_X,
        function(test_X) / sd,
        np.array([everywhere.min(), everywhere.max()]) / sd,
    )


def cases(full):
    return [(name, bounded) for name in BY_NAME for bounded in (False, True)] if full else [("enzyme", True)]


def ours(name, bounded):
    X, y, test_X, truth, limits = draw(name)
    shape = [Increasing(0, 1), *[Bounded(*limits)] * bounded]
    return measured(X, y, shape, test_X, truth, family="auto", domain=unit_cube(X.shape[1]))


def peers(name, bounded):
    X, y, test_X, truth, _ = draw(name)
    model = single_task_gp(torch.from_numpy(X), torch.from_numpy(y))
    mean = model.posterior(torch.from_numpy(test_X)).mean[:, 0].detach()
    return {"peer": min(rmse(mean, truth), rmse(plain_gp(X, y, test_X), truth))}
