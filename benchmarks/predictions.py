"""The time of intervals and single predictions, beside scikit-learn's GP on the same 300 rows; and of a new row."""

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from benchmarks.common import options, peak_gb, print_header, print_row, timed
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.sklearn import MaxModRegressor


def compare(inputs):
    random = np.random.default_rng(0)
    X, points = random.random((300, inputs)), random.random((20_000, inputs))
    y = np.tanh(4 * X[:, 0] - 2) * (1 + X[:, -1]) + np.sin(5 * X[:, 1:3]).sum(1) + 0.2 * random.normal(size=300)
    own = MaxModRegressor([Increasing(0)] * (inputs > 1)).fit(X, y)
    peer = GaussianProcessRegressor(ConstantKernel() * RBF([1.0] * inputs) + WhiteKernel(), normalize_y=True).fit(X, y)
    own.predict_interval(X[:1])  # The draws are made once, and count as part of the fit.

    frozen, row = own.model_.freeze(), torch.from_numpy(points[:1])

    def with_std():
        return peer.predict(points, return_std=True)

    for job, ours, theirs, repeats in (
        ("20,000 intervals for new rows", lambda: own.predict_interval(points), with_std, 3),
        ("20,000 for the function", lambda: own.predict_interval(points, observation_noise=False), with_std, 3),
        ("One row's `predict`", lambda: own.predict(points[:1]), lambda: peer.predict(points[:1]), 201),
        ("One row through `freeze()`", lambda: frozen(row), lambda: peer.predict(points[:1]), 201),
    ):
        first, second = (1000 * timed(function, repeats)[1] for function in (ours, theirs))
        print_row(job, inputs, f"{first:.3g}", f"{second:.3g}", first / second)
    return own


def one_more_row(count):
    """The seconds until the next bands, if a row is added and if all rows are set again."""
    random = np.random.default_rng(0)
    X = random.random((count + 2, 3))
    y = np.tanh(3 * X[:, 0]) * (1 + X[:, 1]) + np.sin(4 * X[:, 2]) + 0.1 * random.normal(size=len(X))
    fit_maxmod(model := ConstrainedGP(X[:count], y[:count], [Increasing(0, 1)], domain=[[0] * 3, [1] * 3]))

    def bands_after(change):
        return timed(lambda: (change(), model.posterior(X[:100]).quantile([0.05, 0.95])))[1]

    again = bands_after(lambda: model.set_train_data(X[:-1], y[:-1], strict=False))
    return bands_after(lambda: model.add_data(X[-1:], y[-1:])), again


if __name__ == "__main__":
    many = options(__doc__, points=1_000_000).points
    print_header("Job", "Inputs", "Ours, ms", "scikit-learn's, ms", "Ratio")
    regressor = [compare(inputs) for inputs in (1, 4)][-1]
    seconds = timed(lambda: regressor.predict_interval(np.random.default_rng(1).random((many, 4))))[1]
    print(f"\n{many:,} intervals: {seconds:.0f} s, peak {peak_gb():.2f} GB\n")
    print_header("Rows", "`add_data` and bands, s", "`set_train_data` and bands, s")
    for count in (3_000, 40_000):
        print_row(f"{count:,}", *one_more_row(count))
