"""Copies count once, and measurements that are equal by chance all count."""

import io

import gpytorch
import numpy as np
import pytest
import torch

from tests.helpers import close, fit, rand, randn, tensor
from torchmaxmod import ConstrainedGP, Increasing
from torchmaxmod.problem.copies import copies_in, shows_copies
from torchmaxmod.problem.observations import Observations
from torchmaxmod.sklearn import MaxModRegressor

X = rand(60, 2)
Y = 1 + 2 * X[:, 0] + 0.2 * randn(60)
DRAWN = torch.from_numpy(np.random.default_rng(0).integers(60, size=90))


def doses(random, count, repeats):
    return np.repeat(np.arange(count, dtype=float), repeats)[:, None], random.normal(size=count * repeats)


REPEATS = {
    "rounded": lambda x, e: (x + e).round(1),
    "whole numbers": lambda x, e: (x + e).round(),
    "little noise": lambda x, e: (x + 0.2 * e).round(),
    "logarithms of counts": lambda x, e: np.log1p((10 * (x + 3 + e)).clip(0).round()),
    "a floor": lambda x, e: (x + e).clip(0),
    "a ceiling": lambda x, e: (x + e).clip(max=x.max() - 1 / 2),
    "rare events": lambda x, e: 1.0 * (e > 2),
}


@pytest.mark.parametrize("name", REPEATS)
@pytest.mark.parametrize(("count", "repeats"), [(3, 3), (5, 40), (40, 4)])
def test_repeated_measurements_keep_the_mean_of_each_dose(name, count, repeats):
    for seed in range(20):
        x, errors = doses(np.random.default_rng(seed), count, repeats)
        rows = Observations(tensor(x), tensor(REPEATS[name](x[:, 0], errors)))
        if shows_copies(rows, None):  # Only a dose whose measurements are all the same may count as one.
            kept = copies_in(rows).kept
            assert name == "little noise"
            labels = rows.X[kept, 0].long()
            close(labels.bincount(rows.y[kept]) / labels.bincount(), rows.y.view(count, -1).mean(1), 1e-12)


@pytest.mark.parametrize("digits", [1, 8])
def test_a_bootstrap_shows_whether_or_not_y_is_rounded(digits):
    rows = Observations(X[DRAWN], Y.round(decimals=digits)[DRAWN])
    assert shows_copies(rows, None)
    assert sorted(DRAWN[copies_in(rows).kept].tolist()) == DRAWN.unique().tolist()


def test_copies_show_among_true_repeats():
    x, errors = doses(np.random.default_rng(0), 6, 10)
    rows = Observations(tensor(x)[DRAWN], tensor(x[:, 0] + errors)[DRAWN])
    assert shows_copies(rows, None) and len(copies_in(rows).kept) <= len(DRAWN.unique()) + 6


OPTIONS = {
    "gaussian": {},
    "student": {"family": "student"},
    "gamma": {"family": "gamma"},
    "known noise": {"train_Yvar": 0.02 + 0.04 * X[:, 1]},
    "censored": {"censoring": 1.0 * (X[:, 1] > 0.9)},
    "gradients": {"train_gradients": tensor([2.0, 0.0]) + 0.3 * randn(60, 2)},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_fit_is_that_of_the_distinct_rows(name):
    def on(rows):
        options = {key: own[rows] if torch.is_tensor(own) else own for key, own in OPTIONS[name].items()}
        return fit(X[rows], Y[rows], [Increasing(0)], **options)

    copied, (distinct, places) = on(DRAWN), DRAWN.unique(return_inverse=True)
    plain = on(distinct)
    close(copied.predict(X), plain.predict(X), 0.01)
    close(copied.leave_one_out().predictions, plain.leave_one_out().predictions[places], 0.02)
    close((copied.posterior(X).variance / plain.posterior(X).variance).mean(), 1.0, 0.15)
    assert f"{90 - len(distinct)} more rows are copies" in copied.summary() and "copies" not in plain.summary()


def test_they_count_once_in_a_file_in_new_rows_and_in_the_likelihood():
    model = fit(X[DRAWN], Y[DRAWN], [Increasing(0)])
    model.save(file := io.BytesIO())
    loaded = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    assert torch.equal(loaded.predict(X), model.predict(X)) and len(loaded.train_targets) == 90
    loaded.add_data(X[DRAWN[:30]], Y[DRAWN[:30]])
    close(loaded.predict(X), model.predict(X), 1e-9)
    mll, distinct = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model.train()), DRAWN.unique()
    close(90 * mll(model(X[DRAWN]), Y[DRAWN]), len(distinct) * mll(model(X[distinct]), Y[distinct]), 1e-8)


def test_weights_go_with_their_rows():
    weights = 0.5 + rand(60, seed=3)
    copied, plain = (
        MaxModRegressor([Increasing(0)]).fit(X[rows].numpy(), Y[rows].numpy(), weights[rows].numpy())
        for rows in (DRAWN, DRAWN.unique())
    )
    close(copied.predict(X.numpy()), plain.predict(X.numpy()), 0.01)
