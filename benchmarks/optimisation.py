"""Simple regret and time of a BoTorch loop, beside SingleTaskGP. Needs the `bench` extra."""

import time
import warnings

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks.common import fitted, geometric_mean
from benchmarks.objectives import FREE, LATER, SHAPED, objective
from benchmarks.problems import unit_cube
from torchmaxmod.botorch import MaxModGP

CASE = ("name", "seed", "last")
NOISE, FIRST, LAST = 0.02, 8, 30
FLOOR = NOISE / 100  # an optimum in a corner can be hit exactly, and a regret of 0 has no logarithm


def propose(X, Y, problem, ours):
    models = [
        fitted(MaxModGP(X, y, shape) if ours else SingleTaskGP(X, y))
        for y, shape in zip(Y.split(1, -1), problem.shapes, strict=True)
    ]
    if problem.reference is not None:
        model = ModelListGP(*models)
        acquisition = qLogNoisyExpectedHypervolumeImprovement(model, problem.reference, X, prune_baseline=True)
    elif len(models) > 1:
        first, limits = GenericMCObjective(lambda Z, X: Z[..., 0]), [lambda Z: Z[..., 1]]
        acquisition = qLogNoisyExpectedImprovement(ModelListGP(*models), X, objective=first, constraints=limits)
    else:
        acquisition = qLogNoisyExpectedImprovement(models[0], X)
    return optimize_acqf(acquisition, unit_cube(X.shape[1]), q=1, num_restarts=10, raw_samples=512)[0]


def start(problem, seed):
    """The first points, and the noise of every evaluation."""
    torch.manual_seed(seed)
    noise = NOISE * torch.randn(LAST, len(problem.shapes), dtype=torch.float64)
    return torch.quasirandom.SobolEngine(problem.inputs, scramble=True, seed=seed).draw(FIRST, dtype=noise.dtype), noise


def figures(problem, X, started):
    """The regret over all iterations and after the last, and the processor's time for one."""
    seconds = (time.process_time() - started) / (len(X) - FIRST)
    regret = [max(problem.regret(X[:count]), FLOOR) for count in range(FIRST + 1, len(X) + 1)]
    return {"error": geometric_mean(regret), "final": regret[-1], "seconds": seconds}


def loop(name, seed, last, ours):
    problem = objective(name)
    (X, noise), started = start(problem, seed), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(X) < last:
            X = torch.cat([X, propose(X, problem.function(X) + noise[: len(X)], problem, ours)])
    failed = sum("Optimization failed" in str(warning.message) for warning in caught)
    return figures(problem, X, started) | {"failed": failed}


def cases(full):
    if full:
        return [(name, seed, LAST) for name in SHAPED | FREE | LATER for seed in range(4)]
    return [
        (name, seed, 16) for name in ("concave", "Branin", "Piston", "saturating", "free Hartmann") for seed in range(2)
    ]


def ours(*case):
    return loop(*case, True) | {"has_shape": case[0] not in FREE}


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}
