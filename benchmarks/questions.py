"""Sobol indices; bands of slopes; and the size and power of the test of a shape."""

import math

import numpy as np
import torch

from benchmarks.problems import unit_cube
from benchmarks.shapes import drawn
from tests.helpers import fit, rand, randn
from torchmaxmod import Convex, Increasing, assess_shape

CASE = ("question", "truth")
SEEDS = 100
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


def ishigami(a, b, c):
    a, b, c = (math.pi * (2 * x - 1) for x in (a, b, c))
    return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2


def sobol(name):
    exact = torch.tensor([0.31391, 0.44241, 0, 0.55759, 0.44241, 0.24368])
    found = [fit(*drawn(ishigami, 300, 0.0, seed)[:2], domain=unit_cube(3)).sensitivity() for seed in range(3)]
    return {"error": max(float((torch.cat([own.first, own.total]) - exact).abs().max()) for own in found)}


def slope(name):
    (truth, shape), covered = SMOOTH[name], []
    for X, y, Q, _ in (drawn(truth, 60, 0.1, seed) for seed in range(20)):
        slopes = torch.func.grad(lambda Q: truth(*Q.mT).sum())(Q)[:, 0]
        low, high = fit(X, y, shape, domain=unit_cube(X.shape[1])).posterior(Q, derivative=0).quantile([0.05, 0.95])
        covered.append(float(((low <= slopes) & (slopes <= high)).double().mean()))
    return {"coverage": np.mean(covered)}


def assessed(name):
    (shape, truth), rows = ASSESSED[name], ((rand(100, seed=seed), randn(100, seed=seed)) for seed in range(SEEDS))
    return {"rejected": np.mean([assess_shape(x, truth(x) + noise, shape).p_value < 0.05 for x, noise in rows])}


QUESTIONS = {"sobol": (sobol, ["Ishigami"]), "slope": (slope, SMOOTH), "assessed": (assessed, ASSESSED)}


def cases(full):
    return [(question, name) for question, (_, names) in QUESTIONS.items() for name in names] if full else []


def ours(question, name):
    return QUESTIONS[question][0](name)
