"""The time of intervals and single predictions, beside scikit-learn's GP on the same 300 rows."""

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.common import timed
from torchmaxmod import Increasing
from torchmaxmod.sklearn import MaxModRegressor

CASE = ("job", "inputs")
POINTS = 20_000


def cases(full):
    return [(job, inputs) for job in ("one row", "frozen", "new rows", "function") for inputs in (1, 4)] if full else []


def ours(job, inputs):
    random = np.random.default_rng(0)
    X, points = random.random((300, inputs)), random.random((POINTS, inputs))
    y = np.tanh(4 * X[:, 0] - 2) * (1 + X[:, -1]) + np.sin(5 * X[:, 1:3]).sum(1) + 0.2 * random.normal(size=300)
    own = MaxModRegressor([Increasing(0)] * (inputs > 1)).fit(X, y)
    peer = GaussianProcessRegressor(ConstantKernel() * RBF([1.0] * inputs) + WhiteKernel(), normalize_y=True).fit(X, y)
    own.predict_interval(X[:1])  # The draws are made once, and count as part of the fit.
    frozen, row = own.model_.freeze(), torch.from_numpy(points[:1])
    if job in ("one row", "frozen"):
        calls = (
            (lambda: frozen(row)) if job == "frozen" else (lambda: own.predict(points[:1])),
            lambda: peer.predict(points[:1]),
        )
    else:
        calls = (
            lambda: own.predict_interval(points, observation_noise=job == "new rows"),
            lambda: peer.predict(points, return_std=True),
        )
    repeats = 1001 if job in ("one row", "frozen") else 5
    return {name: timed(call, repeats)[1] for name, call in zip(("seconds", "peer_seconds"), calls, strict=True)}
