import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchmaxmod import Decreasing, Increasing
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

EXEMPT = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A weight is a precision: one row with half the noise variance says less about the noise level than two rows, "
        "and the search picks its knots by rows."
    )
}


@parametrize_with_checks(
    [MaxModRegressor(max_knots=24), MaxModClassifier(max_knots=24)], expected_failed_checks=lambda _: EXEMPT
)
@pytest.mark.filterwarnings("ignore:The fit misses structure")  # on so few knots
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def houses(count, seed=0):
    random = np.random.default_rng(seed)
    X = pd.DataFrame({"age": random.integers(0, 60, count), "area": random.lognormal(4.5, 0.4, count)})
    return X, 40 * np.log(X["area"]) - 5 * np.sqrt(X["age"]) + random.normal(0, 3, count)


@pytest.mark.filterwarnings("ignore:The fit misses structure")  # on two knots
def test_columns_by_name_in_a_pipeline_a_search_and_joblib(tmp_path):
    X, y = houses(90)
    regressor = MaxModRegressor([Increasing("area"), Decreasing("age")])
    pipeline = make_pipeline(StandardScaler(), regressor).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"maxmodregressor__max_knots": [2, 40]}, cv=2, error_score="raise").fit(X, y)
    assert search.best_params_["maxmodregressor__max_knots"] == 40 and search.best_score_ > 0.9
    assert search.best_estimator_[-1].model_.shape_constraints == (Increasing(1), Decreasing(0))
    joblib.dump(search, tmp_path / "search.joblib")
    assert (joblib.load(tmp_path / "search.joblib").predict(X) == search.predict(X)).all()


def test_standard_deviations_intervals_and_paths():
    regressor = MaxModRegressor([Increasing("area")]).fit(*houses(300))
    X, y = houses(2000, seed=1)
    low, high = regressor.predict_interval(X, 0.9).T
    assert 0.85 < np.mean((low < y) & (y < high)) < 0.95
    np.testing.assert_allclose(regressor.predict(X, return_std=True)[1], regressor.sample_y(X, 1024).std(1, ddof=1))


def test_weights_are_precisions_on_any_scale(tmp_path):
    X, y = houses(120)
    spoiled, weights = y + 100 * (np.arange(120) % 4 == 0), np.where(np.arange(120) % 4, 1, 1e-3)
    weighted = MaxModRegressor().fit(X, spoiled, weights)
    assert weighted.score(X, y) > 0.95 > 0 > MaxModRegressor().fit(X, spoiled).score(X, y)
    np.testing.assert_allclose(MaxModRegressor().fit(X, spoiled, 1e3 * weights).predict(X), weighted.predict(X), 1e-5)
    low, high = weighted.predict_interval(X).T
    assert np.median(high - low) < 20
    weighted.model_.save(tmp_path / "model.pt")
    assert (weighted.model_.load(tmp_path / "model.pt").predict(X).numpy() == weighted.predict(X)).all()


def test_bad_input_is_named_and_leaves_the_fit_as_it_was():
    X, y = houses(30)
    regressor = MaxModRegressor([Increasing("area")]).fit(X, y)
    before = regressor.predict(X)
    with pytest.raises(ConstraintError, match="unknown column 'area'"):
        regressor.fit(X.rename(columns={"area": "size"}), y)
    with pytest.raises(InputError, match="NaN in row 3, column 'age'"):
        regressor.set_params(missing="raise").fit(X.where(X.index.to_series() != 3), y)
    with pytest.raises(InputError, match="NaN in row 4"):
        regressor.fit(X, y.where(y.index != 4))
    assert (regressor.predict(X) == before).all()


def test_unknown_levels_are_reported_once_with_the_sd_too():
    table = pd.DataFrame({"x": np.linspace(0, 1, 40), "site": ["a", "b"] * 20})
    model = MaxModRegressor(num_samples=16).fit(table, table["x"] ** 2 + (table["site"] == "a"))
    with pytest.warns(UserWarning, match="levels") as caught:
        model.predict(table.assign(site="c"), return_std=True)
    assert len(caught) == 1
