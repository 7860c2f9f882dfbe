"""Categories of hundreds and thousands of levels, each of which shifts the function."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from tests.helpers import close, through_onnx
from torchmaxmod import Bounded, ConstrainedGP, HatBasis, Increasing, MaxMod, Through, fit_maxmod, plot
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, MaxModWarning, SizeLimitError, UnsupportedError
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import WeightSpace
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.pilot import FreeParameters, Pilot
from torchmaxmod.kernels import parameters
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.sklearn import MaxModRegressor


def small_posterior():
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(60, 2, dtype=torch.float64, generator=generator)
    X[:, 1] = (9 * X[:, 1]).floor()
    data = Data(X, X[:, 0].square() + X[:, 1].cos(), 0.5 + torch.rand(60, dtype=X.dtype, generator=generator))
    levels = LevelBlock({1: Axis(torch.arange(10.0).double())}, (), 0.7)
    basis = HatBasis({0: [0, 0.3, 0.6, 1]}, smooth=[0]).with_levels(levels)
    domain = X.new_tensor([[0, 0], [1, 9]])
    kernel = Anova(parameters.column("centre", domain).clone(), Placement.of_box(domain))
    return Pilot(kernel, 0.2, (1e-6, 10.0), 0.3), basis, data


def test_integrating_the_levels_out_agrees_with_the_dense_posterior():
    pilot, basis, data = small_posterior()
    own = pilot.gaussian(basis, data)
    dense, unit = WeightSpace(own.prior, data, own.noise), torch.eye(basis.size, dtype=torch.float64)
    assert isinstance(own, LevelSpace)

    def figures(gaussian):
        root = gaussian.root(unit)
        torch.testing.assert_close(gaussian.whiten_rows(unit), root.mT)
        others = gaussian.log_marginal_likelihood(), gaussian.misfit(unit), gaussian.residual_freedom()
        return gaussian.mean, root.mT @ root, *others, *gaussian.residuals_and_freedom(data, 60)

    torch.testing.assert_close(figures(own), figures(dense))


def test_the_gradient_beside_levels_agrees_with_finite_differences():
    free = FreeParameters(*small_posterior())
    steps = 1e-5 * np.eye(len(free.start))
    differences = [(free.at(free.start + step).value - free.at(free.start - step).value) / 2e-5 for step in steps]
    np.testing.assert_allclose(free.at(free.start).derivatives()[0], differences, atol=2e-3)


def shops(count, levels, seed=0, sd=0.6, slopes=0.0):
    """A table and its true function. Some shops have one row, and some have dozens."""
    random = np.random.default_rng(seed)
    shifts, tilts, sizes = random.normal(size=levels), random.normal(size=levels), np.arange(1, 1 + levels) ** -0.5
    shop = np.r_[np.arange(levels), random.choice(levels, count - levels, p=sizes / sizes.sum())]
    table = pd.DataFrame(
        {"shop": [f"s{number}" for number in shop], "a": random.random(count), "b": random.random(count)}
    )
    truth = np.tanh(5 * table["a"] - 2) + np.sin(5 * table["b"]) / 2 + sd * shifts[shop]
    return table, (truth + slopes * tilts[shop] * (table["b"] - 0.5)).to_numpy(), random


def fitted(table, y, **options):
    model = ConstrainedGP(table, y, [Increasing("a")], **options)
    fit_maxmod(model)
    return model


def error(model, table, truth):
    return float(np.sqrt(np.mean((model.predict(table).numpy() - truth) ** 2)))


def coverage(model, table, truth):
    low, high = model.posterior(table, num_samples=256).quantile([0.05, 0.95]).numpy()
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def case():
    table, truth, random = shops(5000, 1000)
    return table, truth, fitted(table, truth + 0.3 * random.normal(size=5000))


def test_a_thousand_levels_are_fitted_as_well_as_if_the_curves_were_known(case):
    table, truth, model = case
    counts = table.groupby("shop")["a"].transform("size").to_numpy()
    assert error(model, table, truth) < 1.05 * np.sqrt(np.mean(1 / (counts / 0.3**2 + 1 / 0.6**2)))
    assert model.basis.levels.sd * model.problem.scale == pytest.approx(0.6, rel=0.08)
    assert float(model.likelihood.noise.detach()) == pytest.approx(0.3**2, rel=0.08)
    assert 0.86 < coverage(model, table, truth) < 0.94 and 0.87 < model.leave_one_out().coverage < 0.93
    assert model.basis.active_dims == (0, 1, 2) and "Each of the 1,000 levels of shop" in model.summary()


@pytest.mark.parametrize("method", ["auto", "truncated"])
def test_draws_beside_many_levels_have_the_shape(case, method):
    line = pd.DataFrame({"shop": "s7", "a": np.linspace(0, 1, 101), "b": 0.5})
    with warnings.catch_warnings(action="ignore"):  # So few draws of the chains cannot show that they mix.
        assert case[2].sample(line, 32, method=method).diff().min() > -1e-9


def test_a_new_level_gets_the_spread_of_the_levels_and_their_average_does_not(case):
    table, _, model = case
    with pytest.warns(UserWarning, match="mostly levels that the training rows lack"):
        new = model.posterior(table[:1].assign(shop="unknown"), num_samples=2048)
    average = model.posterior(table[:1], average=["shop"], num_samples=256)
    every = model.posterior(table[:1000].assign(a=table["a"][0], b=table["b"][0]), num_samples=256)
    assert float(new.variance) == pytest.approx(0.6**2, rel=0.2) and average.variance < 0.05**2
    assert float(average.mean) == pytest.approx(float(every.mean.mean()))


def test_many_levels_are_saved_frozen_exported_and_drawn(case):
    table, _, model = case
    model.save(file := io.BytesIO())
    expected, X = model.predict(table[:50]), model.points(table[:50])
    torch.testing.assert_close(ConstrainedGP.load(io.BytesIO(file.getvalue())).predict(table[:50]), expected)
    torch.testing.assert_close(torch.export.export(model.freeze(), (X,)).module()(X), expected)
    torch.testing.assert_close(model.basis.evaluate(model.coefficients, X), expected)
    torch.testing.assert_close(model.basis(X) @ model.coefficients, expected)
    axes = plot.plot_effects(model)
    assert len(axes) == 3 and len(axes[0].get_xticks()) <= 50
    assert np.std(axes[0].lines[0].get_ydata()) == pytest.approx(0.55, abs=0.08)
    assert float(model.sensitivity(num_samples=16).first[0]) == pytest.approx(0.3, abs=0.05)
    plot.pyplot.close("all")


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.slow
def test_many_levels_go_through_onnx(case, dynamic, tmp_path):
    table, _, model = case
    rows = model.points(table[:50])
    rows[0, 0] = -3.0  # a new level
    close(through_onnx(model, rows, dynamic, tmp_path), model.predict(rows), 1e-5)


def test_bands_stay_narrow_beside_thousands_of_skewed_levels():
    random = np.random.default_rng(7)
    X, shifts = np.c_[random.random(30_000), np.arange(30_000) % 3000], random.gamma(1, 0.6, 3000)
    truth = X[:, 0] + shifts[X[:, 1].astype(int)]
    model = ConstrainedGP(X, truth + (0.1 + 0.3 * truth) * random.normal(size=30_000), categorical=[1])
    fit_maxmod(model)
    assert 0.86 < coverage(model, X[:3000], truth[:3000]) < 0.94


def test_shifts_far_larger_than_the_noise_do_not_hide_the_curves():
    table, truth, random = shops(1500, 400, 1, sd=5.0)
    model = fitted(table, truth + 0.02 * random.normal(size=1500), family="auto")
    assert model.family == "gaussian" and error(model, table, truth) < 0.013


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_many_levels_under_other_families(family):
    table, latent, random = shops(4000, 400, 2)
    mean = 1 / (1 + np.exp(-latent)) if family == "binomial" else np.exp(latent)
    y = {
        "poisson": random.poisson(mean),
        "binomial": random.random(4000) < mean,
        "gamma": mean * random.gamma(4, 0.25, 4000),
    }
    model = fitted(table, y[family], family=family)
    assert model.basis.levels.sd * model.problem.scale == pytest.approx(0.6, rel=0.2)
    assert 0.82 < coverage(model, table, mean) < 0.96  # Its standard error is about 0.025.


@pytest.mark.slow
def test_a_few_hundred_levels_get_a_grid_if_their_slopes_differ():
    table, truth, random = shops(3000, 260, 3, slopes=2.0)
    model = fitted(table, truth + 0.1 * random.normal(size=3000))
    assert model.basis.block_with((0, 2)) is not None and error(model, table, truth) < 0.08


def test_slopes_that_differ_between_too_many_levels_get_a_warning():
    table, truth, random = shops(9000, 1500, 4, slopes=2.0)
    with pytest.warns(MaxModWarning, match="effect of b differs between the levels of shop"):
        fitted(table, truth + 0.1 * random.normal(size=9000))


def test_the_scheduler_the_regressor_and_a_point_go_with_many_levels():
    table, truth, random = shops(1500, 300, 5)
    y, point = truth + 0.2 * random.normal(size=1500), {"shop": "s3", "a": 0.5, "b": 0.5}
    model = ConstrainedGP(table, y, [Increasing("a"), Through(point, 1.0)])
    scheduler = MaxMod(model, max_knots=100)
    while scheduler.step():
        pass
    assert str(scheduler.history[0].moves[0]) == "shift by the levels of x0"
    assert (model.sample(pd.DataFrame([point]), 16) - 1).abs().max() < 1e-8
    regressor = MaxModRegressor([Increasing("a")]).fit(table, y, sample_weight=1 + np.arange(1500) % 2)
    assert np.sqrt(np.mean((regressor.predict(table) - truth) ** 2)) < 0.11


def test_what_cannot_go_with_thousands_of_levels_is_refused_at_once():
    table, truth, _ = shops(12_000, 10_001)
    with pytest.raises(InputError, match="'shop' of train_X has 10,001 levels.*up to 10,000"):
        ConstrainedGP(table, truth)
    table, truth, _ = shops(3000, 2100)
    with pytest.raises(SizeLimitError, match="Beside Bounded.*levels of shop is 2,100"):
        ConstrainedGP(table, truth, [Bounded(-9, 9)])
    with pytest.raises(SizeLimitError, match="Beside the 2,100 levels of shop, the number of levels of twin"):
        ConstrainedGP(table.assign(twin=table["shop"]), truth)
    X = ConstrainedGP(table, truth).train_inputs[0]
    with pytest.raises(UnsupportedError, match="MaxModGP takes categories of up to 2,000"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood((loop := MaxModGP(X, X[:, 1:2], cat_dims=[0])).likelihood, loop))


def test_a_category_may_be_the_only_input():
    random = np.random.default_rng(6)
    shop, shifts = np.arange(3000) % 500, random.normal(size=500)
    model = ConstrainedGP(shop[:, None], shifts[shop] + 0.3 * random.normal(size=3000), categorical=[0])
    fit_maxmod(model)
    assert error(model, shop[:, None], shifts[shop]) < 1.1 * 0.3 / 6**0.5
    assert 0.86 < coverage(model, shop[:500, None], shifts) < 0.94 and "1 of 1 inputs active" in model.summary()


def test_what_a_coarse_curve_misses_of_clean_rows_is_not_taken_for_slopes():
    X = np.c_[np.random.default_rng(8).random(3500), np.arange(3500) % 700]
    model = ConstrainedGP(X, np.sqrt(X[:, 0]) + np.sin(X[:, 1]), categorical=[1])
    fit_maxmod(model, max_steps=1)
    assert model.basis.levels is not None
