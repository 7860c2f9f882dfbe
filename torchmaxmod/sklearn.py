"""The scikit-learn estimator."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from torchmaxmod._inputs import as_column, as_rows
from torchmaxmod._types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.errors import InputError
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.inference.noise import HEAVIEST, LearntLikelihood
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.problem.columns import Columns
from torchmaxmod.problem.observations import Observations, moments

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError('torchmaxmod.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]".') from error

__all__ = ["MaxModRegressor"]


class MaxModRegressor(RegressorMixin, BaseEstimator):
    """A `ConstrainedGP` fitted by `fit_maxmod`, as a scikit-learn regressor.

    Args:
        constraints: The shape. Inputs may be column names, as in `Increasing("age")`. In a pipeline they
            refer to the columns as this step receives them, in the units that it receives.
        family: As in `ConstrainedGP`.
        structure: As in `fit_maxmod`.
        smooth: As in `fit_maxmod`.
        max_knots: As in `fit_maxmod`.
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
        structure: str = "auto",
        smooth: bool | str = "auto",
        max_knots: int | None = None,
        domain: Numbers | None = None,
        extrapolation: str = "flat",
        num_samples: int = 1024,
        random_state: Any = 0,
    ) -> None:
        self.constraints = constraints
        self.family = family
        self.structure = structure
        self.smooth = smooth
        self.max_knots = max_knots
        self.domain = domain
        self.extrapolation = extrapolation
        self.num_samples = num_samples
        self.random_state = random_state

    def fit(self, X: Table, y: Numbers, sample_weight: Numbers | None = None) -> Self:
        """Fit. A row's noise variance is the learnt level over its `sample_weight`; rows of weight 0 are dropped."""
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight)
        except BaseException:  # validate_data has already recorded the new columns
            self.__dict__ = before
            raise
        return self

    def predict(self, X: Table, return_std: bool = False) -> Any:
        """The MAP; with `return_std`, also the posterior standard deviation of the function."""
        points = self._points(X)
        mode = self.model_.predict(points).numpy()
        return (mode, self._posterior(points, False).variance.sqrt().numpy()) if return_std else mode

    def predict_interval(self, X: Table, coverage: float = 0.9, *, observation_noise: bool = True) -> np.ndarray:
        """Central intervals, `n x 2`: for a new observation of mean weight, or without noise for the function."""
        levels = central_levels(coverage)
        return self._posterior(self._points(X), observation_noise).quantile(levels).mT.numpy()

    def sample_y(self, X: Table, n_samples: int = 1) -> np.ndarray:
        """Posterior paths, `n x n_samples`, as `GaussianProcessRegressor` lays them out."""
        points = self._points(X)
        return self.model_.sample(points, n_samples, seed=self.seed_).mT.numpy()

    def _fit(self, X: Table, y: Numbers, sample_weight: Numbers | None) -> None:
        if y is None:
            raise InputError("MaxModRegressor requires y to be passed, but the target y is None.")
        # Lengths and NaN are left to our own checks, which name the row.
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=0)
        rows, likelihood = Observations.of(as_rows(X, "train_X"), column_or_1d(y, warn=True), None), None
        if sample_weight is not None:
            weights = as_column(
                np.full(len(rows.X), sample_weight) if np.isscalar(sample_weight) else sample_weight,
                "sample_weight",
                rows.X,
            )
            if (weights < 0).any() or not weights.any():
                raise InputError("sample_weight must not be negative, and must not be all zero.")
            rows, weights = Observations(rows.X[weights > 0], rows.y[weights > 0], None), weights[weights > 0]
            weights = weights / weights.mean()
            typical = weights.median()
            likelihood = LearntLikelihood(
                typical * moments(rows.y, None)[1] ** 2, weights.clamp_max(HEAVIEST * typical)
            )
        columns = Columns(rows.X.shape[1], tuple(map(str, getattr(self, "feature_names_in_", ()))) or None)
        constraints = [columns.numbered(constraint) for constraint in as_constraints(self.constraints)]
        model = self.model_ = ConstrainedGP(
            rows.X,
            rows.y,
            constraints,
            family=self.family,
            domain=self.domain,
            likelihood=likelihood,
            extrapolation=self.extrapolation,
        )
        model.state = dataclasses.replace(model.state, problem=dataclasses.replace(model.problem, columns=columns))
        self.history_ = fit_maxmod(
            self.model_, structure=self.structure, smooth=self.smooth, max_knots=self.max_knots, progress=False
        )
        state = self.random_state
        self.seed_ = state if isinstance(state, int) else int(np.random.default_rng(state).integers(2**31))

    def _points(self, X: Table) -> torch.Tensor:
        check_is_fitted(self)
        points = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite=False, reset=False)
        return torch.from_numpy(points.copy())

    def _posterior(self, points: torch.Tensor, noise: bool) -> Any:
        return self.model_.posterior(points, noise, num_samples=self.num_samples, seed=self.seed_)
