"""How soon a loop finds the best designs in five pools of real experiments, beside SingleTaskGP. Needs `--data`.

The pools are those of Olympus. Their shapes are model-labelled, and the signs were checked against these same rows.
"""

import time

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP

from benchmarks.common import data_file, fitted, geometric_mean
from torchmaxmod import Bounded, Decreasing, Increasing
from torchmaxmod.botorch import MaxModGP

CASE = ("name", "seed")
DESIGNS, FIRST, PICKS = 300, 8, 16
POOLS = {  # The sign that makes the target one to maximise, and the shape of that.
    "suzuki": (1, [Bounded(0, 100), Increasing(0, 2, 3)]),
    "benzylation": (-1, [Bounded(upper=0), Increasing(0, 2), Decreasing(3)]),
    "fullerenes": (1, [Bounded(0, 1)]),
    "crossed_barrel": (1, [Bounded(lower=0)]),
    "agnp": (1, [Bounded(0, 1)]),
}


def pool(name, seed):
    """Its designs on the unit cube, in a random order, and their targets."""
    table = torch.from_numpy(pd.read_csv(data_file(f"campaigns/{name}.csv")).to_numpy(float))
    table = table[np.random.default_rng(seed).permutation(len(table))[:DESIGNS]]
    X, (low, high) = table[:, :-1], table[:, :-1].aminmax(dim=0)
    return (X - low) / (high - low), POOLS[name][0] * table[:, -1:]


def loop(name, seed, is_ours):
    (X, Y), seen, ranks, started = pool(name, seed), list(range(FIRST)), [], time.process_time()
    torch.manual_seed(seed)
    for _ in range(PICKS):
        model = fitted(MaxModGP(X[seen], Y[seen], POOLS[name][1]) if is_ours else SingleTaskGP(X[seen], Y[seen]))
        others = [row for row in range(len(X)) if row not in seen]
        with torch.no_grad():
            seen.append(others[int(qLogNoisyExpectedImprovement(model, X[seen])(X[others, None]).argmax())])
        ranks.append(1 + int((Y[seen].max() < Y).sum()))
    return {"error": geometric_mean(ranks), "seconds": (time.process_time() - started) / PICKS}


def cases(full):
    return [(name, seed) for name in POOLS for seed in range(10 if full else 2)]


def ours(*case):
    return loop(*case, True)


def peers(*case):
    return {f"peer_{figure}": value for figure, value in loop(*case, False).items()}
