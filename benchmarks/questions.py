"""Joint shapes on clean rows; Sobol indices; bands of slopes; and the size and power of the test of a shape."""

import math
import warnings

import numpy as np
import torch

from benchmarks.common import options, rmse
from benchmarks.problems import unit_cube
from benchmarks.shapes import drawn
from tests.helpers import fit, rand, randn
from torchmaxmod import Convex, Increasing, JointlyConcave, JointlyConvex, assess_shape

CLEAN = {
    "(x0 + x1)²": (JointlyConvex(), 0.0, lambda a, b: (a + b) ** 2),
    "log-sum-exp of 3x": (JointlyConvex(), 0.0, lambda a, b, c: (3 * torch.stack([a, b, c])).logsumexp(0)),
    "sqrt(x0 x1)": (JointlyConcave(), 0.2, lambda a, b: (a * b).sqrt()),
}
SMOOTH = {
    "log": (lambda x: torch.log(0.1 + x), [Increasing()]),
    "sigmoid": (lambda x: torch.tanh(6 * x - 3), [Increasing()]),
    "wave": (lambda x: torch.sin(7 * x), []),
    "product": (lambda a, b: torch.exp(a) * torch.sin(2 * b + 0.5), [Increasing(0)]),
}
ASSESSED = {  # in noise sds
    "flat": (Increasing(0), lambda x: 0 * x),
    "flat, as convex": (Convex(0), lambda x: 0 * x),
    "line": (Increasing(0), lambda x: 3 * x),
    "flat, then rising": (Increasing(0), lambda x: 20 * (x - 0.6).relu()),
    "step": (Increasing(0), lambda x: 10.0 * (x > 0.45)),
    "flat, with a dip": (Increasing(0), lambda x: -3.0 * ((x - 0.5).abs() < 0.1)),
    "line, with a dip": (Increasing(0), lambda x: 3 * x - 3.0 * ((x - 0.5).abs() < 0.1)),
    "line, with a rounded dip": (Increasing(0), lambda x: 3 * x - 3 * (1 - (10 * x - 5) ** 2).relu()),
}


def clean(seeds):
    for name, (shape, low, truth) in CLEAN.items():
        X, y, Q, values = drawn(truth, 100, 0.0, seeds[0], low)
        model = fit(X, y, [shape], domain=unit_cube(X.shape[1]).clamp_min(low))
        print(f"{name}: Q² {1 - rmse(model.predict(Q), values) ** 2 / values.var():.5f}", flush=True)


def sobol(seeds):
    def ishigami(a, b, c):
        a, b, c = (math.pi * (2 * x - 1) for x in (a, b, c))
        return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2

    exact = torch.tensor([0.31391, 0.44241, 0, 0.55759, 0.44241, 0.24368])
    found = [fit(*drawn(ishigami, 300, 0.0, seed)[:2], domain=unit_cube(3)).sensitivity() for seed in seeds[:3]]
    print(
        f"Ishigami: the largest error is {max((torch.cat([f.first, f.total]) - exact).abs().max() for f in found):.4f}"
    )


def slopes(seeds):
    for name, (truth, shape) in SMOOTH.items():
        covered = []
        for X, y, Q, _ in (drawn(truth, 60, 0.1, seed) for seed in seeds[:20]):
            slope = torch.func.grad(lambda Q, truth=truth: truth(*Q.mT).sum())(Q)[:, 0]
            low, high = fit(X, y, shape, domain=unit_cube(X.shape[1])).posterior(Q, derivative=0).quantile([0.05, 0.95])
            covered.append(float(((low <= slope) & (slope <= high)).double().mean()))
        print(f"Slope of {name}: 90% bands cover {np.mean(covered):.1%}", flush=True)


def assessed(seeds):
    for name, (shape, truth) in ASSESSED.items():
        rows = ((rand(100, seed=seed), randn(100, seed=seed)) for seed in seeds)
        rejected = np.mean([assess_shape(x, truth(x) + noise, shape).p_value < 0.05 for x, noise in rows])
        print(f"{name}: rejected in {rejected:.1%}", flush=True)


if __name__ == "__main__":
    given = options(__doc__, parts="clean,sobol,slopes,assessed", seeds=200, first=0)
    warnings.simplefilter("ignore")
    for part in given.parts.split(","):
        globals()[part](range(given.first, given.first + given.seeds))
