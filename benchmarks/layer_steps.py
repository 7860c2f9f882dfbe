"""One step of Adam on the default layer with all inputs increasing, beside an MLP with two hidden layers of 32."""

import functools
import statistics

import torch

from benchmarks.common import mlp, timed, train_step
from benchmarks.monotone_networks import layer

CASE = ("inputs", "batch")


def cases(full):
    return [(inputs, batch) for inputs in (4, 8, 16) for batch in (128, 4096)] if full else []


def ours(inputs, batch):
    X, y = torch.rand(batch, inputs), torch.randn(batch)
    models = layer([1] * inputs), mlp(inputs, 1)
    steps = [functools.partial(train_step, own, torch.optim.Adam(own.parameters(), 0.01), y, X) for own in models]
    # In turn, so that drift cancels.
    pairs = [[timed(step, 11)[1] for step in steps] for _ in range(31)]
    return dict(zip(("seconds", "peer_seconds"), map(statistics.median, zip(*pairs, strict=True)), strict=True))
