"""Ordinary data that can fool a search: stray values, decades, cycles, steps, weights and weak effects."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.isotonic import IsotonicRegression

from benchmarks.common import rmse
from benchmarks.plain_gp import plain_gp
from tests.helpers import dense_features, even, fit, fixed_model, kernel, tensor
from torchmaxmod import Concave, ConstrainedGP, Decreasing, HatBasis, Increasing, fit_maxmod
from torchmaxmod.errors import MaxModWarning, ShapeWarning
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.sklearn import MaxModRegressor


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def isotonic(x, y, at, **options):
    return IsotonicRegression(out_of_bounds="clip", **options).fit(x, y).predict(at)


@pytest.mark.parametrize("typo", [1e3, 1e6])
def test_one_mistyped_input(random, typo):
    def truth(X):
        return np.tanh(6 * (X[:, 0] - 0.5)) + X[:, 1]

    X, Q = random.random((500, 2)), random.random((2000, 2))
    y = truth(X) + 0.1 * random.normal(size=500)
    X[X[:, 0].argmax(), 0] = typo
    assert rmse(fit(X, y, [Increasing()]).predict(Q), truth(Q)) <= 0.04


def test_a_stray_value_does_not_roughen_a_monotone_curve(random):
    x = np.sort(random.random(80))
    y, at = np.sqrt(x + 0.2) + 0.004 * random.normal(size=80), np.linspace(x[0], x[-2], 300)
    plain, stray = (rmse(fit(z, y, [Increasing(0)]).predict(at), np.sqrt(at + 0.2)) for z in (x, np.r_[x[:-1], 1e5]))
    assert stray < 2 * plain  # Hats cost something beside a spline, but a rough kernel costs over twice.


@pytest.mark.parametrize("count", [30, 2000])
def test_even_knots_are_for_rows_that_fill_the_domain(count):
    u = torch.linspace(0, 1, count, dtype=torch.float64)

    def is_even(x, width=1):
        return Input(x, torch.stack([x[0], x[0] + width * (x[-1] - x[0])]), None).is_even

    assert is_even(u) and is_even(u, 2) and is_even(torch.special.ndtri((u * (count - 1) + 0.5) / count), 1.5)
    assert not any([is_even(u, 10), is_even(1000**u), is_even(u + 20 * u.round()), is_even(u + 50 * u.floor())])


def test_a_wider_domain_leaves_the_fit_on_the_rows(random):
    x = 50 * 2.0 ** np.arange(8)
    y, shape = 0.95 - 1.5 * x**-0.4 + 0.004 * random.normal(size=8), [Increasing(0), Concave(0)]
    assert rmse(fit(x, y, shape, domain=[50, 50_000]).predict(x), fit(x, y, shape).predict(x)) < 0.004


def test_doses_over_six_decades(random):
    x = np.repeat(np.logspace(-10, -4, 13), 3)
    truth = 100 / (1 + x / 10**-8.5)
    assert rmse(fit(x, truth + 3 * random.normal(size=39), [Decreasing(0)]).predict(x), truth) <= 2


@pytest.mark.parametrize("heavy", [1e4, 1e9])
def test_one_heavy_row(random, heavy):
    x, y, order = np.arange(1.0, 11)[:, None], np.array([100, 41, 22, 10, 6, 7, 2, 1, 3, 1.0]), random.permutation(10)
    regressor = MaxModRegressor([Decreasing(0)]).fit(x[order], y[order], np.r_[heavy, np.ones(9)][order])
    assert np.abs(regressor.predict(x) - y).max() <= 3


def test_a_yearly_cycle_beside_an_input_that_follows_it(random):
    day = np.arange(14 * 365.0)
    cycle = np.cos(2 * np.pi * day / 365.25)
    X = np.stack([day, 20 + 4 * cycle + 5 * random.normal(size=len(day))], 1)
    truth = 110 + 10 * cycle + 0.2 * X[:, 1]
    model = fit(X, truth + 10 * random.normal(size=len(day)), [Increasing(1)])
    assert rmse(model.predict(X), truth) <= 3
    assert float((model.predict(X + [0, 1]) - model.predict(X - [0, 1])).mean()) / 2 == pytest.approx(0.2, abs=0.1)


def test_a_wavy_rise_in_few_rows(random):
    x = 20 * random.random(50)
    at = np.linspace(x.min(), x.max(), 400)
    model = fit(x, x + np.sin(x) + 0.5 * random.normal(size=50), [Increasing(0)])
    assert rmse(model.predict(at), at + np.sin(at)) ** 2 <= 0.08


@pytest.mark.slow
def test_weak_effects_in_many_rows(random):
    X = random.normal(size=(30_000, 8))
    chance = 1 / (1 + np.exp(4 - X @ [0.6, 0.5, 0.4, 0.3, 0.3, 0.2, 0, 0]))
    assert set(fit(X, 1.0 * (random.random(30_000) < chance), [Increasing(*range(6))]).basis.active_dims) >= set(
        range(6)
    )


@pytest.mark.slow
def test_a_wave_that_the_shape_forbids(random):
    x = np.sort(random.uniform(1, 200_000, 2000))
    y = np.sqrt(x) * (1 + 0.3 * np.sin(2 * np.pi * x / 40_000))
    with pytest.warns(ShapeWarning, match="Increasing"):
        model = fit(x, y, [Increasing(0)])
    assert rmse(model.predict(x), y) <= 1.05 * rmse(isotonic(x, y, x), y)


def test_a_staircase(random):
    x, at = random.random(500), random.random(20_000)
    y = np.floor(5 * x) + 0.1 * random.normal(size=500)
    assert rmse(fit(x, y, [Increasing(0)]).predict(at), np.floor(5 * at)) <= 1.2 * rmse(
        isotonic(x, y, at), np.floor(5 * at)
    )


@pytest.mark.parametrize("change", [np.exp, lambda x: x**3], ids=["exp", "cube"])
def test_the_spacing_of_an_input_matters_little(random, change):
    X, Q = random.uniform(-4, 6, (300, 2)), random.uniform(-4, 6, (3000, 2))
    y, truth = (np.tanh(Z[:, 0]) + 0.2 * Z[:, 0] + np.sin(Z[:, 1] / 2) for Z in (X, Q))
    y, errors = y + 0.1 * random.normal(size=300), []
    for _ in range(2):
        errors.append(rmse(fit(X, y, [Increasing(0)]).predict(Q), truth))
        X[:, 0], Q[:, 0] = change(X[:, 0].clip(-6, 6)), change(Q[:, 0].clip(-6, 6))
    assert 0.5 < errors[1] / errors[0] < 2.5


def test_a_spent_budget_warns_only_if_it_leaves_structure(random):
    x = random.random(400)
    with pytest.warns(MaxModWarning, match="max_knots"):
        fit_maxmod(ConstrainedGP(x, np.sin(40 * x) + 0.1 * random.normal(size=400)), max_knots=6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_maxmod(ConstrainedGP(x, x**2 + 0.1 * random.normal(size=400)), max_knots=3)


def test_a_wave_within_clusters_that_lie_far_apart(random):
    u, at = random.random(60), random.random(500)
    x, test = (v + 300 * np.floor(3 * v) for v in (u, at))
    model = fit(x, np.sin(12 * u) + 0.05 * random.normal(size=60), domain=[[0], [601]])
    assert rmse(model.predict(test[:, None]), np.sin(12 * at)) < 0.15  # The clusters' means alone leave 0.65.


def test_a_season_in_the_ranks_of_an_input_with_long_tails(random):
    u, at = random.random(200), random.uniform(0.05, 0.95, 500)
    x, test = (np.tan(3.1 * (v - 0.5)) for v in (u, at))
    model = fit(x, np.sin(75 * u) + 0.02 * random.normal(size=200))
    assert rmse(model.predict(test[:, None]), np.sin(75 * at)) < 0.15


def test_the_ranks_of_a_kernel_follow_the_rows_within_each_cluster(random):
    u = np.sort(random.random(60))
    X = torch.from_numpy(u + 300 * np.floor(3 * u))[:, None]
    placement = Placement.of_rows(X, X[[0, -1]])
    ranks = placement.coordinates(torch.tensor([0]), X.mT)[1][0].numpy()
    within = np.diff(np.floor(3 * u)) == 0
    slopes = np.diff(ranks)[within] / np.diff(u)[within]
    assert 0.5 < slopes.min() <= slopes.max() < 2


def test_a_missed_interaction_is_named_among_more_rows_than_the_search_sees(random):
    X = random.random((25_000, 2))
    y = X[:, 0] + np.sin(90 * X[:, 0]) * np.sin(90 * X[:, 1]) + 0.1 * random.normal(size=len(X))
    with pytest.warns(MaxModWarning, match="misses structure along x0 and x1"):
        fit_maxmod(ConstrainedGP(X, y), max_knots=60)


@pytest.mark.parametrize("seed", [6, 18])
def test_a_lone_outlier_is_no_kink(seed):
    random, at = np.random.default_rng(seed), np.linspace(0, 1, 2000)
    x = random.random(60)
    y = np.sin(6 * x) + 0.1 * random.normal(size=60)
    y[:1] += random.choice([-1, 1], 1) * random.uniform(1, 4)
    assert rmse(fit(x, y, domain=[0, 1]).predict(at), np.sin(6 * at)) < 0.25  # A spike at it leaves 0.37 or more.


def doses_and_a_stray_value(random):
    x = np.array([1.0, 2, 2, 3, 5, 5, 8, 8, 3e6])
    return x, np.minimum(x, 9) + 0.2 * random.normal(size=len(x)), np.geomspace(8, 3e6, 200)


@pytest.mark.parametrize("shape", [[], [Increasing(0)], [Concave(0)]])
def test_a_stray_value_among_few_doses_leaves_no_swing_in_the_gap(random, shape):
    x, y, gap = doses_and_a_stray_value(random)
    model = fit(x, y, shape)
    assert rmse(model.predict(x), y) < 0.4
    assert model.predict(gap).min() > 7 and model.predict(gap).max() < 10


def test_a_spline_that_is_asked_for_and_cannot_follow_the_rows_stays_steady_and_warns(random):
    x, y, gap = doses_and_a_stray_value(random)
    model = ConstrainedGP(x, y)
    with pytest.warns(MaxModWarning, match="too unevenly along x0"):
        fit_maxmod(model, smooth=True)
    assert y.min() < model.predict(gap).min() and model.predict(gap).max() < 10


def test_two_smooth_peaks_are_fitted_as_well_as_by_an_rbf_kernel(random):
    def truth(x):
        return np.exp(-(((x - 0.3) / 0.12) ** 2)) + 0.6 * np.exp(-(((x - 0.7) / 0.15) ** 2))

    x, at = random.random((200, 1)), np.linspace(0.05, 0.95, 300)[:, None]
    y = truth(x[:, 0]) + 0.005 * random.normal(size=200)
    best = rmse(plain_gp(x, y, at), truth(at[:, 0]))
    assert rmse(fit(x, y, []).predict(at), truth(at[:, 0])) < 1.1 * best


@pytest.mark.parametrize("seed", range(2))
def test_a_wide_domain_costs_a_noisy_wiggle_nothing(seed):
    def truth(x):
        return np.exp(-x) * np.sin(60 * x) + 2 * x

    random, at = np.random.default_rng(seed), np.linspace(0.05, 0.95, 300)
    x = random.random(400)
    y = truth(x) + 0.2 * random.normal(size=400)
    narrow, wide = (rmse(fit(x, y, [], domain=[0, end]).predict(at), truth(at)) for end in (1, 50))
    assert wide < 1.2 * narrow


def test_the_typical_variance_counts_the_weights(random):
    X, weights = tensor(random.random((3000, 1))), tensor(10 ** random.uniform(-2, 2, 3000))
    basis, covar = HatBasis({0: even(10)}), kernel([0.3], nu=1.5)
    prior = fixed_model(X, X[:, 0], [], basis, covar, 0.1).solution().gaussian.prior
    found = condition(prior, Data(X, X[:, 0], weights), tensor(0.1)).typical_variance()
    features = dense_features(basis, X)
    precision = covar(even(10)[:, None]).to_dense().detach().inverse() + features.mT * weights @ features / 0.1
    assert found == pytest.approx(float((features @ precision.inverse() * features).sum(1).mean()), rel=0.25)


def test_two_steps_among_twelve_monotone_rows_seldom_pass_for_noise():
    errors = []
    for seed in range(16):
        random = np.random.default_rng(seed)
        x = np.sort(random.random(12))
        truth = 1.0 * (x > 0.15) + (x > 0.7)
        errors.append(rmse(fit(x, truth + 0.1 * random.normal(size=12), [Increasing(0)]).predict(x), truth))
    assert np.mean(errors) < 0.125  # By the likelihood alone it is 0.136.
