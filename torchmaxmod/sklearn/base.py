"""What the scikit-learn estimators share."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from torchmaxmod.common.arguments import as_column
from torchmaxmod.common.modules import outside_inference_mode
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.errors import InputError
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.gp.noise import weighted_likelihood
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import Posterior
from torchmaxmod.problem.columns import read_columns
from torchmaxmod.problem.encoding import Encoded
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.reading import as_frame, is_frame

RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Estimator(BaseEstimator):
    """What both estimators do with their common options."""

    constraints: Sequence[ShapeConstraint]
    categorical: Iterable[int | str]
    missing: str
    structure: str
    smooth: bool | str
    max_knots: int | None
    max_time: float | None
    domain: Table | None
    extrapolation: str
    num_samples: int
    random_state: RandomState

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "level"
        return tags

    def _fit(
        self,
        X: Table,
        y: Numbers,
        weights: Numbers | None,
        by_row: dict[str, Any],
        check: Callable[[Observations], None] | None = None,
        **family: Any,
    ) -> None:
        """Fit, or else leave the estimator as it was. `by_row` and `family` are further arguments of the model.

        `check` sees the rows before the search does, and may refuse them.
        """
        before = dict(vars(self))
        try:
            self.model_ = self._model(self._table(X, True), y, weights, by_row, family)
            if check is not None:
                check(self.model_.problem.rows)
            options: dict[str, Any] = {"structure": self.structure, "smooth": self.smooth, "max_knots": self.max_knots}
            self.history_ = fit_maxmod(self.model_, progress=False, max_time=self.max_time, **options)
            self.seed_ = as_seed(self.random_state)
        except BaseException:  # validate_data has already recorded the new columns
            self.__dict__ = before
            raise

    @outside_inference_mode()
    def _model(
        self, X: Table, y: Numbers, weights: Numbers | None, by_row: dict[str, Any], family: dict[str, Any]
    ) -> ConstrainedGP:
        options = {"missing": self.missing, "domain": self.domain, "extrapolation": self.extrapolation, **family}
        if weights is None:
            return ConstrainedGP(X, y, self.constraints, categorical=self.categorical, **options, **by_row)
        columns = read_columns(X, self.categorical, self.missing == "level", as_constraints(self.constraints))
        sizes = {name: value for name, value in by_row.items() if name in ("trials", "exposure") and value is not None}
        gradients = columns.gradients(by_row.get("train_gradients"), encoded := columns.rows(X))
        rows = Observations.of(encoded, y, None, sizes, by_row.get("censoring"), gradients, by_row.get("groups"))
        weights = as_column(np.full(len(rows.y), weights) if np.isscalar(weights) else weights, "sample_weight", rows.X)
        if (weights < 0).any() or not weights.any():
            raise InputError("sample_weight must not be negative, and must not be all zero.")
        kept = weights > 0
        rows = rows.map(lambda part: part[kept])
        options |= dict.fromkeys(sizes, rows.sizes) | {"censoring": rows.sides, "train_gradients": rows.gradients}
        options["groups"] = rows.groups
        model = ConstrainedGP(Encoded(columns, rows.X), rows.y, self.constraints, **options)
        model.likelihood = weighted_likelihood(model.problem, weights[kept])
        return model

    def _table(self, X: Table, reset: bool) -> Table:
        """Checked as scikit-learn does. Types, lengths and NaN are left to our own checks, which name the row."""
        # Of a matrix of floats, check_array would only find that it is one, in as long as a prediction takes.
        is_matrix = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and X.size > 0
        if not (is_matrix or is_frame(as_frame(X, "X"))):
            mixed = isinstance(X, list) and np.asarray(X, dtype=object).ndim == 2 and np.asarray(X).dtype.kind in "UO"
            X = np.asarray(X, dtype=object) if mixed else X
            checked = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=0, estimator=self)
            X = X if np.ma.is_masked(X) else checked
        return validate_data(self, X, skip_check_array=True, reset=reset)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _asked(self, X: Table) -> Table:
        """The table of a query, for the model to read."""
        check_is_fitted(self)
        return self._table(X, False)

    def _points(self, X: Table) -> Tensor:
        table = self._asked(X)
        return self.model_.points(table)

    def _posterior(self, points: Table, noise: bool, **options: Any) -> Posterior:
        return self.model_.posterior(points, noise, num_samples=self.num_samples, seed=self.seed_, **options)

    def _targets(self, y: Any) -> np.ndarray:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return y if np.ma.is_masked(y) else column_or_1d(y, warn=True)


def as_seed(state: RandomState) -> int:
    if isinstance(state, numbers.Integral):
        return int(state)
    if state is None or isinstance(state, np.random.RandomState):  # None is NumPy's global generator, to scikit-learn.
        return int(check_random_state(state).randint(2**31))
    return int(np.random.default_rng(state).integers(2**31))
