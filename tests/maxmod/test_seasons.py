"""The test for a season with its overtones, and the fits that it leads to."""

import numpy as np
import pytest
import scipy.stats

from benchmarks import stress
from tests.helpers import fit
from torchmaxmod.maxmod.scans.seasons import Series, find_season


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def season_in(times, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    series = Series(times / times[-1], y - np.average(y, weights=weights), weights, (times[-1] + 1) / 2)
    return find_season(series, 1024, 0.05)


@pytest.mark.parametrize(("period", "periods"), [(12, 3), (7, 9), (24, 6), (52, 4)])
def test_one_peak_in_each_period_is_found_with_its_overtones(random, period, periods):
    times = np.arange(period * periods)
    truth = 1.0 * (times % period == 5)
    season = season_in(times, truth + 0.1 * truth.std() * random.normal(size=len(times)))
    assert times[-1] / season.frequency == pytest.approx(period, rel=0.01) and len(season.variances) == period // 2


@pytest.mark.parametrize("spread", [0, 1])
def test_its_variance_is_that_of_least_squares_and_its_odds_understate_the_f_test(random, spread):
    times = np.r_[0, np.sort(random.uniform(0, 199, 198)), 199]
    weights = random.lognormal(0, spread, 200)
    y = np.abs(np.sin(np.pi * times / 23)) + 0.1 * random.normal(size=200) / weights**0.5
    season = season_in(times, y, weights)
    phases = 2 * np.pi * season.frequency * np.outer(times / 199, np.arange(1, len(season.variances) + 1))
    design = np.c_[np.ones(200), np.cos(phases), np.sin(phases)]
    left = np.linalg.lstsq(weights[:, None] ** 0.5 * design, weights**0.5 * y, rcond=None)[1][0] / weights.sum()
    explained, used = np.cov(y, aweights=weights, ddof=0) - left, design.shape[1] - 1
    assert season.variances.sum() == pytest.approx(explained, rel=1e-6)
    surprise = -scipy.stats.f.logsf(explained / used / (left / (199 - used)), used, 199 - used)
    # With equal weights, the gap is only the price of the search and the slack of the bound.
    assert (0 if spread else surprise - 15) < season.log_odds < surprise


def test_two_outliers_make_no_season(random):
    y = 0.01 * random.normal(size=150)
    y[[20, 68]] += 1
    assert season_in(np.arange(150), y) is None


def test_what_happens_in_one_period_alone_is_no_season(random):
    times = np.r_[0, np.sort(random.uniform(0, 20, 400)), np.linspace(30, 500, 12)]
    assert season_in(times, np.sin(times / 4) * (times < 20) + 0.05 * random.normal(size=len(times))) is None


def test_a_clean_sinusoid_is_not_taken_for_the_overtone_of_a_longer_period(random):
    times = np.r_[0, np.sort(random.uniform(0, 340, 339)), 340]
    season = season_in(times, np.sin(2 * np.pi * times / 6.4) + 0.03 * random.normal(size=len(times)))
    assert season.frequency == pytest.approx(340 / 6.4, abs=0.01)


@pytest.mark.parametrize("power", [0, -0.5], ids=["survey weights", "precisions"])
def test_noise_under_uneven_weights_is_seldom_taken_for_a_season(power):
    random, times = np.random.default_rng(0), np.arange(300)
    tables = random.lognormal(0, 1.5, (100, 300))
    assert sum(season_in(times, random.normal(size=300) * w**power, w) is not None for w in tables) <= 5


@pytest.mark.parametrize(("period", "periods"), [(12, 6), (24, 7)])
def test_a_jagged_season_is_fitted_with_rows_missing(random, period, periods):
    x = np.arange(float(period * periods))
    truth, is_seen = np.tile(random.normal(size=period), periods) + 2 * x / len(x), random.random(len(x)) < 0.85
    model = fit(x[is_seen], (truth + 0.2 * random.normal(size=len(x)))[is_seen], domain=[[0], [x[-1]]])
    assert np.sqrt(np.mean((model.predict(x).numpy() - truth)[~is_seen] ** 2)) < 0.3  # Without the season it is 1.


@pytest.mark.slow
def test_a_false_season_gets_no_credit_for_the_steps_that_its_knots_resolve():
    case = stress.draw("sums", 64)  # Steps in two inputs, and no cycle in any.
    estimator = stress.fitted(case)[0]
    assert stress.error_of(estimator, case) < 0.005
    assert estimator.model_.basis.size < 400
