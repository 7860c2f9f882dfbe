"""The scikit-learn regressor."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from torchmaxmod.common.arguments import as_amounts, as_column
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.families import check_sizes
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.problem.observations import Observations
from torchmaxmod.sklearn.base import Estimator, RandomState, as_seed


class MaxModRegressor(RegressorMixin, Estimator):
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

    # With scikit-learn's metadata routing on, these reach each fold's fit and score without being asked for.
    __metadata_request__fit = {"trials": True, "exposure": True, "censoring": True, "gradients": True, "groups": True}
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
        extrapolation: str = "trend",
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
        gradients: Table | None = None,
        groups: Table | None = None,
    ) -> Self:
        """Fit. A row's noise variance is the learnt level over its `sample_weight`; rows of weight 0 are dropped.

        `trials`, `exposure`, `censoring` and `groups` are as in `ConstrainedGP`. `gradients` is its `train_gradients`.
        """
        by_row = {"trials": trials, "exposure": exposure, "censoring": censoring, "train_gradients": gradients}
        by_row["groups"] = groups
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
        table = self._points(X) if return_std else self._asked(X)  # A table is read once, and so warns once.
        mode = self.model_.predict(table).numpy()
        return (mode, self._posterior(table, False).variance.sqrt().numpy()) if return_std else mode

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
            points, n_samples, seed=self.seed_ if random_state is None else as_seed(random_state)
        ).mT.numpy()
