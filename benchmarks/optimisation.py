"""Simple regret and time of a BoTorch loop under qLogNEI, beside SingleTaskGP. Needs the `bench` extra."""

import functools
import warnings

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann, Powell
from scipy.optimize import differential_evolution

from benchmarks.common import fitted, geometric_mean, markdown, monotone, timed
from benchmarks.problems import unit_cube
from benchmarks.simulators import simulator
from torchmaxmod import Concave, Increasing
from torchmaxmod.botorch import MaxModGP

CASE = ("name", "seed", "last")
NOISE, FIRST, LAST = 0.02, 8, 30
FLOOR = NOISE / 100  # an optimum in a corner can be hit exactly, and a regret of 0 has no logarithm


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


def spread(function, D):
    return float(function(torch.quasirandom.SobolEngine(D).draw(4096, dtype=torch.float64)).std())


def from_botorch(test, shape):
    """A function to minimise, as one to maximise on the unit cube, over its sd."""

    def function(X):
        return -test.evaluate_true(test.bounds[0].lerp(test.bounds[1], X))[..., None]

    sd = spread(function, test.dim)
    return lambda X: function(X) / sd, test.dim, [shape], -test.optimal_value / sd


def from_uqtestfuns(name):
    """Likewise, with the signs that its slopes keep."""
    on_cube, signs = simulator(name)

    def function(X):
        return -torch.from_numpy(on_cube(X.numpy()))[:, None]

    box, sd = [(0, 1)] * len(signs), spread(function, len(signs))
    least = differential_evolution(
        lambda U: on_cube(np.atleast_2d(U.T)), box, seed=0, tol=1e-10, vectorized=True, updating="deferred"
    ).fun
    return lambda X: function(X) / sd, len(signs), [monotone([-sign for sign in signs])], -float(least) / sd


# For each: the function, its number of inputs, the shape of each output, and the optimum.
SHAPED = {
    "concave": lambda: (concave, 3, [[Concave()]], 0.0),
    "budgeted": lambda: (budgeted, 3, [[Increasing()], [Increasing()]], best_feasible_gain()),
    "sparse": lambda: (sparse, 10, [[Concave()]], 0.0),
    "cone": lambda: (cone, 4, [[Concave()]], 0.0),
    "Branin": lambda: from_botorch(Branin(), [Concave(1)]),
    "Powell": lambda: from_botorch(Powell(12), [Concave()]),
    "Piston": lambda: from_uqtestfuns("Piston"),
    "WingWeight": lambda: from_uqtestfuns("WingWeight"),
}
FREE = {"free Branin": lambda: from_botorch(Branin(), []), "free Hartmann": lambda: from_botorch(Hartmann(3), [])}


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


@functools.cache
def problem(name):
    return (SHAPED | FREE)[name]()


def loop(name, seed, last, ours):
    """The regret over all iterations and after the last, the mean time of one, and how many line searches failed."""
    function, D, shapes, optimum = problem(name)
    torch.manual_seed(seed)
    noise = NOISE * torch.randn(LAST, len(shapes), dtype=torch.float64)
    X, seconds = (torch.quasirandom.SobolEngine(D, scramble=True, seed=seed).draw(FIRST, dtype=torch.float64), [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(X) < last:
            new, time = timed(lambda X=X: propose(X, function(X) + noise[: len(X)], shapes, ours))
            X = torch.cat([X, new])
            seconds.append(time)
    truth = function(X)
    regret = (optimum - truth[:, 0]).masked_fill((truth[:, 1:] > 0).any(1), 1e3)  # until a feasible point is found
    failed = sum("Optimization failed" in str(warning.message) for warning in caught)
    regret = regret.cummin(0).values[FIRST:].clamp_min(FLOOR).numpy()
    return {"error": geometric_mean(regret), "final": regret[-1], "seconds": np.mean(seconds), "failed": failed}


def cases(full):
    if full:
        return [(name, seed, LAST) for name in SHAPED | FREE for seed in range(10)]
    return [(name, seed, 16) for name in ("concave", "Branin", "Piston", "free Hartmann") for seed in range(2)]


def ours(*case):
    return loop(*case, True)


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}


def table(frame):
    rows, ratios = [], []
    for name, part in frame.groupby("name", sort=False):
        pairs = [
            [geometric_mean(part[who + figure]) for who in ("", "peer_")] for figure in ("error", "final", "seconds")
        ]
        rows.append([name, problem(name)[1], *(f"{own:.2g} / {peer:.2g} = {own / peer:.2f}" for own, peer in pairs)])
        ratios += [pairs[0][0] / pairs[0][1]] if name in SHAPED else []
    header = ["Problem", "Inputs", "Over all iterations", "After the last", "Seconds an iteration"]
    failed = f"{frame['failed'].sum():.0f} failed line searches, and {frame['peer_failed'].sum():.0f} for the peer"
    return f"{markdown(header, rows)}\n\nWith a shape the ratio is {geometric_mean(ratios):.2f}. There were {failed}."
