"""The further shapes beside the same fit without them."""

import math

import torch

from benchmarks.common import measured
from benchmarks.problems import unit_cube
from tests.helpers import rand, randn
from torchmaxmod import (
    Complements,
    Curvature,
    Dominates,
    JointlyConcave,
    JointlyConvex,
    Periodic,
    Substitutes,
    Through,
    Unimodal,
)

# Each truth takes a column for each input.
TRUTHS = [
    (Curvature(0, -9, 9), lambda x: torch.sin(3 * x)),
    (Unimodal(0), lambda x: torch.exp(-(((x - 0.35) / 0.15) ** 2))),
    (Periodic(0), lambda x: torch.exp(torch.sin(2 * math.pi * x + 1))),
    (Through(0, 0), lambda x: 1 - torch.exp(-4 * x)),
    (Dominates(0, 1), lambda a, b: torch.log(0.3 + 1.2 * a + b)),
    (Complements(0, 1), lambda a, b: (0.1 + a) ** 0.7 * (0.1 + b) ** 0.5),
    (Substitutes(0, 1), lambda a, b: 1 - torch.exp(-2 * a - 1.5 * b)),
    (JointlyConvex(), lambda a, b: (a - 0.4) ** 2 + torch.exp(a - b)),
    (JointlyConcave(), lambda a, b: torch.log(0.2 + a + 0.7 * b) - (b - 0.5) ** 2),
]
CASE = ("index", "seed")


def drawn(truth, count, noise, seed, low=0.0):
    """Rows, targets with `noise` as a share of sd(f), test points and their truth."""
    X, test_X = (low + (1 - low) * rand(n, truth.__code__.co_argcount, seed=s) for n, s in ((count, seed), (1000, 999)))
    values = truth(*test_X.mT)
    return X, truth(*X.mT) + noise * values.std() * randn(count, seed=seed), test_X, values


def cases(full):
    return [(index, seed) for index in range(len(TRUTHS)) for seed in range(20 if full else 6)]


def run(index, seed, shape):
    X, y, Q, values = drawn(TRUTHS[index][1], 30, 0.25, seed)
    return measured(X, y, shape, Q, values, domain=unit_cube(X.shape[1]))


def ours(index, seed):
    return run(index, seed, [shape := TRUTHS[index][0]]) | {"shape": type(shape).__name__}


def peers(index, seed):
    return {"peer": run(index, seed, [])["error"]}
