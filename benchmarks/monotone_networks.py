"""The default layer beside mononet and a free MLP, at equal steps. Needs mononet, and the `bench` extra."""

import numpy as np
import torch
from mononet import MonotonicityMask
from mononet.torch import MonoInput, MonoLinear
from torch import nn

from benchmarks.common import geometric_mean, mlp, monotone, timed, train_step
from benchmarks.simulators import simulator
from torchmaxmod import ShapeConstrainedLayer

CASE = ("function",)
SEEDS = 3
ROWS, BATCH, STEPS, RATES, NOISE = 2000, 256, 1000, (0.02, 0.06), 0.02


def simulated(name):
    function, signs = simulator(name)
    return lambda X: torch.from_numpy(function(X.double().numpy())).float(), signs


def demand(X):
    price, (a, b, c, d) = X[:, 0], X[:, 1:].unflatten(1, (4, 4)).sub(0.5).sum(2).unbind(1)
    return (1 + torch.sigmoid(3 * a * b + 2 * c)) * torch.exp(-price * (0.5 + 3 * torch.sigmoid(3 * d)))


# Each function on the unit cube, with the sign of its slope along each input, or 0.
FIRST = {
    "bottleneck": (lambda X: X[:, :6].mean(1).minimum(X[:, 6:12].mean(1)) * (1 + X[:, 12]), [1] * 13),
    "Piston": simulated("Piston"),
    "WingWeight": simulated("WingWeight"),
    "products": (lambda X: (3 * X[:, :2].prod(1).maximum(X[:, 2:4].prod(1))).tanh() + X[:, 4:].prod(1).sqrt(), [1] * 8),
    "demand": (demand, [-1] + [0] * 16),
}
LATER = {  # in the full form only, so that no work is tuned to them
    "a chain of yields": (
        lambda X: (0.3 + 0.7 * X[:, :6].sqrt()).prod(1) - 0.2 * X[:, 6:].mean(1) ** 2,
        [1] * 6 + [-1] * 3,
    ),
    "resistors": (lambda X: (1 / (0.1 + X.unflatten(1, (3, 4)).mean(2))).sum(1).reciprocal(), [1] * 12),
    "a risk score": (
        lambda X: torch.sigmoid(6 * X[:, 0] * X[:, 1] + 3 * X[:, 2] ** 3 - 4 * X[:, 3].sqrt() + torch.sin(5 * X[:, 4])),
        [1, 1, 1, -1, 0, 0],
    ),
    "a queue": (
        lambda X: (0.2 + X[:, :3].sum(1)) / (3.5 + 2 * X[:, 3:7].amin(1) - X[:, :3].sum(1)),
        [1] * 3 + [-1] * 4,
    ),
    "Borehole": simulated("Borehole"),
}


class Mononet(nn.Module):
    """Two hidden layers of 32. Free inputs pass through a small MLP first, as its README shows."""

    def __init__(self, signs):
        super().__init__()
        self.held, self.free = (
            [dim for dim, sign in enumerate(signs) if bool(sign) == is_held] for is_held in (True, False)
        )
        self.signed = MonoInput(MonotonicityMask(np.array(signs, dtype=np.int8)[self.held]))
        self.embed = mlp(len(self.free), 8, 16, 1) if self.free else None
        width = len(self.held) + 8 * bool(self.free)
        self.net = nn.Sequential(
            MonoLinear(width, 32, activation="relu"), MonoLinear(32, 32, activation="relu"), MonoLinear(32, 1)
        )

    def forward(self, X):
        X = 2 * X - 1
        parts = [self.signed(X[:, self.held]), *([self.embed(X[:, self.free])] if self.free else [])]
        return self.net(torch.cat(parts, 1))


def layer(signs, seed=0):
    return ShapeConstrainedLayer(len(signs), 1, monotone(signs), seed=seed)


MODELS = {"error": layer, "mononet": lambda signs, _: Mononet(signs), "mlp": lambda signs, _: mlp(len(signs), 1)}


def error(make, function, signs, seed, rate):
    """The RMSE over sd(f) on new points. The learning rate falls along a cosine."""
    torch.manual_seed(seed)
    X = torch.rand(2 * ROWS, len(signs))
    f = function(X)
    f = (f - f.mean()) / f.std()
    y, batches, model = f + NOISE * torch.randn(len(f)), torch.randint(ROWS, (STEPS, BATCH)), make(signs, seed)
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for rows in batches:
        train_step(model, optimiser, y[rows], X[rows])
        schedule.step()
    return float((model(X[ROWS:])[:, 0] - f[ROWS:]).detach().square().mean().sqrt())


def least_error(model, name):
    """At the better of the learning rates."""
    case = (FIRST | LATER)[name]
    return min(geometric_mean([error(MODELS[model], *case, seed, rate) for seed in range(SEEDS)]) for rate in RATES)


def cases(full):
    return [(name,) for name in (FIRST | LATER if full else FIRST)]


def ours(name):
    return dict(zip(("error", "seconds"), timed(lambda: least_error("error", name)), strict=True))


def peers(name):
    return {model: least_error(model, name) for model in ("mononet", "mlp")}
