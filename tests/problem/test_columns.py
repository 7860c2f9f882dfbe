"""Tables as people have them: dates, categories and gaps, from NumPy, pandas and polars."""

import datetime

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from benchmarks.common import rmse
from tests.helpers import close, fit
from torchmaxmod import ConstrainedGP, Decreasing, HatBasis, Increasing, Slope, fit_maxmod
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.sklearn import MaxModRegressor

matplotlib.use("Agg")
from torchmaxmod.plot import plot_effects, plot_slice, plot_surface  # noqa: E402

DAYS = np.datetime64("2024-01-01", "us") + np.arange(100) * np.timedelta64(1, "D")
GRADES = ["poor", "fair", "good", "fine"]


def table(count=400, seed=0):
    """The slope in size depends on the region, and a gap in the age says something."""
    random = np.random.default_rng(seed)
    region, grade = random.choice(["north", "south", "west"], count), random.integers(0, 4, count)
    size, age, new = random.random(count), random.random(count), random.random(count) < 0.3
    gap, when = random.random(count) < 0.2, random.integers(0, 100, count)
    slope = pd.Series(region).map({"north": 0.0, "south": 1.0, "west": 3.0}).to_numpy()
    truth = slope * size + (region == "north") + 0.3 * grade + np.where(gap, 1.0, -age) + 0.5 * new + when / 100
    frame = pd.DataFrame(
        {"size": size, "region": region, "age": np.where(gap, np.nan, age), "new": new, "sold": DAYS[when]}
    )
    frame["grade"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    return frame, truth + 0.1 * random.normal(size=count), truth


def as_polars(frame):
    columns = {name: frame[name].to_numpy() for name in ("size", "new", "sold")}
    text = {name: frame[name].tolist() for name in ("region", "grade")}
    made = pl.DataFrame({**columns, **text, "age": pl.Series(frame["age"].to_numpy(), nan_to_null=True)})
    return made.cast({"grade": pl.Enum(GRADES), "region": pl.Categorical}).select(list(frame.columns))


SHAPE = [Increasing("size", "grade"), Decreasing("age")]


@pytest.fixture(scope="module")
def model():
    return fit(*table()[:2], SHAPE, missing="level")


def test_every_type_of_column_is_fitted_with_its_interactions(model):
    frame, _, truth = table(seed=1)
    assert rmse(model.predict(frame), truth) < 0.045 and model.basis.block_with([0, 1]) is not None
    for word in ("north, south, west", "poor to fine", "age is missing", "2024-01-01 to 2024-04-09"):
        assert word in model.summary()


def test_polars_and_the_estimator_give_the_same_fit(model):
    frame, y, _ = table()
    close(fit(as_polars(frame), pl.Series(y), SHAPE, missing="level").predict(frame), model.predict(frame), 1e-9)
    close(MaxModRegressor(SHAPE).fit(frame, y).predict(as_polars(frame)), model.predict(frame), 1e-9)
    close(model.predict(*model.train_inputs), model.predict(frame), 0)


@pytest.mark.parametrize("region", ["north", "south", "west", "east"])
def test_the_shape_holds_within_each_level_and_beside_a_gap(model, region):
    line = table()[0].iloc[[0] * 50].assign(size=np.linspace(0, 1, 50), region=region, age=np.nan)
    grades = table()[0].iloc[[1] * 4].assign(grade=pd.Categorical(GRADES, GRADES, ordered=True), region=region)
    for points in (line, grades):
        assert torch.cat([model.predict(points)[None], model.sample(points, 128)]).diff().min() > -1e-9


def test_names_levels_and_gaps_are_saved(model, tmp_path):
    model.save(tmp_path / "model.pt")
    loaded, frame = ConstrainedGP.load(tmp_path / "model.pt"), table(seed=2)[0].assign(region="east")
    assert torch.equal(loaded.predict(frame), model.predict(frame)) and loaded.summary() == model.summary()


def test_a_new_level_gets_the_average_effect_and_a_wider_band():
    random = np.random.default_rng(0)
    level, effects = random.integers(0, 12, 600), random.normal(size=12)
    for X, Q, options in (
        (pd.DataFrame({"shop": level.astype(str)}).map("s{}".format), pd.DataFrame({"shop": ["s0", "other"]}), {}),
        (7.0 * level, [0.0, 3.0], {"categorical": [0]}),
    ):
        model = fit(X, effects[level] + 0.2 * random.normal(size=600), **options)
        close(model.predict(Q), [effects[0], effects.mean()], 0.1)
        seen, new = model.posterior(Q).variance.sqrt()
        assert new > 10 * seen and 0.6 < new / effects.std() < 1.6


def test_a_gap_first_seen_in_a_prediction_gets_a_wider_band(model):
    for name, gap in (("size", np.nan), ("region", None), ("sold", pd.NaT)):
        frame = table()[0].head(5)
        whole = model.posterior(frame).variance
        frame.loc[3, name] = gap
        growth = model.posterior(frame).variance / whole
        assert model.predict(frame).isfinite().all() and growth[3] > 1 - 0.1 * (name == "sold")
        close(growth[:3], 1.0, 1e-9)


def test_a_gap_names_its_column_unless_gaps_are_taken():
    frame = pd.DataFrame({"size": np.arange(9.0), "region": list("abc" * 3)})
    model = fit(frame, np.arange(9.0))
    for name in frame:
        with pytest.raises(InputError, match=f"NaN in row 3, column '{name}'"):
            model.predict(frame.assign(**{name: frame[name].where(frame.index != 3)}))


ASKED = DAYS[[10, 50, 90]]
QUERIES = {
    **{unit: ASKED.astype(f"M8[{unit}]") for unit in ("D", "s", "ns")},
    "Tokyo": pd.Series(ASKED).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "polars": pl.Series(ASKED).dt.replace_time_zone("UTC").dt.convert_time_zone("America/Lima"),
    "dates": [datetime.date(2024, 1, 1) + datetime.timedelta(days) for days in (10, 50, 90)],
}


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_dates_mean_the_same_in_any_unit_and_zone(query):
    close(fit(DAYS, np.arange(100.0), [Increasing(0)]).predict(query).flatten(), [10, 50, 90], 1e-3)


def test_durations_and_slopes_are_in_days():
    model = fit((DAYS - DAYS[0]).astype("m8[h]"), 2 * np.arange(100.0), [Slope(0, 2, 2)])
    close(model.predict(pd.Series(pd.to_timedelta(["36h", "10D"]))).flatten(), [3, 20], 1e-3)
    wide = ConstrainedGP(DAYS, np.arange(100.0), domain=np.array(["2023-12-22", "2025-01-01"], "M8[D]"))
    assert wide.domain.diff(dim=0) == 376
    with pytest.raises(InputError, match="holds dates, but the model was built on durations"):
        model.predict(DAYS)


@pytest.mark.parametrize(
    "X",
    [
        np.where(np.arange(100) == 7, np.datetime64("NaT"), DAYS),
        np.ma.masked_equal(np.where(np.arange(100) == 7, -9999, np.arange(100)), -9999),
    ],
    ids=["NaT", "mask"],
)
def test_other_marks_of_a_gap_count_as_nan(X):
    with pytest.raises(InputError, match="NaN in row 7"):
        ConstrainedGP(X, np.arange(100.0))
    for model in (fit(X, np.arange(100.0), missing="level"), MaxModRegressor().fit(X[:, None], np.arange(100.0))):
        close(model.predict(X[:, None])[[7, 10, 90]], [7, 10, 90], 0.05)


def test_nullable_types_and_a_column_of_gaps_alone():
    frame = pd.DataFrame(
        {"a": pd.array([1, None, 3, 4] * 10, "Int64"), "b": pd.array([True, False, None, True, False] * 8)}
    )
    frame = frame.assign(c=np.nan, d=pd.array(["u", None] * 20, "string"))
    y = frame["a"].fillna(9).to_numpy(float) + 2 * frame["b"].isna()
    close(MaxModRegressor([Increasing()]).fit(frame, y).predict(frame), y.to_numpy(), 0.01)


@pytest.mark.parametrize(
    ("column", "options", "error", "message"),
    [
        (
            [1.5, "n/a", *range(28)],
            {},
            InputError,
            "Column 'c' of train_X has the text 'n/a' among its numbers, in row 1",
        ),
        (["1.5", "2", "?", *map(str, range(27))], {}, InputError, "'c'.*'\\?'.*row 2"),
        ([f"id{i}" for i in range(30)], {}, InputError, "Column 'c' of train_X has 30 levels in 30 rows"),
        (["a", None] * 15, {}, InputError, "NaN in row 1, column 'c'"),
        (["a", "b"] * 15, {"constraints": [Increasing("c")]}, ConstraintError, "no order"),
        (["a", "b"] * 15, {"categorical": ["d"]}, InputError, "unknown column 'd'"),
        (["a", "b"] * 15, {"missing": "drop"}, InputError, "missing must be"),
    ],
)
def test_what_is_refused_is_named_by_column(column, options, error, message):
    with pytest.raises(error, match=message):
        ConstrainedGP(pd.DataFrame({"x": np.arange(30.0), "c": column}), np.arange(30.0), **options)


def test_a_given_basis_gets_a_knot_for_each_level():
    X, y = np.array([[1.0], [5.0], [9.0]] * 5), np.array([0.0, 4.0, 1.0] * 5)
    model = ConstrainedGP(X, y, categorical=[0], basis=HatBasis({0: [1, 9]}), train_Yvar=1e-6)
    close(model.predict(X), y, 1e-3)


def test_plots_show_names_and_levels_as_the_text_that_they_are():
    frame, y, _ = table(150)
    frame = frame.rename(columns={"size": "cost_$ / rev_$", "age": "fee $ % of $"}).replace({"west": "$_ to $^"})
    model = fit(frame, y, missing="level")
    axes = [*plot_effects(model), plot_slice(model, "region"), plot_surface(model, ("sold", "region"))]
    for ax in axes:
        ax.figure.canvas.draw()
    assert {"cost_$ / rev_$", "fee $ % of $"} <= {ax.get_xlabel() for ax in axes}
    assert [label.get_text() for label in axes[-2].get_xticklabels()] == ["$_ to $^", "north", "south"]
    matplotlib.pyplot.close("all")


def test_a_frozen_model_treats_gaps_and_new_levels_as_the_model_does():
    x, level = np.linspace(0, 1, 90), 10.0 * (1 + np.arange(90) % 3)
    y = x + (level == 20) + 0.01 * np.random.default_rng(0).normal(size=90)
    x[::10], y[::10] = np.nan, 3
    model = ConstrainedGP(np.c_[x, level], y, categorical=[1], missing="level")
    fit_maxmod(model)
    points = torch.tensor([[0.5, 10], [np.nan, 20], [0.5, 19], [0.2, 30]], dtype=torch.float64)
    exported = torch.export.export(model.freeze(), (points,)).module()
    torch.testing.assert_close(exported(points), model.predict(points))


@pytest.mark.parametrize("levels", [["01", "02", "10"], ["1.1", "1.10", "1.2"]])
def test_codes_that_only_look_like_numbers_are_levels(levels):
    model = ConstrainedGP(pd.DataFrame({"code": levels * 10}), [6.0, 11.0, 6.0] * 10)
    fit_maxmod(model)
    assert model.predict(pd.DataFrame({"code": levels})).tolist() == pytest.approx([6, 11, 6], abs=0.01)


def test_a_row_or_a_domain_with_names_in_another_order_is_refused():
    frame = pd.DataFrame({"a": [0.0, 1, 2], "b": [2.0, 0, 1]})
    with pytest.raises(InputError, match="in that order"):
        ConstrainedGP(frame, [0, 1, 2]).predict(frame[["b", "a"]].iloc[0])
    with pytest.raises(InputError, match="in that order"):
        ConstrainedGP(frame, [0, 1, 2], domain=pd.DataFrame({"b": [0, 9], "a": [0, 5]}))
