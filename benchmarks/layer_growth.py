"""A layer that MaxMod grows, beside an even grid with at least as many knots, at equal steps."""

import math

import torch

from benchmarks.common import monotone
from torchmaxmod import MaxMod, ShapeConstrainedLayer

CASE = ("function", "seed")
ROWS, BATCH, EPOCHS, NOISE = 4096, 128, 60, 0.02
# The function on the unit cube, the signs of its slopes, and the budget of knots.
FUNCTIONS = {
    "a steep rise": (lambda X: torch.tanh(40 * (X[:, 0] - 0.37)) + X[:, 0], [1], 12),
    "a narrow peak": (lambda X: torch.exp(-(((X[:, 0] - 0.62) / 0.03) ** 2)) + X[:, 0] ** 2, [0], 16),
    "a root times a line": (lambda X: (X[:, 0] + 1e-4) ** 0.2 * (1 + X[:, 1]), [1, 1], 36),
    "a threshold among three": (lambda X: torch.sigmoid(50 * X[:, 1] - 35) * (1 + X[:, 0]) + X[:, 2], [1, 1, 1], 64),
    "a hidden pair among six": (
        lambda X: torch.sin(2 * math.pi * X[:, 1]) * (2 * X[:, 4] - 1) + X[:, 0] + X[:, 2] ** 2 + 0.5 * X[:, 5],
        [1, 0, 1, 0, 0, 1],
        64,
    ),
}


def error(layer, function, seed, budget=None):
    """The RMSE over sd(f). With a `budget`, the layer may grow after every fourth of the first 40 epochs."""
    torch.manual_seed(seed)
    X = torch.rand(2 * ROWS, layer.in_features)
    f = function(X)
    f = (f - f.mean()) / f.std()
    y, optimiser = f + NOISE * torch.randn(len(f)), torch.optim.Adam(layer.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    grower = budget and MaxMod(layer, optimizer=optimiser, max_knots=budget)
    for epoch in range(1, 1 + EPOCHS):
        for rows in torch.randperm(ROWS).split(BATCH):
            optimiser.zero_grad()
            (layer(X[rows])[:, 0] - y[rows]).square().mean().backward()
            optimiser.step()
        schedule.step()
        if grower and epoch % 4 == 0 and epoch <= 40:
            grower.step()
    return float((layer(X[ROWS:])[:, 0] - f[ROWS:]).detach().square().mean().sqrt())


def compare(name, seed):
    """The knots and the error of the grown layer, and of the better of one even grid and a sum of even curves."""
    function, signs, budget = FUNCTIONS[name]
    count, shape = len(signs), monotone(signs)
    grown = ShapeConstrainedLayer(count, 1, shape, num_knots=2, block_size=1, seed=seed)
    found, size = error(grown, function, seed, budget), grown.basis.size
    even = [
        ShapeConstrainedLayer(count, 1, shape, num_knots=max(math.ceil(knots - 1e-9), 2), block_size=block, seed=seed)
        for block, knots in {count: size ** (1 / count), 1: size / count}.items()
    ]
    return size, found, min(error(layer, function, seed) for layer in even)


def cases(full):
    return [(name, seed) for name in FUNCTIONS for seed in range(3 if full else 1)]


def ours(*case):
    return dict(zip(("knots", "error", "peer"), compare(*case), strict=True))
