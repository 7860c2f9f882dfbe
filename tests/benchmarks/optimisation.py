"""Simple regret and time of a BoTorch loop with MaxModGP, beside SingleTaskGP, under qLogNEI."""

import warnings

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf

from tests.benchmarks.common import fitted, geometric_mean, options, print_header, print_row, timed
from tests.benchmarks.problems import unit_cube
from torchmaxmod import Concave, Increasing
from torchmaxmod.botorch import MaxModGP

NOISE, FIRST, LAST = 0.02, 8, 30


def concave(X):
    offset = X - X.new_tensor([0.31, 0.68, 0.43])
    return (-(4 * offset).cosh().log().sum(-1) - 0.5 * offset[..., 0] * offset[..., 1])[..., None]


def budgeted(X):
    """A yield that rises and saturates, and a rising cost that must stay below 0."""
    gain = (X.new_tensor([1.0, 0.8, 0.6]) * (1 - torch.exp(-X.new_tensor([3.0, 4.0, 2.0]) * X))).sum(-1)
    cost = X[..., 0] + 1.5 * X[..., 1] ** 2 + 0.7 * X[..., 2] + 0.5 * X[..., 0] * X[..., 2] - 1.1
    return torch.stack([gain, cost], -1)


def sparse(X):
    """Ten inputs, of which three matter."""
    a, b, c = X[..., 1] - 0.62, X[..., 4] - 0.27, X[..., 8] - 0.74
    return (1 - (1 + 30 * a**2).sqrt() - 4 * b**2 - (torch.exp(2.5 * c) - 1 - 2.5 * c) + 0.8 * a * b)[..., None]


def cone(X):
    return 1 - (1 + 30 * (X - X.new_tensor([0.31, 0.68, 0.43, 0.57])).square().sum(-1, keepdim=True)).sqrt()


def best_feasible_gain():
    """The cost binds, which fixes the last input: search a fine grid of the other two."""
    a, b = torch.cartesian_prod(*[torch.linspace(0, 1, 2001, dtype=torch.float64)] * 2).mT
    c = (1.1 - a - 1.5 * b**2) / (0.7 + 0.5 * a)
    return float(budgeted(torch.stack([a, b, c.clamp_max(1)], -1))[c >= 0, 0].max())


PROBLEMS = {
    "concave": (concave, 3, [[Concave()]], 0.0),
    "budgeted": (budgeted, 3, [[Increasing()], [Increasing()]], best_feasible_gain()),
    "sparse": (sparse, 10, [[Concave()]], 0.0),
    "cone": (cone, 4, [[Concave()]], 0.0),
}


def propose(X, Y, shapes, ours):
    models = [
        fitted(MaxModGP(X, y, shape) if ours else SingleTaskGP(X, y))
        for y, shape in zip(Y.split(1, -1), shapes, strict=True)
    ]
    extras = {}
    if len(models) > 1:
        extras = {"objective": GenericMCObjective(lambda Z, X: Z[..., 0]), "constraints": [lambda Z: Z[..., 1]]}
    acquisition = qLogNoisyExpectedImprovement(ModelListGP(*models) if extras else models[0], X, **extras)
    return optimize_acqf(acquisition, unit_cube(X.shape[1]), q=1, num_restarts=10, raw_samples=512)[0]


def loop(name, seed, ours):
    """The regret after each evaluation, and the mean time of an iteration."""
    function, D, shapes, optimum = PROBLEMS[name]
    torch.manual_seed(seed)
    noise = NOISE * torch.randn(LAST, len(shapes), dtype=torch.float64)
    X, seconds = (torch.quasirandom.SobolEngine(D, scramble=True, seed=seed).draw(FIRST, dtype=torch.float64), [])
    while len(X) < LAST:
        new, time = timed(lambda X=X: propose(X, function(X) + noise[: len(X)], shapes, ours))
        X = torch.cat([X, new])
        seconds.append(time)
    truth = function(X)
    regret = (optimum - truth[:, 0]).masked_fill((truth[:, 1:] > 0).any(1), torch.inf)
    return regret.cummin(0).values.numpy(), np.mean(seconds)


if __name__ == "__main__":
    given = options(__doc__, seeds=10, first=0, problems=",".join(PROBLEMS))
    warnings.simplefilter("ignore")
    print_header("Problem", "Model", "Regret over all iterations", "After the last", "Seconds an iteration")
    for name in given.problems.split(","):
        seeds = range(given.first, given.first + given.seeds)
        pairs = [(loop(name, seed, True), loop(name, seed, False)) for seed in seeds]
        for model, runs in zip(("MaxModGP", "SingleTaskGP"), zip(*pairs, strict=True), strict=True):
            regret, seconds = np.array([run[0][FIRST:] for run in runs]), np.mean([run[1] for run in runs])
            regret = regret.clip(max=1e3)  # until a feasible point is found
            print_row(name, model, geometric_mean(regret), geometric_mean(regret[:, -1]), f"{seconds:.2f}")
