"""Rows that come from another file, type or range than the model was fitted on; and what leaves the model."""

import datetime
import decimal
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as arrow
import pytest
import torch

from tests.helpers import close, through_onnx
from torchmaxmod import ConstrainedGP, Decreasing, Increasing, Periodic, Through, Unimodal, fit_maxmod
from torchmaxmod.errors import ExtrapolationWarning, InputError, MaxModWarning
from torchmaxmod.families import FAMILIES
from torchmaxmod.sklearn import MaxModRegressor

RANDOM = np.random.default_rng(0)
x, PLACES, NOISE = RANDOM.random(60), np.arange(60) % 3, 0.01 * RANDOM.normal(size=60)
Y, EXPECTED = 1 + x + 2 * PLACES + NOISE, [1.5, 3.5, 5.5]


def fit(X, y=Y, shape=(), **options):
    fit_maxmod(model := ConstrainedGP(X, y, shape, **options))
    return model


def frame(levels):
    return pd.DataFrame({"x": x[: len(levels)] if len(levels) > 3 else 0.5, "c": levels})


def reloaded(model):
    model.save(file := io.BytesIO())
    return ConstrainedGP.load(io.BytesIO(file.getvalue()))


DAYS = [datetime.date(2020, month, 1) for month in (1, 2, 3)]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("levels", "asked"),
    [
        (["01067", "10115", "20095"], [1067, 10115, 20095]),
        (["01067", "10115", "20095"], [1067.0, 10115.0, 20095.0]),
        (["False", "True", "Maybe"], [False, True, "maybe "]),
        (["Köln", "Ulm", "Jena"], ["Ko\u0308ln", "ULM", "Jena"]),
        (np.float32([0.1, 0.2, 0.3]), [0.1, 0.2, 0.3]),
        ([7, 8, 9], ["7", " 8", "9.0"]),
        (2**60 + np.arange(3), 2**60 + np.arange(3)),
        (pd.Categorical(DAYS), pd.to_datetime(DAYS)),
        (pd.Categorical([decimal.Decimal(text) for text in ("0.1", "2", "3.5")]), [0.1, 2, 3.5]),
    ],
    ids=str,
)
def test_a_level_is_found_whatever_became_of_its_type(levels, asked):
    model = fit(frame(pd.Series(levels).take(PLACES).array), categorical=["c"])
    for own in (model, reloaded(model)):
        close(own.predict(frame(asked)), EXPECTED, 0.02)


def test_levels_that_could_be_confused_or_are_mostly_new_are_pointed_out():
    model = fit(frame(np.array(["01", "1", "b"])[PLACES]), categorical=["c"])
    with pytest.raises(InputError, match="Column 'c' of X has 1.0, which could be any of"):
        model.predict(frame([1, 1]))
    with pytest.warns(UserWarning, match="Column 'c' of X holds mostly levels that the training rows lack"):
        model.predict(frame(["b", "y", "z"]))


def test_an_order_of_falling_numbers_is_read_by_its_values():
    table = frame(pd.Categorical(3 - PLACES, [3, 2, 1], ordered=True))
    model, asked = fit(table, shape=[Increasing("c"), Through([0.5, 3], 1.5)]), frame([3, 2, 1])
    for own in (model, reloaded(model), fit(table, shape=model.shape_constraints)):
        for rows in (asked, asked.to_numpy(), asked.to_numpy().tolist()):
            close(own.predict(rows), EXPECTED, 0.02)
        close(own.predict(asked.iloc[0]), 1.5, 1e-7)


def test_a_frozen_model_takes_what_its_docstring_says():
    for levels, numbers in (([1, 2, 3], [1, 2, 3]), (["a", "b", "c"], [0, 1, 2])):
        frozen = fit(frame(np.array(levels)[PLACES]), categorical=["c"]).freeze()
        close(frozen(torch.tensor([[0.5, number] for number in numbers])), EXPECTED, 0.02)


@pytest.mark.parametrize("names", [[0, 1], [7, 3], ["a", 0]])
def test_swapped_columns_are_refused_whatever_their_labels(names):
    table = frame(PLACES).set_axis(names, axis=1)
    model = reloaded(fit(table))
    close(model.predict(table), Y, 0.05)
    with pytest.raises(InputError, match="in that order"):
        model.predict(table[names[::-1]])


def test_twin_names_and_a_spare_column_are_refused():
    with pytest.raises(InputError, match="two columns named 'a'"):
        ConstrainedGP(frame(PLACES).set_axis(["a", "a"], axis=1), Y)
    model = fit(np.c_[np.where(x < 0.1, np.nan, x), PLACES], missing="level")
    for rows in (np.ones((2, 3)), torch.full((2, 3), 1.5)):
        with pytest.raises(InputError, match="x 2"):
            model.predict(rows)


def test_periods_and_text_that_looks_like_numbers():
    months = pd.Series(pd.period_range("2020-01", periods=60, freq="M"))
    model = fit(frame(months), np.arange(60) + NOISE, [Increasing("c")])
    close(model.predict(frame(months)), np.arange(60), 0.1)
    close(model.predict(frame(months).iloc[7]), 7, 0.1)
    with pytest.raises(InputError, match="'1,200' in row 1, which looks like a number with a separator"):
        ConstrainedGP(frame(np.array(["900", "1,200", "2,500"])[PLACES]), Y)
    assert ConstrainedGP(frame(np.array(["1_1", "1_2", "2_1"])[PLACES]), Y).problem.columns.types[1].kind == "category"


def test_arrows_types_and_tables():
    dates = pd.Series(arrow.array(DAYS).take(PLACES), dtype=pd.ArrowDtype(arrow.date32()))
    words = arrow.DictionaryArray.from_arrays(PLACES, ["low", "mid", "high"], ordered=True)
    for column in (dates, pd.Series(pd.arrays.ArrowExtensionArray(words))):
        close(fit(frame(column), shape=[Increasing("c")]).predict(frame(column)), Y, 0.05)
    table = arrow.table({"x": x, "c": words})
    close(MaxModRegressor([Increasing("c")]).fit(table, Y).predict(table), Y, 0.05)
    with pytest.raises(InputError, match="collect"):
        ConstrainedGP(pl.from_arrow(table).lazy(), Y)


def test_a_fit_under_inference_mode():
    with torch.inference_mode():
        regressor = MaxModRegressor([Increasing("x")]).fit(frame(PLACES), Y)
        close(regressor.predict(frame(PLACES)), Y, 0.05)
        assert regressor.predict_interval(frame(PLACES)).shape == (60, 2)


@pytest.fixture(scope="module")
def every_type():
    random = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "size": np.where(random.random(150) < 0.1, np.nan, random.random(150)),
            "flag": random.random(150) < 0.5,
            "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(random.integers(0, 300, 150), "D"),
            "wait": pd.to_timedelta(random.integers(0, 48, 150), "h"),
            "postcode": random.choice(["01067", "10115", "04109"], 150),
            "grade": pd.Categorical(random.choice([3, 2, 1], 150), [3, 2, 1], ordered=True),
            "town": random.choice(["Ulm", "Jena", None], 150),
        }
    )
    y = 4 + table["size"].fillna(2) + table["flag"] + table["day"].dt.dayofyear / 200 + table["wait"].dt.days
    y = (
        y
        + (table["postcode"] == "01067")
        + table["grade"].cat.codes
        + (table["town"] == "Ulm")
        + 0.05 * random.normal(size=150)
    )
    return table, y, fit(table, y, [Increasing("size", "grade")], missing="level")


def through_csv(table, read):
    return read(io.BytesIO(table.to_csv(index=False).encode()))


TRIPS = {
    "csv": lambda table: through_csv(table, pd.read_csv),
    "csv and polars": lambda table: through_csv(table, pl.read_csv),
    "csv with times": lambda table: through_csv(table, pd.read_csv).assign(day=table["day"], wait=table["wait"]),
    "parquet": lambda table: pd.read_parquet(io.BytesIO(table.to_parquet())),
    "arrow types": lambda table: pd.read_parquet(io.BytesIO(table.to_parquet()), dtype_backend="pyarrow"),
    "nullable types": pd.DataFrame.convert_dtypes,
    "arrow": arrow.Table.from_pandas,
    "polars": lambda table: pl.from_pandas(table.astype({"grade": int})),
    "numpy": pd.DataFrame.to_numpy,
    "reversed": lambda table: table[table.columns[::-1]],
}


@pytest.mark.parametrize("trip", TRIPS)
def test_a_trip_gives_the_same_answers_or_an_error_that_names_the_column(every_type, trip):
    table, _, model = every_type
    if trip == "reversed":
        with pytest.raises(InputError, match="'day'"):
            model.predict(TRIPS[trip](table))
    else:
        close(model.predict(TRIPS[trip](table)), model.predict(table), 1e-9)


def test_rows_one_at_a_time(every_type):
    table, _, model = every_type
    for row, expected in enumerate(model.predict(table)[:25]):
        for one in (table.iloc[row], table.iloc[[row]], table.iloc[row].tolist()):
            close(model.predict(one).sum(), expected, 1e-9)


# An export takes seconds, and a family's graph is its link's. So the others run with the slow tests of the manual.
@pytest.mark.parametrize(
    "family", [name if name == "gaussian" else pytest.param(name, marks=pytest.mark.manual) for name in FAMILIES]
)
@pytest.mark.slow
def test_every_column_type_is_exported(every_type, family, tmp_path):
    table, y, model = every_type
    if family != "gaussian":
        targets = {"binomial": y > y.median(), "beta": y / (y.max() + 1), "ordinal": pd.qcut(y, 3, labels=False)}
        y = targets.get(family, (3 * y).round())
        model = ConstrainedGP(table, y, family=family, missing="level", basis=model.basis.grids_only)
    rows = model.train_inputs[0][:, :7].clone()
    rows[table["size"].isna().to_numpy().copy(), 0], rows[0, 4] = torch.nan, 17.0
    for dynamic in (False, True):
        close(through_onnx(model, rows, dynamic, tmp_path), model.predict(rows), 1e-5)


@pytest.mark.slow
def test_draws_show_what_is_unknown_of_where_the_peak_is():
    line, inside = np.linspace(0, 1, 101), 0
    for seed in range(8):
        random = np.random.default_rng(seed)
        x = random.random(25)
        model = fit(x, np.sin(1.8 * x) + 0.12 * random.normal(size=25), [Unimodal(0)], domain=[[0], [1]])
        draws = model.sample(line, 128)
        steps = torch.cat([draws, model.posterior(line, num_samples=128).mean[None]]).diff()
        rises, falls = steps > 1e-9, steps < -1e-9
        assert not ((falls.cummax(1).values & rises).any(1) & (rises.cummax(1).values & falls).any(1)).any()
        low, high = np.quantile(line[draws.argmax(1)], [0.05, 0.95])
        inside += low <= np.pi / 3.6 <= high
    assert inside >= 6


def test_a_flat_model_warns_of_a_query_far_past_the_data_unless_the_domain_was_given():
    table, y = pd.DataFrame({"dose": x, "age": PLACES}), np.exp(2 * x)
    model = fit(table, y, [Increasing("dose")], extrapolation="flat")
    far = pd.DataFrame({"dose": [0.5, 1.5], "age": 1})
    for ask in (model.predict, model.posterior, lambda X: model.sample(X, 4)):
        with pytest.warns(ExtrapolationWarning, match=r"dose is 1.5 .* domain=\{'dose': \(low, high\)\}"):
            ask(far)
    assert not issubclass(ExtrapolationWarning, MaxModWarning)
    stated = reloaded(fit(table, y, [Increasing("dose")], domain={"dose": (None, 1.2)}, extrapolation="flat"))
    with warnings.catch_warnings(action="error", category=ExtrapolationWarning):
        model.predict(far.assign(dose=1.05))
        stated.predict(far)
    with pytest.warns(ExtrapolationWarning, match="dose is -1"):
        stated.predict(far.assign(dose=-1.0))


def test_a_domain_for_one_column():
    table = pd.DataFrame({"hour": 24 * x, "heat": -5.0 + 20 * PLACES, "day": pd.to_datetime(DAYS).take(PLACES[::-1])})
    domain = {"hour": (0, 24), "day": (None, datetime.date(2021, 1, 1))}
    model = fit(table, np.sin(2 * np.pi * x) + PLACES + NOISE, [Periodic("hour")], domain=domain)
    close(model.domain, [[0, -5, 18262], [24, 35, 18628]], 0)
    model.set_train_data(table.assign(heat=table["heat"] * 2))
    close(model.domain[:, :2], [[0, -10], [24, 70]], 0)
    with pytest.raises(InputError, match="outside the domain"):
        model.set_train_data(table.assign(day=table["day"] + pd.Timedelta(days=400)))
    for wrong, message in (
        ({"hours": (0, 24)}, "unknown column"),
        ({"hour": 24}, r"\(low, high\)"),
        ({"hour": (24, 0)}, "domain"),
    ):
        with pytest.raises(InputError, match=message):
            ConstrainedGP(table, Y, domain=wrong)


def test_no_random_state_follows_numpys_seed():
    def seed():
        np.random.seed(3)
        return MaxModRegressor(random_state=None).fit(x[:, None], x).seed_

    assert seed() == seed() != MaxModRegressor(random_state=None).fit(x[:, None], x).seed_


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "poisson", "binomial"])
def test_solve_for_inverts_the_map_and_each_draw(family):
    rate, random = 0.8 * np.exp(-2 * x) / (1 + PLACES / 4), np.random.default_rng(2)
    counts = {"poisson": {"exposure": 400.0}, "binomial": {"trials": 400}}.get(family, {})
    model = fit(
        frame(PLACES), random.binomial(400, rate) / (1 if counts else 400), [Decreasing("x")], family=family, **counts
    )
    found = model.solve_for("x", 0.25, frame([0, 2]), num_samples=64)
    close(found.value, np.log(0.8 / 0.25 / np.array([1, 1.5])) / 2, 0.04)
    close(model.predict(frame([0, 2]).assign(x=found.value.numpy())), 0.25, 1e-4)
    points = torch.stack([found.samples, torch.tensor([0.0, 2.0]).expand(64, 2)], 2)
    close(model.sample(points, 64).diagonal(dim1=0, dim2=1), 0.25, 1e-4)
    low, high = found.quantile([0.05, 0.95])
    assert (low < found.mean).all() and (found.mean < high).all() and not found.never.any()


def test_solve_for_says_what_is_out_of_reach_or_unclear():
    model = fit(x, x + 10 * NOISE, [Increasing()], extrapolation="flat")
    assert model.solve_for(0, 5).value == np.inf and model.solve_for(0, -5).quantile(0.5) == -np.inf
    edge = model.solve_for(0, float(model.predict([x.max()])))
    assert 0.2 < edge.never < 0.8 and edge.quantile(0.95) == np.inf and edge.mean < 1
    both = fit(frame(PLACES), shape=[Increasing("x")])
    for arguments, message in (
        (("x", 2.0), "pass at="),
        (("c", 2.0, frame([0])), "Increasing"),
        (("x", [1, 2]), "one finite"),
    ):
        with pytest.raises(InputError, match=message):
            both.solve_for(*arguments)


def test_a_category_of_hundreds_of_levels():
    random = np.random.default_rng(3)
    subjects, dose = random.integers(0, 400, 2400), random.random(2400)
    table, truth = (
        pd.DataFrame({"dose": dose, "subject": subjects.astype(str)}),
        np.sqrt(dose) + random.normal(size=400)[subjects],
    )
    model = fit(table, truth + 0.2 * random.normal(size=2400), [Increasing("dose")], categorical=["subject"])
    assert np.std(model.predict(table).numpy() - truth) < 1.15 * 0.2 / 6**0.5  # that of each subject's mean of six rows


def test_each_level_has_a_peak_of_its_own():
    def curves(times):
        rates = np.array([[0.4], [1.0], [3.0]])
        table = pd.DataFrame({"t": np.tile(times, 3), "k": np.repeat(["slow", "usual", "fast"], len(times))})
        return table, (np.exp(-0.1 * rates * times) - np.exp(-0.8 * rates * times)).ravel()

    table, truth = curves(np.linspace(0, 24, 25))
    models = [
        fit(table, truth + 0.02 * np.random.default_rng(seed).normal(size=75), [Unimodal("t")]) for seed in range(4)
    ]
    assert np.sqrt(np.mean([(model.predict(table).numpy() - truth) ** 2 for model in models])) <= 0.012
    assert (model := models[0]).check_constraints()
    dense = curves(np.linspace(0, 24, 241))[0]
    peaks = model.predict(dense).view(3, -1).argmax(1) / 10
    assert peaks[0] > peaks[1] + 1 > peaks[2] + 2
    for values in (reloaded(model).predict(dense), model.sample(dense, 32)):
        steps = values.reshape(-1, 241).diff()
        assert not ((steps < -1e-9).cummax(1).values & (steps > 1e-9)).any()  # None rises once it has fallen.
