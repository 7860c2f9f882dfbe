"""The scikit-learn estimators."""

import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmaxmod._inputs import as_amounts, as_column
from torchmaxmod._types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families import check_sizes
from torchmaxmod.families.ordinal import Ordinal
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.hyperparameters.noise import weighted_likelihood
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import Posterior, central_levels
from torchmaxmod.problem.columns import read_columns
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Encoded

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError('torchmaxmod.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]".') from error

__all__ = ["MaxModClassifier", "MaxModRegressor"]

RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class _Estimator(BaseEstimator):
    """What both estimators do with their common options."""

    constraints: Sequence[ShapeConstraint]
    categorical: Iterable[int | str]
    missing: str
    structure: str
    smooth: bool | str
    max_knots: int | None
    max_time: float | None = None  # older pickles have none
    domain: Table | None
    extrapolation: str
    num_samples: int
    random_state: RandomState

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "level"
        return tags

    def _fit(self, X: Table, y: Numbers, weights: Numbers | None, by_row: dict[str, Any], **family: Any) -> None:
        """Fit, or else leave the estimator as it was. `by_row` and `family` are further arguments of the model."""
        before = dict(vars(self))
        try:
            self.model_ = self._model(self._table(X, True), y, weights, by_row, family)
            options: dict[str, Any] = {"structure": self.structure, "smooth": self.smooth, "max_knots": self.max_knots}
            self.history_ = fit_maxmod(self.model_, progress=False, max_time=self.max_time, **options)
            self.seed_ = _seed(self.random_state)
        except BaseException:  # validate_data has already recorded the new columns
            self.__dict__ = before
            raise

    def _model(
        self, X: Table, y: Numbers, weights: Numbers | None, by_row: dict[str, Any], family: dict[str, Any]
    ) -> ConstrainedGP:
        options = {"missing": self.missing, "domain": self.domain, "extrapolation": self.extrapolation, **family}
        if weights is None:
            return ConstrainedGP(X, y, self.constraints, categorical=self.categorical, **options, **by_row)
        columns = read_columns(X, self.categorical, self.missing == "level", as_constraints(self.constraints))
        sizes = {name: value for name, value in by_row.items() if name != "censoring" and value is not None}
        rows = Observations.of(columns.rows(X), y, None, sizes, by_row.get("censoring"))
        weights = as_column(np.full(len(rows.y), weights) if np.isscalar(weights) else weights, "sample_weight", rows.X)
        if (weights < 0).any() or not weights.any():
            raise InputError("sample_weight must not be negative, and must not be all zero.")
        kept = weights > 0
        rows = rows.map(lambda part: part[kept])
        options |= dict.fromkeys(sizes, rows.sizes) | {"censoring": rows.sides}
        model = ConstrainedGP(Encoded(columns, rows.X), rows.y, self.constraints, **options)
        model.likelihood = weighted_likelihood(model.problem, weights[kept])
        return model

    def _table(self, X: Table, reset: bool) -> Table:
        """Checked as scikit-learn does. Types, lengths and NaN are left to our own checks, which name the row."""
        if not hasattr(X, "columns"):
            mixed = isinstance(X, list) and np.asarray(X, dtype=object).ndim == 2 and np.asarray(X).dtype.kind in "UO"
            X = np.asarray(X, dtype=object) if mixed else X
            checked = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=0, estimator=self)
            X = X if np.ma.is_masked(X) else checked
        return validate_data(self, X, skip_check_array=True, reset=reset)

    def _points(self, X: Table) -> Tensor:
        check_is_fitted(self)
        return self.model_.points(self._table(X, False))

    def _posterior(self, points: Tensor, noise: bool, **options: Any) -> Posterior:
        return self.model_.posterior(points, noise, num_samples=self.num_samples, seed=self.seed_, **options)

    def _targets(self, y: Any) -> np.ndarray:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return y if np.ma.is_masked(y) else column_or_1d(y, warn=True)


class MaxModRegressor(RegressorMixin, _Estimator):
    """A `ConstrainedGP` fitted by `fit_maxmod`, as a scikit-learn regressor.

    Args:
        constraints: The shape. Inputs may be column names, as in `Increasing("age")`. In a pipeline they
            refer to the columns as this step receives them, in the units that it receives.
        family: As in `ConstrainedGP`.
        link: As in `ConstrainedGP`.
        noise: As in `ConstrainedGP`.
        categorical: As in `ConstrainedGP`.
        missing: As in `ConstrainedGP`, but gaps are taken by default.
        structure: As in `fit_maxmod`.
        smooth: As in `fit_maxmod`.
        max_knots: As in `fit_maxmod`.
        max_time: As in `fit_maxmod`.
        domain: As in `ConstrainedGP`.
        extrapolation: As in `ConstrainedGP`.
        num_samples: The number of posterior draws behind standard deviations and intervals.
        random_state: Their seed. The fit itself is deterministic.

    Attributes:
        model_: The fitted `ConstrainedGP`.
        history_: What `fit_maxmod` returned.
    """

    link = noise = None  # older pickles have neither
    # With scikit-learn's metadata routing on, these reach each fold's fit and score without being asked for.
    __metadata_request__fit = {"trials": True, "exposure": True, "censoring": True}
    __metadata_request__score = {"trials": True, "exposure": True, "censoring": True}

    def __init__(
        self,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        family: str = "gaussian",
        link: str | None = None,
        noise: str | None = None,
        categorical: Iterable[int | str] = (),
        missing: str = "level",
        structure: str = "auto",
        smooth: bool | str = "auto",
        max_knots: int | None = None,
        max_time: float | None = None,
        domain: Table | None = None,
        extrapolation: str = "flat",
        num_samples: int = 1024,
        random_state: RandomState = 0,
    ) -> None:
        self.constraints, self.categorical, self.missing = constraints, categorical, missing
        self.family, self.link, self.noise = family, link, noise
        self.structure, self.smooth, self.max_knots, self.max_time = structure, smooth, max_knots, max_time
        self.domain, self.extrapolation = domain, extrapolation
        self.num_samples, self.random_state = num_samples, random_state

    def fit(
        self,
        X: Table,
        y: Numbers,
        sample_weight: Numbers | None = None,
        *,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        censoring: Numbers | None = None,
    ) -> Self:
        """Fit. A row's noise variance is the learnt level over its `sample_weight`; rows of weight 0 are dropped.

        `trials`, `exposure` and `censoring` are as in `ConstrainedGP`.
        """
        by_row = {"trials": trials, "exposure": exposure, "censoring": censoring}
        self._fit(X, self._targets(y), sample_weight, by_row, family=self.family, link=self.link, noise=self.noise)
        return self

    def score(
        self,
        X: Table,
        y: Numbers,
        sample_weight: Numbers | None = None,
        *,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        censoring: Numbers | None = None,
    ) -> float:
        """R² of the expected observations: each chance or rate is multiplied by its row's `trials` or `exposure`.

        If all training rows had the same, that is the default. A censored row errs only where its bound shows that.
        """
        points, problem, sizes = self._points(X), self.model_.problem, {"trials": trials, "exposure": exposure}
        check_sizes(problem.family.name, sizes)
        name, fitted = problem.family.size_name, problem.rows.sizes_or_ones
        size = fitted.new_ones(())
        if name and sizes[name] is not None:
            size = as_column(
                as_amounts(np.ravel(np.asarray(sizes[name])), name, points).expand(len(points)), name, points
            )
        elif (fitted == fitted[0]).all():
            size = fitted[0]
        else:
            message = (
                f"The model was fitted with {name}, so this score compares y with predictions for a size of 1. Pass "
                f"{name}= to score. In cross-validation, call sklearn.set_config(enable_metadata_routing=True)."
            )
            warnings.warn(message, stacklevel=2)
        expected = problem.distribution(fitted.new_ones(()), size).mean(self.model_.predict(points))
        if censoring is not None:
            rows = Observations.of(points, y, censoring=censoring)
            expected = expected.where(rows.sides * (rows.y - expected) >= 0, rows.y)  # type: ignore[operator]
        return float(r2_score(y, expected.numpy(), sample_weight=sample_weight))

    def predict(self, X: Table, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The MAP; with `return_std`, also the posterior standard deviation of the function."""
        points = self._points(X)
        mode = self.model_.predict(points).numpy()
        return (mode, self._posterior(points, False).variance.sqrt().numpy()) if return_std else mode

    def predict_interval(
        self,
        X: Table,
        coverage: float = 0.9,
        *,
        observation_noise: bool = True,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        average: Iterable[int | str] = (),
        method: str = "auto",
    ) -> np.ndarray:
        """Central intervals, `n x 2`: for a new observation of mean weight, or without noise for the function.

        The other options are those of `ConstrainedGP.posterior`.
        """
        levels, points = central_levels(coverage), self._points(X)
        posterior = self._posterior(
            points, observation_noise, trials=trials, exposure=exposure, average=average, method=method
        )
        return posterior.quantile(levels).mT.numpy()

    def sample_y(self, X: Table, n_samples: int = 1, random_state: RandomState = None) -> np.ndarray:
        """Posterior paths, `n x n_samples`, as `GaussianProcessRegressor` lays them out."""
        points = self._points(X)
        return self.model_.sample(
            points, n_samples, seed=self.seed_ if random_state is None else _seed(random_state)
        ).mT.numpy()


class MaxModClassifier(ClassifierMixin, _Estimator):
    """A `ConstrainedGP` for two classes with any labels, or for any number of ordered ones.

    The constraints describe the chance of the later class in `classes_`. The arguments that are not listed here, and
    `model_` and `history_`, are those of `MaxModRegressor`.

    Args:
        class_weight: A weight for each class, or `"balanced"`, as in scikit-learn. It multiplies `sample_weight`, so
            the chances are those of a population with the classes so weighted.
        ordered: Whether the classes have an order: that of an ordered pandas `Categorical` or a polars `Enum`, or else
            their sorted one. The constraints then describe the chance of being above each class.

    Attributes:
        classes_: The classes, sorted as scikit-learn's metrics expect. The columns of `predict_proba` follow them.
        order_: The classes from the lowest to the highest.
    """

    class_weight: Mapping[Any, float] | str | None = None  # older pickles have neither
    ordered = False

    def __init__(
        self,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        class_weight: Mapping[Any, float] | str | None = None,
        ordered: bool = False,
        categorical: Iterable[int | str] = (),
        missing: str = "level",
        structure: str = "auto",
        smooth: bool | str = "auto",
        max_knots: int | None = None,
        max_time: float | None = None,
        domain: Table | None = None,
        extrapolation: str = "flat",
        num_samples: int = 1024,
        random_state: RandomState = 0,
    ) -> None:
        self.constraints, self.categorical, self.missing = constraints, categorical, missing
        self.structure, self.smooth, self.max_knots, self.max_time = structure, smooth, max_knots, max_time
        self.domain, self.extrapolation = domain, extrapolation
        self.num_samples, self.random_state = num_samples, random_state
        self.class_weight, self.ordered = class_weight, ordered

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = bool(self.ordered)
        return tags

    def fit(self, X: Table, y: Table, sample_weight: Numbers | None = None) -> Self:
        """Fit. A row of `sample_weight` 2 counts as two such rows; rows of weight 0 are dropped."""
        labels = self._targets(y)
        gaps = [label is None or type(label).__name__ == "NAType" or label != label for label in labels.tolist()]
        if any(gaps):
            raise InputError(f"y has NaN in row {gaps.index(True)}. Drop that row.")
        check_classification_targets(labels)
        classes, places = np.unique(labels, return_inverse=True)
        if len(classes) > 2 and not self.ordered:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes. If they have an order, "
                "pass ordered=True. Classes without one cannot all follow the same constraints."
            )
        order = _order_of(y, classes) if self.ordered else np.arange(len(classes))
        weights = self._weights(labels, sample_weight)
        for place in () if weights is None or not weights.any() else np.setdiff1d(places, places[weights != 0]):
            raise InputError(
                f"The class {classes.tolist()[place]!r} is empty, since its rows weigh 0, from row "
                f"{np.argmax(places == place)} on. Give it a weight, or drop its rows."
            )
        self._fit(X, order.argsort()[places], weights, {}, family="ordinal" if len(classes) > 2 else "binomial")
        self.classes_, self.order_ = classes, classes[order]
        return self

    def predict_proba(self, X: Table) -> np.ndarray:
        """The MAP of the chance of each of `classes_`, `n x classes`."""
        points = self._points(X)
        above = self._chances_above(self.model_.predict(points))
        chances = np.diff(-above, prepend=-1, append=0).astype(above.dtype)
        return chances[:, np.argsort(self.order_)] if self.ordered else chances

    def predict(self, X: Table) -> np.ndarray:
        """The likeliest class."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_interval(
        self, X: Table, coverage: float = 0.9, *, average: Iterable[int | str] = (), method: str = "auto"
    ) -> np.ndarray:
        """Central intervals for the chance of the later class, `n x 2`. The options are as in `MaxModRegressor`.

        With `ordered=True` they are `n x (classes - 1) x 2`, for the chance of being above each of `order_[:-1]`.
        """
        levels, points = central_levels(coverage), self._points(X)
        if len(self.classes_) > 2 and len(list(average)):
            raise UnsupportedError("average does not take more than two classes. Ask for each level by itself.")
        ends = self._chances_above(self._posterior(points, False, average=average, method=method).quantile(levels))
        return np.moveaxis(ends if self.ordered else ends[..., 0], 0, -1)

    def _chances_above(self, first: Tensor) -> np.ndarray:
        """From the chance of being above the first class, that of being above each but the last."""
        family = self.model_.problem.distribution(first.new_ones(()))
        return (family.chances_above(first) if isinstance(family, Ordinal) else first[..., None]).numpy()

    def _weights(self, labels: np.ndarray, sample_weight: Numbers | None) -> np.ndarray | None:
        if sample_weight is None and self.class_weight is None:
            return None
        given = np.ones(len(labels)) if sample_weight is None else sample_weight
        given = np.full(len(labels), given) if np.isscalar(given) else given
        weights = as_column(given, "sample_weight", torch.empty(len(labels), device="cpu")).detach().numpy()
        try:
            if self.class_weight != "balanced":
                return weights * compute_sample_weight(self.class_weight, labels)
        except ValueError as error:
            raise InputError(f'class_weight must be "balanced" or a weight for each class: {error}') from error
        places = np.unique(labels, return_inverse=True)[1]
        totals = np.bincount(places, weights)
        return weights * totals.mean() / np.where(totals > 0, totals, 1)[places]


def _order_of(y: Any, classes: np.ndarray) -> np.ndarray:
    """The places in the sorted `classes`, from the lowest class to the highest."""
    kind = next(iter(y.dtypes)) if hasattr(y, "columns") else getattr(y, "dtype", None)
    if getattr(kind, "ordered", False) or type(kind).__name__ == "Enum":
        stated, present = list(kind.categories), classes.tolist()  # type: ignore[union-attr]
        for empty in (name for name in stated if name not in present):
            raise InputError(f"Class {empty!r} is empty: no row has it. Remove it from the categories, or add rows.")
        return np.array([present.index(name) for name in stated])
    if any(isinstance(name, str) for name in classes.tolist()):
        message = (
            f"The classes are text without an order, so they are taken as {' < '.join(classes)}. To state their "
            "order, pass numbers or an ordered pandas Categorical."
        )
        warnings.warn(message, stacklevel=3)
    return np.arange(len(classes))


def _seed(state: RandomState) -> int:
    if isinstance(state, numbers.Integral):
        return int(state)
    return int(
        state.randint(2**31)
        if isinstance(state, np.random.RandomState)
        else np.random.default_rng(state).integers(2**31)
    )
