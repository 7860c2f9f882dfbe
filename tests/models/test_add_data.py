"""Rows that are appended to a fitted model."""

import copy

import pytest
import torch

from tests.helpers import assert_shape, close, even, fit, rand, randn
from torchmaxmod import Decreasing, Increasing
from torchmaxmod.errors import InputError
from torchmaxmod.gp.data import Data
from torchmaxmod.sampling import averaged

X, Q, BOX = rand(400, 2), rand(20, 2, seed=1), [[0, 0], [1, 1]]
F = 2 + X[:, 0].sqrt() * (1 + X[:, 1])
Y = F + 0.1 * randn(400)
CASES = {
    "plain": (Y, {}, {}),
    "uneven": (F + (0.02 + 0.4 * X[:, 0] ** 2) * randn(400), {"noise": "varying"}, {}),
    "known noise": (Y, {}, {"train_Yvar": 0.005 + 0.01 * X[:, 1]}),
    "counts": ((10 * Y).round(), {"family": "poisson"}, {"exposure": 10 + X[:, 1]}),
    "censored": (Y.clamp_max(3.3), {}, {"censoring": 1.0 * (Y > 3.3)}),
    "slopes": (Y, {}, {"train_gradients": torch.stack([X[:, 0] * torch.nan, X[:, 0].sqrt()], 1)}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_as_if_all_rows_had_been_set(name):
    y, options, by_row = CASES[name]
    model = fit(
        X[:380], y[:380], [Increasing(0)], domain=BOX, **options, **{key: own[:380] for key, own in by_row.items()}
    )
    other, basis, sd = copy.deepcopy(model), model.basis, model.posterior(Q, num_samples=256).variance.sqrt()
    for rows in (slice(380, 381), slice(381, 400)):
        model.add_data(X[rows], y[rows], **{key: own[rows] for key, own in by_row.items()})
    other.set_train_data(X, y, strict=False, **by_row)
    close(model.predict(Q), other.predict(Q), 1e-7)
    ours, theirs = (each.posterior(Q, num_samples=256) for each in (model, other))
    close((ours.mean - theirs.mean) / sd, 0.0, 0.3)
    close((ours.variance / theirs.variance).mean(), 1.0, 0.25)
    assert model.basis == basis
    assert_shape(model, 8)


def test_only_the_new_rows_are_summed_and_no_chain_runs_again(monkeypatch):
    model, summed, sums = fit(X[:300], Y[:300], [Increasing(0)], domain=BOX), [], Data._sums
    model.sample(Q, 8)
    monkeypatch.setattr(
        Data, "_sums", lambda data, layout: summed.append(data.y.any() * data.count) or sums(data, layout)
    )
    with monkeypatch.context() as patch:
        patch.setattr(averaged, "plausible_sets", None)
        for row in (300, 301):
            model.add_data(X[row : row + 1], Y[row : row + 1])
        model.sample(Q, 8)
    assert max(summed) == 1
    model.add_data(X[302:], Y[302:])
    model.sample(Q, 8)
    assert model.answers()._sampler.plan.count == 400


def test_a_row_past_the_data_widens_the_domain():
    model = fit(X, Y, [Increasing(0)])
    model.add_data([[1.2, 0.5]], [3.64])
    assert model.domain[1, 0] == 1.2
    close(model.predict([1.2, 0.5]), 3.64, 0.15)


def test_bad_rows_change_nothing():
    model = fit(X[:50], Y[:50], train_Yvar=0.01, domain=BOX)
    before = model.predict(Q)
    for rows, y, options, message in [
        (X[:2], Y[:2], {}, "built with train_Yvar"),
        (X[:2], Y[:3], {"train_Yvar": 0.01}, "one value for each row"),
        (X[:2] + 2, Y[:2], {"train_Yvar": 0.01}, "outside the domain"),
        (X[:2], Y[:2], {"train_Yvar": 0.01, "censoring": [0, 1]}, "without censoring"),
    ]:
        with pytest.raises(InputError, match=message):
            model.add_data(rows, y, **options)
    assert len(model.train_targets) == 50 and torch.equal(model.predict(Q), before)


def test_a_run_from_further_out_does_not_spoil_a_fit_of_curves():
    def curves(runs):
        return torch.exp(-even(20) * (0.3 + runs[:, :1] * (1 + runs[:, 1:2]) + runs[:, 2:] ** 2))

    runs, new, outside = rand(40, 3), 0.1 + 0.8 * rand(100, 3, seed=1), torch.tensor([[-0.15, 0.7, 0.5]]).double()
    model = fit(runs, curves(runs), [Decreasing("t")], output_axis=("t", even(20)))
    model.add_data(outside, curves(outside))
    assert (model.predict(new) - curves(new)).square().mean().sqrt() < 0.002
    close(model.predict(outside), curves(outside), 0.005)
