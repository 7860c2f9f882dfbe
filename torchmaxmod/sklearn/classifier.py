"""The scikit-learn classifier."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from torchmaxmod.common.arguments import as_amount, as_column
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families.ordinal import Ordinal
from torchmaxmod.models.posterior import central_levels
from torchmaxmod.sklearn.base import Estimator, RandomState
from torchmaxmod.sklearn.order import check_order, class_order, is_ordered, stated_order


class MaxModClassifier(ClassifierMixin, Estimator):
    """A `ConstrainedGP` for two classes with any labels, or for any number of ordered ones.

    The constraints describe the chance of the later class in `classes_`. The arguments that are not listed here, and
    `model_` and `history_`, are those of `MaxModRegressor`.

    Args:
        class_weight: A weight for each class, or `"balanced"`, as in scikit-learn. It multiplies `sample_weight`, so
            the chances are those of a population with the classes so weighted.
        ordered: The classes from the lowest to the highest, as in `["poor", "fair", "good"]`. The constraints then
            describe the chance of being above each class. `True` takes the order of numbers, of an ordered pandas
            `Categorical` or of a polars `Enum`; `cross_val_predict` hides those types, and only a list survives it.

    Attributes:
        classes_: The classes, sorted as scikit-learn's metrics expect. The columns of `predict_proba` follow them.
        order_: The classes from the lowest to the highest.
    """

    __metadata_request__fit = {"groups": True}  # With scikit-learn's metadata routing on, they reach each fold's fit.

    def __init__(
        self,
        constraints: Sequence[ShapeConstraint] = (),
        *,
        class_weight: Mapping[Any, float] | str | None = None,
        ordered: bool | Sequence[Any] = False,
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
        self.structure, self.smooth, self.max_knots, self.max_time = structure, smooth, max_knots, max_time
        self.domain, self.extrapolation = domain, extrapolation
        self.num_samples, self.random_state = num_samples, random_state
        self.class_weight, self.ordered = class_weight, ordered

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = is_ordered(self.ordered)
        return tags

    def fit(self, X: Table, y: Table, sample_weight: Numbers | None = None, *, groups: Table | None = None) -> Self:
        """Fit. A row of `sample_weight` 2 pulls on the fit as two would, but is still one outcome.

        Rows of weight 0 are dropped. `groups` is as in `ConstrainedGP`: the chances are then those in a typical group.
        """
        labels = self._targets(y)
        gaps = [label is None or type(label).__name__ == "NAType" or label != label for label in labels.tolist()]
        if any(gaps):
            raise InputError(f"y has NaN in row {gaps.index(True)}. Drop that row.")
        check_classification_targets(labels)
        classes, places = np.unique(labels, return_inverse=True)
        if len(classes) > 2 and not is_ordered(self.ordered):
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes. If they have an order, "
                "pass ordered=[lowest, ..., highest], or ordered=True for numbers. Classes without one cannot all "
                "follow the same constraints."
            )
        order = class_order(self.ordered, y, classes)
        weights = self._weights(labels, sample_weight)
        for place in () if weights is None or not weights.any() else np.setdiff1d(places, places[weights != 0]):
            raise InputError(
                f"The class {classes.tolist()[place]!r} is empty, since its rows weigh 0, from row "
                f"{np.argmax(places == place)} on. Give it a weight, or drop its rows."
            )
        # Numbers may be codes that were given out in the order of the alphabet, and only the rows can show that.
        is_assumed = len(classes) > 2 and stated_order(self.ordered, y) is None
        check = functools.partial(check_order, classes) if is_assumed else None
        self._fit(
            X,
            order.argsort()[places],
            weights,
            {"groups": groups},
            check,
            family="ordinal" if len(classes) > 2 else "binomial",
        )
        self.classes_, self.order_ = classes, classes[order]
        return self

    def predict_proba(self, X: Table) -> np.ndarray:
        """The MAP of the chance of each of `classes_`, `n x classes`."""
        table = self._asked(X)
        above = self._chances_above(self.model_.predict(table))
        chances = np.diff(-above, prepend=-1, append=0).astype(above.dtype)
        return chances[:, np.argsort(self.order_)]

    def predict(self, X: Table) -> np.ndarray:
        """The likeliest class."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_interval(
        self, X: Table, coverage: float = 0.9, *, average: Iterable[int | str] = (), method: str = "auto"
    ) -> np.ndarray:
        """Central intervals for the chance of the later class, `n x 2`. The options are as in `MaxModRegressor`.

        With `ordered` they are `n x (classes - 1) x 2`, for the chance of being above each of `order_[:-1]`.
        """
        levels, points = central_levels(coverage), self._points(X)
        if len(self.classes_) > 2 and len(list(average)):
            raise UnsupportedError("average does not take more than two classes. Ask for each level by itself.")
        ends = self._chances_above(self._posterior(points, False, average=average, method=method).quantile(levels))
        return np.moveaxis(ends if is_ordered(self.ordered) else ends[..., 0], 0, -1)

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
        classes, places = np.unique(labels, return_inverse=True)
        if self.class_weight != "balanced":
            return weights * self._class_weights(classes.tolist())[places]
        totals = np.bincount(places, np.abs(weights))  # Negative weights must stay so, to be refused later.
        return weights * totals.mean() / np.where(totals > 0, totals, 1)[places]

    def _class_weights(self, classes: list[Any]) -> np.ndarray:
        """As in scikit-learn, a class that is not named weighs 1, and a fold may lack one that is."""
        given = {} if self.class_weight is None else self.class_weight
        if not isinstance(given, Mapping):
            raise InputError(f'class_weight must be "balanced" or a dictionary by class, not {given!r}.')
        unknown = [name for name in given if name not in classes]
        if unknown and not all(name in given for name in classes):
            raise InputError(f"class_weight names {unknown[0]!r}, but the classes of y are {classes}. Use those.")
        return np.array([as_amount(given.get(name, 1), f"class_weight[{name!r}]") for name in classes])
