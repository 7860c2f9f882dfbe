"""Simple regret and time of a BoTorch loop, beside SingleTaskGP. Needs the `bench` extra."""

import time
import warnings

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks.common import fitted, geometric_mean, markdown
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
        return [(name, seed, LAST) for name in SHAPED | FREE | LATER for seed in range(6)]
    return [
        (name, seed, 16) for name in ("concave", "Branin", "Piston", "saturating", "free Hartmann") for seed in range(2)
    ]


def ours(*case):
    return loop(*case, True)


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}


def by_problem(frame):
    """A table with a row for each problem, and each problem's ratio of regrets."""
    rows, ratios = [], {}
    for name, part in frame.groupby("name", sort=False):
        logs = np.log(part["error"] / part["peer_error"])
        ratios[name], doubt = np.exp(logs.mean()), np.exp(logs.sem())
        own, peer = (geometric_mean(part[who + "seconds"]) for who in ("", "peer_"))
        last = geometric_mean(part["final"] / part["peer_final"])
        cells = [f"{ratios[name]:.2g} ({ratios[name] / doubt:.2g} to {ratios[name] * doubt:.2g})", f"{last:.2g}"]
        regret = f"{geometric_mean(part['error']):.2g}"
        rows.append([name, objective(name).inputs, regret, *cells, f"{own:.2g} / {peer:.2g} = {own / peer:.2f}"])
    header = ["Problem", "Inputs", "Regret", "Over the peer's", "After the last", "Seconds an iteration"]
    return markdown(header, rows), ratios


def table(frame):
    text, ratios = by_problem(frame)
    shaped, free, later = ([ratios[name] for name in group] for group in (SHAPED, FREE, LATER))
    return (
        f"{text}\n\nOver the first {len(shaped)} the median ratio is {np.median(shaped):.2f}, and over the last "
        f"{len(later)} it is {np.median(later):.2f}. The geometric mean is {geometric_mean(free):.2f} over the three "
        f"without a shape. An iteration takes {geometric_mean(frame['seconds'] / frame['peer_seconds']):.2f} times "
        "the peer's in geometric mean. `optimize_acqf` reported "
        f"{frame['failed'].sum():.0f} failed line searches, and {frame['peer_failed'].sum():.0f} for the peer."
    )
