"""Simple regret of an Ax client that is told the shape, beside Ax's default strategy. Needs `bench` and `ax`."""

import logging
import time

import torch

from benchmarks.objectives import objective
from benchmarks.optimisation import CASE as CASE
from benchmarks.optimisation import FIRST, LAST, figures, start

NAMES = ("concave", "sparse", "Piston")


def loop(name, seed, last, ours):
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from torchmaxmod.ax import configure

    logging.disable(logging.WARNING)
    problem, client = objective(name), Client(random_seed=seed)
    names, (X, noise) = [f"x{dim}" for dim in range(problem.inputs)], start(problem, seed)
    client.configure_experiment([RangeParameterConfig(each, (0.0, 1.0), "float") for each in names])
    client.configure_optimization("value")
    if ours:
        shape = [constraint.with_dims([names[dim] for dim in constraint.dims]) for constraint in problem.shapes[0]]
        configure(client, {"value": shape}, initialization_budget=FIRST, seed=seed)
    else:
        client.configure_generation_strategy(initialization_budget=FIRST, initialization_random_seed=seed)
    X, started = X[:0], time.process_time()
    while len(X) < last:
        ((trial, point),) = client.get_next_trials(1).items()
        X = torch.cat([X, X.new_tensor([[point[each] for each in names]])])
        client.complete_trial(trial, {"value": float(problem.function(X[-1:]) + noise[len(X) - 1])})
    return figures(problem, X, started)


def cases(full):
    return [(name, seed, LAST) for name in NAMES for seed in range(3)] if full else []


def ours(*case):
    return loop(*case, True)


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}
