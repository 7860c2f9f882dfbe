"""The marginal likelihood with the shape, and the training of an encoder under it."""

import copy
import io
import warnings

import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import close, dense_features, dense_posterior, dense_rbf, even, fixed_model, kernel, rand, randn
from torchmaxmod import (
    Bounded,
    ConstrainedGP,
    ConstrainedMarginalLogLikelihood,
    DeepKernelFit,
    DeepKernelGP,
    HatBasis,
    Increasing,
    MaxMod,
    Through,
    Unimodal,
)
from torchmaxmod.errors import InputError, MaxModWarning, UnsupportedError

X = rand(15, 1)
Y = (3 * X[:, 0]).sin() + 0.1 * randn(15)


def test_it_adds_the_chance_of_each_inequality():
    basis = HatBasis({0: even(5)})
    model = fixed_model(X, Y, [Increasing(0), Through(0.5, 0.9)], basis, kernel([0.4]), 0.02).train()
    mean, covariance = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.4]), Y, 0.02)
    steps = torch.eye(5).double().diff(dim=0)
    expected = scipy.stats.norm.logcdf(steps @ mean / (steps @ covariance @ steps.mT).diagonal().sqrt()).sum()
    expected += scipy.stats.norm.logpdf(0.9, mean[2], covariance[2, 2].sqrt())
    kinds = ConstrainedMarginalLogLikelihood, gpytorch.mlls.ExactMarginalLogLikelihood
    ours, plain = (kind(model.likelihood, model)(model(X), Y) for kind in kinds)
    close(15 * (ours - plain), expected, 1e-5)


@pytest.mark.parametrize(
    ("shape", "family"),
    [([Increasing(0)], "gaussian"), ([Unimodal(0), Bounded(0, 6)], "gaussian"), ([Increasing(0)], "poisson")],
)
def test_its_gradients_are_true_ones(shape, family):
    y = (3 * Y.abs()).round()
    basis, rows = HatBasis([{0: even(5)}, {1: even(3)}], smooth=[0]), 0.1 + 0.8 * rand(15, 2)
    model = ConstrainedGP(rows, y, shape, basis=basis, family=family)
    likelihood = ConstrainedMarginalLogLikelihood(model.likelihood, model)
    inputs = rows.requires_grad_(), model.covar_module.raw_length
    assert torch.autograd.gradcheck(lambda features, _: likelihood(model(features), y), inputs, atol=1e-4)


def problem(seed, features, count=1500):
    """An encoder, its rows, and a function that gives the RMSE of a finished model."""
    torch.manual_seed(seed)
    Z = torch.randn(count + 1000, 5)
    f = (Z[:, 0] * Z[:, 1]).tanh() + 0.3 * Z[:, 2] ** 2
    encoder = nn.Sequential(
        nn.Linear(5, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, features), nn.Sigmoid()
    )
    return (
        encoder,
        Z[:count],
        f[:count] + 0.1 * torch.randn(count),
        lambda predict: float((predict(Z[count:]) - f[count:]).square().mean().sqrt()),
    )


def train(model, optimiser, rows, y, epochs, grower=None):
    for epoch in epochs:
        for batch in torch.randperm(len(y), generator=torch.Generator().manual_seed(epoch)).split(250):
            optimiser.zero_grad()
            model(rows[batch], y[batch]).backward()
            optimiser.step()
        if grower is not None and epoch % 3 == 0:
            grower.step()


def trained_error(seed, features, knots=None):
    encoder, rows, y, error = problem(seed, features)
    basis = knots and HatBasis(dict.fromkeys(range(features), even(knots)), smooth=range(features))
    model = DeepKernelGP(encoder, rows, y, [Increasing()], basis=basis)
    train(model, torch.optim.Adam(model.parameters(), 0.01), rows, y, range(25), None if knots else MaxMod(model))
    return error(model.finish(rows, y).predict)


@pytest.mark.slow
def test_no_seed_learns_its_feature_backwards():
    assert max(trained_error(seed, 1, 8) for seed in range(8)) <= 0.2


@pytest.mark.slow
def test_growth_between_epochs_does_as_well_as_the_best_fixed_grid():
    """The seeds' standard error is about 4% of each mean."""
    grown, *fixed = (np.mean([trained_error(seed, 2, knots) for seed in range(4)]) for knots in (None, 4, 8, 12))
    assert grown < 1.05 * min(fixed)


@pytest.mark.slow
def test_a_plain_model_gives_every_feature_knots_and_a_gradient():
    encoder, rows, y, error = problem(0, 2, 600)
    model = ConstrainedGP(encoder(rows).detach(), y, [Increasing()], domain=[[0, 0], [1, 1]])
    likelihood, grower = ConstrainedMarginalLogLikelihood(model.likelihood, model), MaxMod(model)
    optimiser = torch.optim.Adam([*encoder.parameters(), *model.parameters()], 0.01)
    for step in range(150):
        optimiser.zero_grad()
        model.set_train_data(features := encoder(rows))
        (-likelihood(model(features), y)).backward()
        assert encoder[-2].weight.grad.abs().amax(1).min() > 0 and model.basis.active_dims == (0, 1)
        optimiser.step()
        if step % 30 == 0:
            grower.step()
    model.set_train_data(encoder(rows))
    assert grower.history and error(lambda Z: model.eval().predict(encoder(Z)).detach()) < 0.25


def test_a_checkpoint_resumes_to_the_same_model_and_finishing_changes_nothing():
    def start():
        encoder, rows, y, _ = problem(0, 2, 500)
        model = DeepKernelGP(encoder, rows, y, [Increasing(0)])
        return (model, torch.optim.Adam(model.parameters(), 0.01), MaxMod(model)), rows, y

    (straight, rows, y), (resumed, _, _) = start(), start()
    train(*straight[:2], rows, y, range(3), straight[2])
    torch.save([part.state_dict() for part in straight], file := io.BytesIO())
    straight[0].finish(rows, y, max_knots=30)
    file.seek(0)
    for part, state in zip(resumed, torch.load(file), strict=True):
        part.load_state_dict(state)
    for parts in (straight, resumed):
        train(*parts[:2], rows, y, range(3, 5), parts[2])
    assert straight[0].head.basis == resumed[0].head.basis and len(straight[2].history) == len(resumed[2].history)
    assert all(map(torch.equal, straight[0].parameters(), resumed[0].parameters()))


def test_the_finished_model_stands_alone(tmp_path):
    encoder, rows, y, _ = problem(0, 2, 500)
    model = DeepKernelGP(nn.Sequential(nn.BatchNorm1d(5), encoder), rows, y, [Increasing(0)])
    train(model, optimiser := torch.optim.Adam(model.parameters(), 0.01), rows, y, range(10))
    fit = model.finish(DataLoader(TensorDataset(rows, y), 128))
    before = fit.predict(rows)
    close(model.finish(rows, y).predict(rows), before, 1e-3)
    train(model, optimiser, rows, y, range(1))
    assert len(fit.head.train_targets) == 500 and torch.equal(fit(rows), before) and model.encoder.training
    fit.head.save(tmp_path / "head.pt")
    close(
        DeepKernelFit(copy.deepcopy(fit.encoder), ConstrainedGP.load(tmp_path / "head.pt")).predict(rows), before, 1e-6
    )
    program = torch.export.export(fit.freeze([0.9], num_samples=32), (rows,))
    close(program.module()(rows)[:, 1], fit.posterior(rows, num_samples=32).quantile(0.9), 1e-5)


def test_no_prediction_comes_from_a_minibatch_in_silence():
    encoder, rows, y, _ = problem(0, 1, 200)
    with pytest.raises(AttributeError, match="Call finish"):
        DeepKernelGP(encoder, rows, y).predict(rows)
    for keeps_its_rows in (False, True):
        model = ConstrainedGP(encoder(rows[:50]).detach(), y[:50], domain=[0, 1])
        if keeps_its_rows:
            model(encoder(rows[50:100]))
        else:
            model.set_train_data(encoder(rows[50:100]), y[50:100])
        with warnings.catch_warnings(action="error"):
            model.predict(encoder(rows))  # In training, a batch may serve as the rows on purpose.
        for ask in (model.eval().predict, model.posterior, lambda _, own=model: own.freeze()):
            with pytest.warns(MaxModWarning, match="one minibatch"):
                ask(encoder(rows).detach())
        model.set_train_data(encoder(rows), y, strict=False)
        with warnings.catch_warnings(action="error"):
            model.predict(encoder(rows))


def test_mistakes_are_named():
    encoder, rows, y, _ = problem(0, 2, 50)
    with pytest.raises(InputError, match="End the encoder with a Sigmoid"):
        DeepKernelGP(encoder[:-1], 100 * rows, y)
    with pytest.raises(UnsupportedError, match="takes no train_Yvar"):
        DeepKernelGP(encoder, rows, y, train_Yvar=0.1)
    model = DeepKernelGP(encoder, rows, y)
    with pytest.raises(InputError, match="lower the learning rate"):
        model(rows * torch.nan, y)
    with pytest.raises(InputError, match="no minibatch"):
        MaxMod(model).step()
    with pytest.raises(InputError, match="takes X and y"):
        model.finish(rows)


def test_the_state_dict_of_a_finished_model_brings_its_features():
    def finished(seed):
        encoder, rows, y, _ = problem(seed, 1, 200)
        return DeepKernelGP(encoder, rows, y, [Increasing(0)]).finish(rows, y, max_knots=12)

    saved, other, points = finished(0), finished(1), randn(20, 5).float()
    other.load_state_dict(saved.state_dict())
    close(other.predict(points), saved.predict(points), 1e-5)


def test_a_validation_row_may_lie_past_the_domain():
    X = rand(50, 2)
    model, stray = DeepKernelGP(torch.nn.Identity(), X, X.sum(1)), 1.05 * X
    close(model.eval()(stray, X.sum(1)), model(stray.clamp_max(1), X.sum(1)), 1e-12)
    with pytest.raises(InputError, match="is inf in row 0"):
        model(X / 0, X.sum(1))
    with pytest.raises(InputError, match="must lie in"):
        model.train()(stray, X.sum(1))
