"""What a user who changes no option gets."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score

from benchmarks.common import fitted, judged, rmse
from tests.helpers import ROOT, close, even, fit, kernel, rand, randn, tensor
from torchmaxmod import Bounded, ConstrainedGP, Convex, Decreasing, HatBasis, Increasing, MAPLayer, Periodic
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

SEEDS = range(3)
GRADES = ["low", "mid", "high"]


def band(model, X, observation_noise=False):
    return model.posterior(X, observation_noise).quantile([0.05, 0.95])


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_line_goes_on(seed):
    x = 10 * rand(100, seed=seed)
    model, asked = fit(x, 2 * x + 0.2 * randn(100, seed=seed), [Increasing()]), tensor([10.9, 20])
    close(model.predict(asked) / (2 * asked), 1.0, 0.02)
    assert judged(*band(model, asked), 2 * asked)["coverage"] == 1
    close(model.posterior(asked, derivative=0).quantile(0.5), 2.0, 0.15)
    close(model.solve_for(0, 21).value, 10.5, 0.1)


@pytest.mark.slow
def test_a_simulator_is_right_outside_the_box_of_its_runs():
    covered = []
    for seed in range(5):
        X = rand(1040, 4, seed=seed)
        y = 2 * X[:, 0] + X[:, 1] ** 2 + X[:, 3] * (X[:, 2] + 0.2).sqrt()
        model, X, y = fit(X[:40], y[:40], [Increasing()]), X[40:], y[40:]
        assert rmse(model.predict(X), y) <= 0.002
        outside = ((model.domain[0] > X) | (model.domain[1] < X)).any(1)
        covered.append(judged(*band(model, X[outside]), y[outside])["coverage"])
    assert np.mean(covered) >= 0.75


def like_mauna_loa():
    t = np.arange(1959, 1998, 1 / 12)
    season = 2.8 * np.sin(2 * np.pi * t) - 0.8 * np.sin(4 * np.pi * t)
    drift = 0.4 * np.sin(2 * np.pi * t / 3.7) + 0.25 * randn(len(t)).numpy()
    return t, 315.5 + 0.8 * (t - 1959) + 0.012 * (t - 1959) ** 2 + season + drift


def mauna_loa():
    months = pytest.importorskip("statsmodels.datasets.co2").load().data["co2"].resample("MS").mean()[:"1997"].dropna()
    return (months.index.year + (months.index.month - 1) / 12).to_numpy(), months.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("series", [like_mauna_loa, mauna_loa])
def test_a_season_goes_on_for_nine_years(series):
    t, y = series()
    model, t, y = fit(t[t < 1989], y[t < 1989]), t[-12:], y[-12:]
    found = model.predict(t).numpy()
    assert np.abs(found - y).max() < 8 and judged(*band(model, t), y)["coverage"] == 1
    assert rmse(found - found.mean(), y - y.mean()) < 0.35 * y.std()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_power_law_on_seven_sizes(seed):
    x = 3 ** even(7, 0, 6)
    model = fit(x, 5 / x.sqrt() + 0.01 * randn(7, seed=seed), [Decreasing(), Convex()], domain=[1, 1e5])
    assert rmse(model.predict(x), 5 / x.sqrt()) <= 0.03


def test_a_loop_is_unsure_far_from_its_rows():
    x = rand(12, 1)
    model = fitted(MaxModGP(x, torch.sin(3 * x) + 0.01 * randn(12, 1), input_transform=Normalize(1), seed=0))
    sds = model.posterior(tensor([[1], [1.5], [2], [3]])).variance.sqrt()[:, 0]
    assert (sds.diff() > 0).all() and sds[-1] > 0.2


def test_a_period_is_asked_for_and_wraps_round():
    months = np.tile(np.arange(1, 13), 5)
    y = np.sin(np.pi * months / 6) + 0.05 * randn(60).numpy()
    with pytest.raises(ConstraintError, match="needs the period"):
        ConstrainedGP(months, y, [Periodic(0)])
    asked = np.array([1, 12, 12.5, 13, -3])
    close(fit(months, y, [Periodic(0, period=12)]).predict(asked), np.sin(np.pi * asked / 6), 0.07)

    hours = 24 * rand(80)
    model = fit(hours, torch.sin(torch.pi * hours / 12) + 0.05 * randn(80), [Periodic(0)], domain=[0, 24])
    for ask in (model.predict, lambda X: model.sample(X, 4), model.freeze()):
        close(ask(tensor([[30], [-18]])), ask(tensor([[6], [6]])), 1e-9)
    close(model.predict([30]), 1.0, 0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_intervals_follow_uneven_noise(seed):
    x = rand(8700, seed=seed)
    y = 5 * x + (0.05 + x**2) * randn(8700, seed=seed)
    model, x, y = fit(x[:700], y[:700], [Increasing()]), x[700:], y[700:]
    low, high = band(model, x, True)
    for rows in ((4 * x).floor() == quarter for quarter in range(4)):
        assert 0.83 <= judged(low[rows], high[rows], y[rows])["coverage"] <= 0.97


def test_relative_noise_in_two_clusters():
    worst = []
    for seed in range(9):
        x = torch.cat([0.45 + 0.1 * rand(50, seed=seed), 2.45 + 0.1 * rand(5, seed=seed + 100)])
        truth = 8 * (x - 0.2) ** 2.2
        errors = fit(x, truth * (1 + 0.08 * randn(55, seed=seed)), [Increasing()]).predict(x) / truth - 1
        worst.append(float(errors.abs().max()))
        assert rmse(errors, 0) <= 0.1
    assert np.median(worst) <= 0.1


def test_dates_as_a_csv_file_has_them():
    days = (1000 * rand(300)).long().numpy()
    dates, y = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"), np.sqrt(days) + 0.3 * randn(300).numpy()
    table = through_csv(pd.DataFrame({"day": dates}))
    model = fit(table[:200], y[:200], [Increasing("day")])
    assert r2_score(y[200:], model.predict(table[200:])) > 0.99
    close(model.predict(table), model.predict(pd.DataFrame({"day": dates})), 1e-12)
    with pytest.raises(InputError, match="'day'.*to_datetime"):
        ConstrainedGP(through_csv(pd.DataFrame({"day": dates.strftime("%d/%m/%Y")})), y)


def test_one_gap_under_cross_validation():
    table = pd.DataFrame(rand(100, 2).numpy(), columns=["a", "b"])
    y = 3 * table["a"] + table["b"] ** 2 + 0.05 * randn(100).numpy()
    table.loc[7, "b"] = np.nan
    regressor = MaxModRegressor([Increasing("a")])
    assert (cross_val_score(regressor, table, y, cv=3, error_score="raise") > 0.95).all()
    regressor.fit(table.drop(7), y.drop(7))
    gap, known = regressor.predict_interval(pd.DataFrame({"a": 0.5, "b": [np.nan, 0.5]}), observation_noise=False)
    assert np.ptp(gap) > 5 * np.ptp(known)
    close(regressor.predict(pd.DataFrame({"a": [0.5], "b": np.nan})), 1.5 + (table["b"] ** 2).mean(), 0.03)


def test_levels_that_differ_only_in_their_spelling():
    def sides(*names):
        return pd.DataFrame({"side": names * 10}), np.tile([1.0, 1.0, 0.0], 10) + 0.05 * randn(30).numpy()

    with pytest.raises(InputError, match="'North'.*'north '"):
        ConstrainedGP(*sides("North", "north ", "South"))
    assert len(ConstrainedGP(*sides("North", "North ", "South")).problem.columns.types[0].levels) == 2


def graded(seed):
    X = rand(450, 2, seed=seed).numpy()
    latent = 5 * X[:, 0] + 2 * X[:, 1] + torch.logit(rand(450, seed=seed + 100)).numpy()
    return X, np.digitize(latent, [2.3, 4.7])


@pytest.mark.parametrize("names", [GRADES, [30, 10, 20]])
def test_the_order_of_classes_survives_cross_val_predict(names):
    X, codes = graded(0)
    y, options = np.array(names)[codes], {"cv": KFold(2), "method": "predict_proba"}
    by_code = cross_val_predict(MaxModClassifier([Increasing()], ordered=True), X, codes, **options)
    by_name = cross_val_predict(MaxModClassifier([Increasing()], ordered=names), X, y, **options)
    close(by_name, by_code[:, np.argsort(names)], 1e-12)
    assert log_loss(y, by_name) < 0.92
    assert MaxModClassifier([Increasing()], ordered=names).fit(X, y).order_.tolist() == names


@pytest.mark.parametrize("seed", SEEDS)
def test_an_order_that_is_unknown_or_contradicted_is_refused(seed):
    X, codes = graded(seed)
    classifier = MaxModClassifier([Increasing()], ordered=True)
    with pytest.raises(InputError, match="are text.*ordered="):
        classifier.fit(X, np.array(GRADES)[codes])
    with pytest.raises(InputError, match=r"contradict the order \[0, 1, 2\].*(1, 2, 0|0, 2, 1)"):
        cross_val_predict(classifier, X, pd.Categorical.from_codes(codes, GRADES, ordered=True), method="predict_proba")


@pytest.mark.parametrize(
    ("ordered", "message"),
    [("low", "a list"), (["low", "mid"], "'high'"), ([*GRADES, "top"], "'top' is empty"), ([*GRADES, "low"], "twice")],
)
def test_a_wrong_list_of_classes_is_named(ordered, message):
    with pytest.raises(InputError, match=message):
        MaxModClassifier(ordered=ordered).fit(rand(9, 1).numpy(), GRADES * 3)


def test_a_stray_value_leaves_the_sobol_indices_alone():
    X = 10 * rand(200, 2)
    y = X[:, 0] + 0.6 * X[:, 1] + 0.2 * randn(200)
    X[0, 0] = 999
    close(fit(X, y, [Increasing()]).sensitivity().first, [0.735, 0.265], 0.05)


@pytest.mark.parametrize(("unit", "level"), [(100, 0), (1e4, 0), (1e-6, 0), (1, 1e6), (1e4, -3e5)])
def test_the_map_layer_is_the_same_in_any_unit(unit, level):
    x = even(20)[:, None]
    truth = x[:, 0] + x[:, 0] ** 2
    noisy = truth + 0.02 * randn(20)

    def fits(unit, level):
        layer = MAPLayer(HatBasis({0: even(20)}), [Increasing(0), Bounded(upper=1.99 * unit + level)])
        given = MAPLayer(layer.basis, layer.constraints, kernel([0.5]), noise=(0.02 * unit) ** 2, standardize=True)
        exact, y = (unit * values + level for values in (truth.clamp_max(1.99), noisy))
        known = layer(x, y, x, train_Yvar=(0.02 * unit) ** 2)
        return (torch.stack([layer(x, exact, x, train_Yvar=0.0), known, layer(x, y, x), given(x, y, x)]) - level) / unit

    close(fits(unit, level), fits(1, 0), 1e-6)
    close(fits(1, 0), truth.expand(4, -1), 0.05)


def test_the_map_layer_standardises_each_set_of_a_batch_by_itself():
    x, layer = even(8)[:, None], MAPLayer(HatBasis({0: even(5)}), [Increasing(0)])
    y = torch.stack([x[:, 0] + 0.3 * randn(8), 50 * randn(8, seed=1) + 7]).requires_grad_()
    close(layer(x, y, x), torch.stack([layer(x, each, x) for each in y]), 1e-8)
    assert torch.autograd.gradcheck(lambda y: layer(x, y, x), y)
    close(layer(x, torch.full((8,), 1e5), x), 1e5, 1e-6)


def test_an_old_robust_fit_keeps_the_width_of_its_bands():
    """Commit 54323d8 fitted 200 rows, a tenth of them far off on one side, and gave these sds."""
    folder = ROOT / "tests" / "fixtures" / "release_54323d8"
    points, sds = torch.load(folder / "far_outliers_sds.pt")
    found = ConstrainedGP.load(folder / "far_outliers.pt").posterior(points).variance.sqrt()
    assert 1 / 1.5 < found.mean() / sds.mean() < 1.5
