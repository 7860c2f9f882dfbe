"""Made-up functions of 8 to 20 inputs that interact, beside two plain GPs. Only the example steered any choice."""

import numpy as np
import torch

from benchmarks.common import measured, monotone, rmse, single_task_gp
from benchmarks.plain_gp import plain_gp
from benchmarks.problems import unit_cube

CASE = ("function",)


def weights(count, seed, low=0.2, high=1.0):
    return np.random.default_rng(seed).uniform(low, high, count)


def example(X):
    rest = X[:, 2:]
    return (
        np.sqrt(X[:, 0] + 0.1) + X[:, 1] ** 2 + np.sin(2 * (rest - 0.5) @ np.cos(range(8))) + (rest.sum(1) - 4) ** 2 / 4
    )


def arm(X):
    """The reach of an arm of five joints."""
    return np.abs(((0.5 + X[:, :5]) * np.exp(1.5j * X[:, 5:].cumsum(1))).sum(1))


def charges(X):
    """The potential among four softened charges in space."""
    points = X.reshape(len(X), 4, 3)
    return sum(
        (-1) ** (i + j) / np.sqrt(0.5 + np.square(points[:, i] - points[:, j]).sum(1))
        for i in range(4)
        for j in range(i)
    )


def network(X):
    random = np.random.default_rng(1)
    hidden = np.tanh((X - 0.5) @ (random.normal(size=(20, 10)) * 0.85 ** np.arange(20)[:, None]))
    return np.tanh(hidden @ random.normal(size=(10, 4)) / 2).sum(1)


def reactor(X):
    rate = np.exp(np.sin(2 * X[:, 2] + X[:, 3] * X[:, 4]) - (X[:, 5] - X[:, 6]) ** 2 + X[:, 7] * (X[:, 8] - 0.5))
    return (0.5 + X[:, 0]) * (1 - np.exp(-(0.2 + X[:, 1]) * rate))


def rings(X):
    radius = np.sqrt(np.square(X[:, 2:] - 0.3) @ weights(10, 2))
    return np.log(0.5 + X[:, 0] + X[:, 1]) + np.cos(3 * radius) * (1 + X[:, 2] * X[:, 3])


def drag(X):
    shape = 1 + np.square(np.diff(X[:, 2:], axis=1)) @ (0.8 ** np.arange(13))
    return (0.5 + X[:, 0]) ** 2 * shape + X[:, 1] * np.exp(X[:, 2] - X[:, 9])


def reliability(X):
    """Four stages in series, each of two parts in parallel."""
    fails = 0.6 - 0.5 * X
    return (1 - fails[:, :4] * fails[:, 4:]).prod(1)


def production(X):
    """Two nested bundles of inputs, each with a constant elasticity of substitution."""
    first, second = ((0.2 + X[:, :6]) ** 0.5 @ weights(6, 3)) ** 2, ((0.2 + X[:, 6:]) ** -1 @ weights(6, 4)) ** -1 * 60
    return (first**-0.5 + second**-0.5) ** -2


def schedule(X):
    """A smooth maximum over the lengths of six paths through 16 tasks."""
    paths = np.random.default_rng(5).random((16, 6)) < 0.4
    return np.linalg.norm(0.3 + X @ (paths * weights(16, 6)[:, None]), 6, axis=1)


def cascade(X):
    level = X[:, 0]
    for first in range(1, 10, 3):
        level = (0.5 + X[:, first]) * (level + X[:, first + 1]) / (1.5 - X[:, first + 2] + level + X[:, first + 1])
    return level


# Each with its number of inputs, of rows, and of first inputs in which it rises.
FUNCTIONS = {
    example: (10, 800, 2),
    arm: (10, 500, 0),
    charges: (12, 600, 0),
    network: (20, 600, 0),
    reactor: (9, 400, 2),
    rings: (12, 600, 2),
    drag: (16, 600, 2),
    reliability: (8, 400, 8),
    production: (12, 500, 12),
    schedule: (16, 600, 16),
    cascade: (10, 500, 10),
}
BY_NAME = {function.__name__: function for function in FUNCTIONS}


def draw(name):
    """Clean rows, their targets, test points and their truth, all over sd(f)."""
    function, random = BY_NAME[name], np.random.default_rng(0)
    inputs, rows, _ = FUNCTIONS[function]
    X, test_X = random.random((rows, inputs)), random.random((2000, inputs))
    return X, function(X) / function(test_X).std(), test_X, function(test_X) / function(test_X).std()


def cases(full):
    return [(name,) for name in BY_NAME] if full else [("example",)]


def ours(name):
    (X, y, test_X, truth), rising = draw(name), FUNCTIONS[BY_NAME[name]][2]
    return measured(X, y, monotone([1] * rising), test_X, truth, family="auto", domain=unit_cube(X.shape[1]))


def peers(name):
    X, y, test_X, truth = draw(name)
    model = single_task_gp(torch.from_numpy(X), torch.from_numpy(y))
    with torch.no_grad():
        mean = model.posterior(torch.from_numpy(test_X)).mean[:, 0]
    return {"peer": min(rmse(mean, truth), rmse(plain_gp(X, y, test_X), truth))}
