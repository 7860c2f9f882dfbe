"""The functions and data sets that benchmarks and tests share."""

from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc

from torchmaxmod.constraints.shapes import Decreasing, Increasing

SHAPES = {
    "flood": [Increasing(0, 1)],
    "autompg": [Decreasing(1, 2, 3)],
    "yacht": [Increasing(5)],
    "concrete": [Increasing(0, 7), Decreasing(3)],
    "ccpp": [Decreasing(0, 1)],
}


def table(folder, name):
    values = torch.from_numpy(np.loadtxt(Path(folder) / f"{name}.csv", delimiter=",", skiprows=1))
    return values[:, :-1], values[:, -1].log10() if name == "flood" else values[:, -1]


def design(n, D, seed=0):
    return torch.from_numpy(qmc.LatinHypercube(D, optimization="random-cd", seed=seed).random(n))


def unit_cube(D):
    return torch.tensor([[0.0] * D, [1.0] * D], dtype=torch.float64)


def toy2d(X):
    return 0.5 * X[..., 0] + torch.atan(10 * X[..., 1])


def atan(d):
    rates = 5 * (1 - torch.arange(1, d + 1, dtype=torch.float64) / (d + 1))
    return lambda X: torch.atan(rates * X[..., :d]).sum(-1)


def three_blocks(X):
    x = X.unbind(-1)
    return 2 * x[0] * x[2] + torch.sin(x[1] * x[3]) + torch.atan(3 * x[4] + 5 * x[5])


def accuracy(predict, function, D):
    """E_n and Q² on 20,000 random points of the unit cube."""
    X = torch.rand(20_000, D, dtype=torch.float64, generator=torch.Generator().manual_seed(123))
    truth = function(X)
    square = (predict(X) - truth).square().mean()
    return float(square / truth.square().mean()), float(1 - square / truth.var())
