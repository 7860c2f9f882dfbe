"""The scikit-learn estimators."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmaxmod._inputs import as_column
from torchmaxmod._types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.errors import InputError
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.hyperparameters.noise import weighted_likelihood
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import Posterior, central_levels
from torchmaxmod.problem.columns import read_columns
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Encoded

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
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

    def _fit(self, X: Table, y: Numbers, sample_weight: Numbers | None, family: str, **sizes: Numbers | None) -> None:
        """Fit, or else leave the estimator as it was."""
        before = dict(vars(self))
        try:
            self.model_ = self._model(self._table(X, True), y, sample_weight, family, sizes)
            options: dict[str, Any] = {"structure": self.structure, "smooth": self.smooth, "max_knots": self.max_knots}
            self.history_ = fit_maxmod(self.model_, progress=False, max_time=self.max_time, **options)
            self.seed_ = _seed(self.random_state)
        except BaseException:  # validate_data has already recorded the new columns
            self.__dict__ = before
            raise

    def _model(
        self, X: Table, y: Numbers, weights: Numbers | None, family: str, sizes: dict[str, Any]
    ) -> ConstrainedGP:
        options: dict[str, Any] = {
            "family": family,
            "missing": self.missing,
            "domain": self.domain,
            "extrapolation": self.extrapolation,
        }
        if weights is None:
            return ConstrainedGP(X, y, self.constraints, categorical=self.categorical, **options, **sizes)
        columns = read_columns(X, self.categorical, self.missing == "level", as_constraints(self.constraints))
        rows = Observations.of(columns.rows(X), y, None, sizes)
        weights = as_column(np.full(len(rows.y), weights) if np.isscalar(weights) else weights, "sample_weight", rows.X)
        if (weights < 0).any() or not weights.any():
            raise InputError("sample_weight must not be negative, and must not be all zero.")
        kept = weights > 0
        rows, sizes = (
            rows.map(lambda part: part[kept]),
            {name: value for name, value in sizes.items() if value is not None},
        )
        model = ConstrainedGP(
            Encoded(columns, rows.X), rows.y, self.constraints, **options, **dict.fromkeys(sizes, rows.sizes)
        )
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

    def __init__(
        self,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        family: str = "gaussian",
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
        self.constraints, self.family, self.categorical, self.missing = constraints, family, categorical, missing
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
    ) -> Self:
        """Fit. A row's noise variance is the learnt level over its `sample_weight`; rows of weight 0 are dropped.

        `trials` and `exposure` are as in `ConstrainedGP`.
        """
        self._fit(X, self._targets(y), sample_weight, self.family, trials=trials, exposure=exposure)
        return self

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
    """A binomial `ConstrainedGP` for two classes with any labels.

    The constraints describe the chance of the later class in `classes_`. The other arguments, and `model_` and
    `history_`, are those of `MaxModRegressor`.
    """

    def __init__(
        self,
        constraints: Sequence[ShapeConstraint] = (),
        *,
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Table, y: Table, sample_weight: Numbers | None = None) -> Self:
        """Fit. A row of `sample_weight` 2 counts as two such rows; rows of weight 0 are dropped."""
        labels = self._targets(y)
        gaps = [label is None or type(label).__name__ == "NAType" or label != label for label in labels.tolist()]
        if any(gaps):
            raise InputError(f"y has NaN in row {gaps.index(True)}. Drop that row.")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes. Try OneVsRestClassifier."
            )
        self._fit(X, codes, sample_weight, "binomial")
        self.classes_ = classes
        return self

    def predict_proba(self, X: Table) -> np.ndarray:
        """The MAP of the chance of each class, `n x 2`."""
        points = self._points(X)
        chance = self.model_.predict(points)
        return torch.stack([1 - chance, chance], 1).numpy()

    def predict(self, X: Table) -> np.ndarray:
        """The likelier class."""
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

    def predict_interval(
        self, X: Table, coverage: float = 0.9, *, average: Iterable[int | str] = (), method: str = "auto"
    ) -> np.ndarray:
        """Central intervals for the chance of the later class, `n x 2`. The options are as in `MaxModRegressor`."""
        levels = central_levels(coverage)
        return self._posterior(self._points(X), False, average=average, method=method).quantile(levels).mT.numpy()


def _seed(state: RandomState) -> int:
    if isinstance(state, numbers.Integral):
        return int(state)
    return int(
        state.randint(2**31)
        if isinstance(state, np.random.RandomState)
        else np.random.default_rng(state).integers(2**31)
    )
