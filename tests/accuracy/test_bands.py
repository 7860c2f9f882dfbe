"""Bands on cases that users bring. One band covers much or little by chance, so coverage is pooled over seeds."""

import numpy as np
import pandas as pd
import pytest
import scipy.special

from tests.conftest import DATA
from tests.helpers import assert_shape, fit
from torchmaxmod import Bounded, Concave, ConstrainedGP, Increasing, fit_maxmod

needs_data = pytest.mark.skipif(not DATA.exists(), reason="the data sets are not part of the repository")


def generators(count):
    return map(np.random.default_rng, range(count))


def band(model, X, **options):
    return model.posterior(X, num_samples=256, **options).quantile([0.05, 0.95]).numpy()


def coverage(ends, truth):
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


def rmse(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2))


def test_doses_get_a_smooth_curve_whose_band_covers_between_them():
    doses, between, shares = np.repeat([0, *2.0 ** np.arange(-2, 7)], 3), np.array([6.0, 12, 24, 48]), []
    for random in generators(10):
        model = fit(doses, 2 * doses / (doses + 6) + 0.03 * random.normal(size=len(doses)), [Increasing()])
        assert model.basis.smooth == (0,)
        shares.append(coverage(band(model, between), 2 * between / (between + 6)))
    assert np.mean(shares) >= 0.8


@pytest.mark.parametrize("top", [500, 50_000])
def test_a_dose_between_two_close_ones_is_less_certain_than_they_are(top):
    doses, means = np.repeat([1.0, 2, 5, 8, 500], 3), np.repeat([0.0, 0.1, 4, 4.2, 9], 3)
    model = fit(doses, means + 0.05 * np.random.default_rng(0).normal(size=15), [Increasing()], domain=[1, top])
    low, high = model.posterior([2.0, 3.0, 5.0]).quantile([0.05, 0.95])
    assert (high - low)[1] > 3 * (high - low)[[0, 2]].max()


@pytest.mark.parametrize("decades", [2, 3.5])
def test_a_skewed_input_gets_a_spline_that_is_concave_everywhere(decades):
    random = np.random.default_rng(0)
    x, test_x = np.split(10 ** (decades * random.random(580)), [80])
    y = np.log(x) + 0.02 * random.normal(size=80)
    model, chords = fit(x, y, [Increasing(), Concave()], domain=[1, 10**decades]), np.argsort(x)
    assert model.basis.smooth == (0,)
    assert rmse(model.predict(test_x), np.log(test_x)) < 0.7 * rmse(
        np.interp(test_x, x[chords], y[chords]), np.log(test_x)
    )
    assert_shape(model)


@pytest.mark.slow
def test_a_chance_that_lies_on_its_bounds_is_covered():
    grid, shares, inside = np.linspace(-10, 10, 101), [], []
    for random in generators(8):
        x = random.uniform(-10, 10, 1000)
        y = random.random(1000) < 0.1 + 0.8 * scipy.special.ndtr(x / 2)
        model = fit(x, y, [Increasing(), Bounded(0.1, 0.9)], family="binomial", domain=[-10, 10])
        ends = band(model, grid)
        shares.append(coverage(ends, 0.1 + 0.8 * scipy.special.ndtr(grid / 2)))
        inside.append(coverage(ends + [[-1e-9], [1e-9]], model.predict(grid).numpy()))
    assert np.mean(shares) >= 0.8 and np.mean(inside) >= 0.97


def emulated(name):
    with np.load(DATA / "emulators" / f"{name}.npz") as file:
        X, y, test_X, truth = (file[f"clean_{part}"].astype(float) for part in "XyZf")
    return fit(X, y, domain=[[0] * X.shape[1], [1] * X.shape[1]]), test_X, truth


@needs_data
@pytest.mark.parametrize("name", ["friedman10", "welch20"])
@pytest.mark.slow
def test_a_fit_that_is_all_but_exact_says_so(name):
    model, X, truth = emulated(name)
    posterior, error = model.posterior(X), rmse(model.predict(X), truth)
    assert posterior.variance.mean().sqrt() <= max(5 * error, 3e-4 * truth.std())
    assert rmse(posterior.mean, truth) <= 1.2 * error


@needs_data
@pytest.mark.slow
def test_what_the_basis_misses_is_in_the_band():
    model, X, truth = emulated("ignition")
    assert coverage(band(model, X), truth) >= 0.75


def test_a_step_along_a_slant_is_not_taken_for_noise():
    random = np.random.default_rng(0)
    X, test_X = np.split(random.random((1500, 7)), [500])
    y, truth = (np.sign(part.sum(1) - 3.5) for part in (X, test_X))
    model = ConstrainedGP(X, y, [Increasing()], domain=[[0] * 7, [1] * 7])
    fit_maxmod(model, structure="additive")
    assert 0.8 <= model.posterior(test_X).variance.mean().sqrt() / rmse(model.predict(test_X), truth) <= 1.25


@pytest.mark.slow
def test_a_plateau_past_the_rows_is_covered():
    grid, shares = np.linspace(0.7, 1, 31), []
    for random in generators(24):
        x = 0.7 * random.random(40)
        y = scipy.special.expit(20 * (x - 0.4)) + 0.03 * random.normal(size=40)
        model = fit(x, y, [Increasing()], domain=[0, 1])
        shares.append(coverage(band(model, grid), scipy.special.expit(20 * (grid - 0.4))))
    assert np.mean(shares) >= 0.8


@pytest.mark.slow
def test_the_average_subject_has_a_band_of_its_own():
    shares = []
    for random in generators(10):
        doses, effects, subjects = random.random(30), 0.2 * random.normal(size=30), np.repeat(np.arange(30), 10)
        table = pd.DataFrame({"dose": doses[subjects], "subject": [f"s{number}" for number in subjects]})
        y = (np.sqrt(doses) + effects)[subjects] + 0.05 * random.normal(size=300)
        model = fit(table, y, [Increasing("dose")])
        asked = pd.DataFrame({"dose": np.linspace(doses.min(), doses.max(), 21), "subject": "new"})
        ends = band(model, asked, average=["subject"])
        shares.append(coverage(ends, np.sqrt(asked["dose"].to_numpy())))
        assert np.diff(ends, axis=0).mean() < np.diff(band(model, asked), axis=0).mean() / 2
    assert 0.83 <= np.mean(shares) <= 0.95
