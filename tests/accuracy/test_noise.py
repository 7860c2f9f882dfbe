"""Noise as users bring it: uneven, skewed, full of zeros, or cut off. Each case has the right value beside it."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn
import torch
from scipy.special import expit
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_validate, train_test_split

from benchmarks.common import rmse
from benchmarks.families import tobit
from tests.conftest import DATA
from tests.helpers import assert_shape, fit
from torchmaxmod import Bounded, Concave, Convex, Decreasing, Increasing, Slope, assess_shape
from torchmaxmod.errors import InputError
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

GRID = np.linspace(0, 1, 200)
seeds = pytest.mark.parametrize("seed", range(3))


def auto(x, y, constraints=None, **options):
    return fit(x, y, constraints or [Increasing(0)], family="auto", domain=[0, 1], **options)


def ratio_to(model, truth):
    return float(model.predict(GRID).mean()) / truth.mean()


def interval(model, x, observation_noise):
    return model.posterior(x, observation_noise, num_samples=256).quantile([0.05, 0.95]).numpy()


@seeds
def test_zeros_and_a_long_tail_leave_the_mean_where_it_is(seed):
    random = np.random.default_rng(seed)
    x = random.random(1000)
    y = (50 + 100 * x) * (random.random(1000) > 0.4) * random.exponential(size=1000) / 0.6
    model = auto(x, y)
    assert ratio_to(model, 50 + 100 * GRID) == pytest.approx(1, abs=0.08)
    low, high = interval(model, x, True)
    assert low.min() >= 0 and np.mean(y <= high) == pytest.approx(0.95, abs=0.02)
    assert "skewed, and the fit is of the mean" in model.summary()


@seeds
def test_one_zero_among_lognormal_rows_hardly_moves_the_predictions(seed):
    random = np.random.default_rng(seed)
    x = random.random(1000)
    y = 100 * np.exp(1.5 * x + random.normal(size=1000) - 0.5)
    whole, with_zero = auto(x, y), auto(x, np.r_[0, y[1:]])
    assert whole.family == "lognormal"
    assert ratio_to(with_zero, whole.predict(GRID).numpy()) > 0.98


@seeds
@pytest.mark.parametrize("shape", [1, 0.5])
def test_gamma_noise_leaves_the_mean_where_it_is(shape, seed):
    random = np.random.default_rng(seed)
    x = random.random(1000)
    y = 100 * np.exp(1.5 * x) * random.gamma(shape, 1 / shape, 1000)
    assert ratio_to(auto(x, y), 100 * np.exp(1.5 * GRID)) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_signal_in_few_rows_is_not_taken_for_outliers():
    if not (path := DATA / "pmlb" / "557_analcatdata_apnea1.tsv.gz").exists():
        pytest.skip("the data sets are not part of the repository")
    rows = pd.read_csv(path, sep="\t").to_numpy(float)
    scores = []
    for seed in (23654, 15795, 860):
        train, test = train_test_split(rows, train_size=0.75, random_state=seed)
        scores.append(MaxModRegressor(family="auto").fit(train[:, :-1], train[:, -1]).score(test[:, :-1], test[:, -1]))
    assert np.median(scores) >= 0.85


@pytest.mark.slow
def test_noise_that_grows_along_an_input_is_followed_by_the_fit_the_band_and_new_rows():
    truth, sd, low_end = np.tanh(8 * (GRID - 0.25)) + GRID, 0.02 + 0.6 * GRID**3, GRID < 0.3
    bands, new_rows, widths, errors = [], [], [], []
    for seed in range(16):
        random = np.random.default_rng(seed)
        x = random.random(300)
        y = np.tanh(8 * (x - 0.25)) + x + (0.02 + 0.6 * x**3) * random.normal(size=300)
        model, known = auto(x, y), fit(x, y, [Increasing(0)], train_Yvar=(0.02 + 0.6 * x**3) ** 2, domain=[0, 1])
        low, high = interval(model, GRID, False)
        bands.append((low <= truth) & (truth <= high))
        low, high = interval(model, GRID, True)
        new_rows.append(scipy.stats.norm.cdf(high, truth, sd) - scipy.stats.norm.cdf(low, truth, sd))
        widths.append((high - low) / (2 * 1.645 * sd))
        errors.append([rmse(each.predict(GRID[low_end]), truth[low_end]) for each in (model, known)])
    bands, new_rows, widths = (np.reshape(part, (16, 5, -1)).mean((0, 2)) for part in (bands, new_rows, widths))
    assert bands.min() >= 0.8 and bands.mean() <= 0.97
    assert new_rows.min() >= 0.8 and new_rows.max() <= 0.97
    assert widths.min() > 1 / 1.5 and widths.max() < 1.5
    assert np.divide(*np.mean(errors, 0)) < 1.5


@pytest.mark.slow
def test_relative_noise_does_not_make_a_true_shape_look_false():
    rejected = 0
    for seed in range(160):
        random = np.random.default_rng(seed)
        x = random.lognormal(0, 1.3, 90)
        y = (10 + 5 * x) * (1 + 0.15 * random.normal(size=90))
        rejected += assess_shape(x, y, Convex(0), family="auto").p_value < 0.05
    assert rejected <= 0.1 * 160


@seeds
def test_intervals_for_new_shares_stay_between_0_and_1(seed):
    random = np.random.default_rng(seed)
    x = random.random(200)
    share = expit(8 * (x - 0.5))
    y = random.beta(20 * share, 20 * (1 - share)).clip(1e-9, 1 - 1e-9)
    low, high = interval(auto(x, y, [Increasing(0), Bounded(0, 1)]), GRID, True)
    assert low.min() >= 0 and high.max() <= 1


@seeds
def test_run_outs_give_the_lives_of_a_tobit_model(seed):
    random = np.random.default_rng(seed)
    stress = random.random(120)
    lives = np.exp(15 - 4 * stress + 0.4 * random.normal(size=120))
    stopped, y = lives > np.exp(14), lives.clip(max=np.exp(14))
    model = auto(stress, y, [Decreasing(0)], censoring=stopped)
    intercept, slope = tobit(np.c_[np.ones(120), stress], np.log(y), stopped.astype(float))[0]
    ratios = model.posterior(GRID, True, num_samples=256).quantile(0.5).numpy() / np.exp(intercept + slope * GRID)
    assert model.family == "lognormal" and np.abs(ratios - 1).mean() < 0.15


@seeds
def test_ordered_classes_get_their_chances(seed):
    random = np.random.default_rng(seed)
    X = random.random((600, 2))
    latent, cuts = 6 * X[:, 0] + np.sin(3 * X[:, 1]), np.array([2.5, 4.5])
    y, truth = np.searchsorted(cuts, latent + random.logistic(size=600)), expit(cuts - latent[:, None])
    chances = MaxModClassifier([Increasing(0)], ordered=True).fit(X, y).predict_proba(X)
    assert np.abs(chances - np.diff(truth, prepend=0, append=1)).max(1).mean() < 0.09
    with pytest.raises(InputError, match="ordered=True") as caught:
        MaxModClassifier([Increasing(0)]).fit(X, y)
    assert "OneVsRest" not in str(caught.value)


@pytest.mark.parametrize(("family", "name"), [("poisson", "exposure"), ("binomial", "trials")])
def test_a_score_compares_counts_with_counts(family, name):
    random = np.random.default_rng(0)
    X, sizes = random.random((300, 1)), random.integers(1, 30, 300)
    rate = 0.1 + 0.5 * X[:, 0]
    y = random.poisson(sizes * rate) if family == "poisson" else random.binomial(sizes, rate)
    regressor, best = MaxModRegressor([Increasing(0)], family=family), r2_score(y, sizes * rate)
    assert regressor.fit(X, y, **{name: sizes}).score(X, y, **{name: sizes}) == pytest.approx(best, abs=0.02)
    with pytest.warns(UserWarning, match=f"fitted with {name}"):
        regressor.score(X, y)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_validate(regressor, X, y, params={name: sizes}, cv=3)["test_score"]
    assert scores.mean() == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("shape", [Concave(0), Slope(0, 0, 60)], ids=str)
def test_curvature_and_slopes_hold_for_counts_and_under_relative_noise(shape):
    random = np.random.default_rng(0)
    x = random.random(400)
    truth = 1 + 20 * (1 - np.exp(-3 * x))
    counts = fit(x, random.poisson(truth), [shape], family="poisson", link="identity", domain=[0, 1])
    relative = auto(x, truth * np.exp(0.2 * random.normal(size=400) - 0.02), [shape])
    for model in (counts, relative):
        assert_shape(model)
        assert model.link == "identity" and rmse(model.predict(x), truth) < 0.7
    widths = torch.from_numpy(np.diff(interval(relative, [0.1, 0.9], True), axis=0)[0])
    assert widths[1] / widths[0] == pytest.approx(19.66 / 6.18, rel=0.3)
