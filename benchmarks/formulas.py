"""Four formulas from 100 clean rows, beside SingleTaskGP and the best figure in their paper.

Kronberger, de França, Burlacu, Haider and Kommenda, Shape-constrained symbolic regression, 2022, table 4.
"""

import numpy as np
import torch

from benchmarks.common import monotone, options, print_header, print_row, rmse, single_task_gp
from torchmaxmod import ConstrainedGP, fit_maxmod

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


def errors(function, low, high, signs, seed):
    """Ours and the peer's."""
    points = np.random.default_rng(seed).uniform(low, high, (5100, len(low)))
    X, y = torch.from_numpy(points), torch.from_numpy(function(*points.T))
    model = ConstrainedGP(X[:100], y[:100], monotone(signs), family="auto", domain=[low, high])
    fit_maxmod(model)
    peer = single_task_gp(X[:100], y[:100]).posterior(X[100:, None]).mean.detach().flatten()
    return [100 * rmse(values, y[100:]) ** 2 / float(y[100:].var()) for values in (model.predict(X[100:]), peer)]


if __name__ == "__main__":
    given = options(__doc__, designs=5)
    print_header("Formula", "Ours", "SingleTaskGP", "Best in the paper", "Times below it")
    for name, (*formula, paper) in FORMULAS.items():
        own, peer = np.median([errors(*formula, seed) for seed in range(given.designs)], 0)
        print_row(name, own, peer, paper, f"{paper / own:,.0f}")
