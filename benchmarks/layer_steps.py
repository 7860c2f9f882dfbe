"""One step of Adam on the default layer with all inputs increasing, beside an MLP with two hidden layers of 32."""

import statistics

import torch

from benchmarks.common import timed
from benchmarks.monotone_networks import layer, mlp, stepper

CASE = ("inputs", "batch")


def cases(full):
    return [(inputs, batch) for inputs in (4, 8, 16) for batch in (128, 4096)] if full else []


def ours(inputs, batch):
    X, y = torch.rand(batch, inputs), torch.randn(batch)
    steps = [stepper(model, 0.01)[1] for model in (layer([1] * inputs), mlp(inputs, 1))]
    # In turn, so that drift cancels.
    pairs = [[timed(lambda step=step: step(X, y), 11)[1] for step in steps] for _ in range(31)]
    return dict(zip(("seconds", "peer_seconds"), map(statistics.median, zip(*pairs, strict=True)), strict=True))
