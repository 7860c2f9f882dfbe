"""The order of a classifier's classes: as it was stated, and as the rows show it."""

import math
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.linalg
from sklearn.ensemble import ExtraTreesClassifier

from torchmaxmod.errors import InputError
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.reading import as_frame, is_frame, order_of

FEWEST_ROWS, SEEN_ROWS = 50, 2_000  # Fewer rows decide nothing, and what so many do not contradict costs little.
# Another order must err less by this many standard errors, and by this share.
DECISIVE_ERRORS, MATERIAL_SHARE = 2.5, 0.05
REMEDY = "List the classes from the lowest to the highest, as in ordered=['poor', 'fair', 'good']."


def is_ordered(option: Any) -> bool:
    return isinstance(option, Iterable) or bool(option)


def stated_order(option: Any, y: Any) -> list[Any] | None:
    """The classes as the option `ordered` lists them, or else as the type of `y` does."""
    if isinstance(option, str | set | frozenset):
        raise InputError(f"ordered must be True, False or a list, not {option!r}. {REMEDY}")
    if isinstance(option, Iterable):
        return np.asarray(list(option), dtype=object).tolist()
    if getattr(y, "ordered", False) is True:  # A bare Categorical of pandas is no Series.
        return list(y.categories)
    column = as_frame(y, "y")
    column = column[:, 0] if is_frame(column) else column
    return order_of(column) if isinstance(column, nw.Series) else None


def class_order(option: Any, y: Any, classes: np.ndarray) -> np.ndarray:
    """The places in the sorted `classes`, from the lowest class to the highest."""
    present = classes.tolist()
    if not is_ordered(option):
        return np.arange(len(present))
    if (stated := stated_order(option, y)) is None:
        if any(isinstance(name, str) for name in present):
            raise InputError(f"The classes {present} are text, which has no order but the alphabet's. {REMEDY}")
        return np.arange(len(present))
    if len(set(stated)) < len(stated):
        raise InputError(f"ordered names a class twice: {stated}. {REMEDY}")
    if set(present) != set(stated) and present == list(range(len(stated))):
        present = sorted(stated)  # cross_val_predict replaces each label by its place among the sorted ones.
    for unknown in (name for name in present if name not in stated):
        raise InputError(
            f"y has the class {unknown!r}, but ordered lists {stated}. List each class of y, and no other."
        )
    for empty in (name for name in stated if name not in present):
        raise InputError(f"Class {empty!r} is empty: no row has it. Remove it from the order, or add rows.")
    return np.array([present.index(name) for name in stated])


def check_order(classes: np.ndarray, rows: Observations) -> None:
    """Refuse the sorted order of `classes`, whose places are the targets of `rows`, if those contradict it.

    A fit under a wrong order may be flat, and then shows nothing. So a forest, which knows no order, gives each row
    that it has not seen its chances. It confuses neighbours, so under the right order it predicts a row's rank best.
    """
    some = np.random.default_rng(0).permutation(len(rows.y))[:SEEN_ROWS]
    X, places = rows.X.numpy()[some], rows.y.numpy()[some]
    seen, places, counts = np.unique(places, return_inverse=True, return_counts=True)
    if len(seen) < 3 or len(X) < FEWEST_ROWS:
        return
    ranks = np.stack([np.unique(x, return_inverse=True)[1] for x in X.T], 1)  # Trees work in float32.
    options = {"min_samples_leaf": math.isqrt(len(X)) // 2, "max_features": None, "bootstrap": True, "oob_score": True}
    chances = ExtraTreesClassifier(64, random_state=0, **options).fit(ranks, places).oob_decision_function_
    misses = np.eye(len(seen))[places] - chances
    # The best scores for the classes are the second eigenvector, since the first is constant (Fiedler, 1973).
    best = scipy.linalg.eigh(misses.T @ misses, np.diag(counts))[1][:, 1].argsort()

    def squared_errors(order: np.ndarray) -> np.ndarray:
        middles = (counts[order].cumsum() - counts[order] / 2)[order.argsort()]
        return (misses @ middles) ** 2 / middles[places].var()

    given = squared_errors(np.arange(len(seen)))
    gains = given - squared_errors(best)
    if gains.mean() > max(DECISIVE_ERRORS * gains.std() / math.sqrt(len(X)), MATERIAL_SHARE * given.mean()):
        found = classes[seen.astype(int)[best]].tolist()
        raise InputError(
            f"The rows contradict the order {classes.tolist()}: the classes lie as {found}, or the reverse. If y had "
            f"names, cross_val_predict or an encoder may have numbered them by the alphabet. {REMEDY} A listed order "
            "is taken as it is."
        )
