"""The jobs that an accelerator should speed up. Each function prepares one on a device, and returns it."""

import functools

import torch

from benchmarks.common import mlp, timed, train_step
from benchmarks.device.checks import fitted, line, map_problems, rows
from torchmaxmod import ConstrainedGP, Increasing, ShapeConstrainedLayer, fit_maxmod

BATCH, INPUTS = 4096, 16


def seconds(job, device, repeats=1):
    """Of one run, until the device has finished. A job that is repeated first gets a run to warm up."""

    def runs(count):
        for _ in range(count):
            job()
        torch.zeros(1, device=device).item()

    runs(int(repeats > 1))
    return timed(lambda: runs(repeats))[1] / repeats


def adam_step(network, device):
    X, y = (part.float() for part in rows(BATCH, INPUTS, device))
    return functools.partial(train_step, network.to(device), torch.optim.Adam(network.parameters()), y, X)


def layer_step(device):
    return adam_step(ShapeConstrainedLayer(INPUTS, 1, [Increasing()]), device)


def mlp_step(device):
    return adam_step(mlp(INPUTS, 1), device)


def map_solves(device, count):
    layer, X, y, queries = map_problems(count, device)
    return lambda: layer(X, y, queries).square().sum().backward()


def large_fit(device, count):
    X, y = rows(count, 4, device)
    return lambda: fit_maxmod(ConstrainedGP(X, y, [Increasing(0)]), progress=False)


def bands(device, count):
    model, points = fitted(2000, device), line(4, device, count)
    return lambda: model.posterior(points).quantile([0.05, 0.95])


def jobs(scale):
    """For each job its name, what prepares it, and its repeats. Sizes are that `scale` of the usual ones."""
    solves, many, points, steps = (max(2, round(scale * size)) for size in (1024, 10_000_000, 100_000, 200))
    return [
        (f"A layer's step on {BATCH:,} x {INPUTS}", layer_step, steps),
        ("An MLP's step on the same", mlp_step, steps),
        (f"{solves:,} MAP solves, with gradients", lambda device: map_solves(device, solves), 2),
        (f"A fit of {many:,} rows", lambda device: large_fit(device, many), 1),
        (f"The first draws, and {points:,} bands", lambda device: bands(device, points), 1),
    ]
