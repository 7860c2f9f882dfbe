"""Four formulas from 100 clean rows, beside SingleTaskGP and the best figure in their paper.

Kronberger, de França, Burlacu, Haider and Kommenda, Shape-constrained symbolic regression, 2022, table 4.
"""

import numpy as np
import torch

from benchmarks.common import measured, monotone, rmse, single_task_gp

# The function, the lower and upper limits, the signs, and the paper's best test MSE in percent of the variance.
FORMULAS = {
    "Wave power": (
        lambda G, c, m, n, r: -6.4 * G**4 * (m * n) ** 2 * (m + n) / (c * r) ** 5,
        [1] * 5,
        [2, 2, 5, 5, 2],
        [-1, 1, -1, -1, 1],
        2.26,
    ),
    "I.32.17": (
        lambda e, c, E, r, w, v: 4 * np.pi / 3 * e * c * (E * r * w**2 / (w**2 - v**2)) ** 2,
        [1] * 5 + [3],
        [2] * 5 + [5],
        [1] * 5 + [-1],
        0.76,
    ),
    "I.41.16": (
        lambda w, T, h, k, c: h * w**3 / (np.pi * c) ** 2 / np.expm1(h * w / (k * T)),
        [1] * 5,
        [5] * 5,
        [0, 1, -1, 1, -1],
        1.08,
    ),
    "I.9.18": (
        lambda G, m, n, *p: G * m * n / sum((p[i] - p[i + 3]) ** 2 for i in range(3)),
        [1] * 3 + [3] * 3 + [1] * 3,
        [2] * 3 + [4] * 3 + [2] * 3,
        [1] * 3 + [-1] * 3 + [1] * 3,
        0.74,
    ),
}
CASE = ("name", "seed")


def cases(full):
    return [(name, seed) for name in FORMULAS for seed in range(5 if full else 4)]


def draw(name, seed):
    """100 rows and 5,000 test points, with their values over the sd."""
    function, low, high, *_ = FORMULAS[name]
    X = torch.from_numpy(np.random.default_rng(seed).uniform(low, high, (5100, len(low))))
    y = torch.from_numpy(function(*X.numpy().T))
    return X[:100], y[:100] / y[100:].std(), X[100:], y[100:] / y[100:].std()


def ours(name, seed):
    (X, y, test_X, truth), (_, low, high, signs, _) = draw(name, seed), FORMULAS[name]
    return measured(X, y, monotone(signs), test_X, truth, family="auto", domain=[low, high])


def peers(name, seed):
    X, y, test_X, truth = draw(name, seed)
    return {"peer": rmse(single_task_gp(X, y).posterior(test_X[:, None]).mean.detach().flatten(), truth)}
