"""The columns of an array, or of any DataFrame that narwhals knows, as plain arrays."""

import datetime
import decimal
import numbers
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

from torchmaxmod.errors import InputError
from torchmaxmod.problem.text import meanings

DAY = np.timedelta64(1, "D")
EXACT = 2**53  # Larger integers do not fit a float.


@dataclass(frozen=True)
class Values:
    """One column.

    Attributes:
        kind: `"number"`, `"date"`, `"duration"` or `"labels"`.
        array: Floats, in days for dates and durations, with NaN in the gaps; or for labels, objects with `None` there.
        order: The levels of an ordered type.
        surely_ordered: Whether its type says that the order means something; polars' `Enum` need not.
    """

    kind: str
    array: np.ndarray
    order: tuple[Any, ...] | None = None
    surely_ordered: bool = False


def as_frame(table: Any, name: str) -> Any:
    """A DataFrame or a Series of any library as one of narwhals; anything else as it is."""
    if isinstance(table, Tensor | np.ndarray | list):  # Asking narwhals would add a tenth to a small prediction.
        return table
    try:
        table = nw.from_native(table, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise twins_refused(getattr(table, "column_names", table.columns), name) from error
    if isinstance(table, nw.LazyFrame):
        raise InputError(f"{name} is a LazyFrame. Call collect() on it, to make a DataFrame.")
    return table


def twins_refused(labels: Iterable[Any], name: str) -> InputError:
    """The error for a table in which some of the columns' `labels` are the same."""
    ((twin, _),) = Counter(map(str, labels)).most_common(1)
    return InputError(f"{name} has two columns named {twin!r}, which could be swapped unnoticed. Rename one.")


def is_frame(table: Any) -> bool:
    return isinstance(table, nw.DataFrame)


def keys_of(table: Any) -> tuple[str, ...] | None:
    """The labels of a DataFrame's columns as text, of whatever type they are."""
    return tuple(map(str, table.columns)) if is_frame(table) else None


def names_of(table: Any) -> tuple[str, ...] | None:
    """The columns of a DataFrame, if they are all strings."""
    return _if_names(table.columns) if is_frame(table) else None


def names_of_row(row: Any) -> tuple[str, ...] | None:
    """The labels of a pandas Series, if they are all strings."""
    index = nw.maybe_get_index(row) if isinstance(row, nw.Series) else None
    return None if index is None else _if_names(list(index))


def _if_names(labels: list[Any]) -> tuple[str, ...] | None:
    return tuple(map(str, labels)) if labels and all(isinstance(label, str) for label in labels) else None


def is_plain(table: Any) -> bool:
    """Whether a table holds nothing but numbers, so that it can be converted whole."""
    if isinstance(table, nw.DataFrame | nw.Series):
        types = table.schema.dtypes() if isinstance(table, nw.DataFrame) else [table.dtype]
        return all(kind.is_float() or kind.is_integer() for kind in types)
    try:
        return isinstance(table, Tensor) or np.asarray(table).dtype.kind in "biufc"
    except (TypeError, ValueError, RuntimeError):  # tensors with gradients, or ragged rows: conversion explains it
        return True


def split(table: Any, name: str) -> tuple[list[Any], tuple[int, ...]]:
    """A table's columns, each of its own type, and the shape of its rows. A vector is one column."""
    if isinstance(table, nw.DataFrame | nw.Series):
        return list(table.iter_columns()) if isinstance(table, nw.DataFrame) else [table], (len(table),)
    array = table if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    array = array[..., None] if array.ndim < 2 else array
    if any(isinstance(value, list | tuple) for value in array.flat[:1]):
        raise InputError(f"{name} must be rectangular: every row needs a value for each column.")
    return list(array.reshape(-1, array.shape[-1]).T), array.shape[:-1]


def order_of(column: Any) -> list[Any] | None:
    """The levels of a column whose type gives them an order."""
    if not isinstance(column, nw.Series) or column.dtype not in (nw.Categorical, nw.Enum):
        return None
    if hasattr(column.to_native().dtype if column.implementation.is_pandas() else None, "pyarrow_dtype"):
        column = nw.from_arrow(column.to_frame(), backend="pyarrow")[:, 0]  # narwhals cannot ask pandas for these.
    return column.cat.get_categories().to_list() if nw.is_ordered_categorical(column) else None


def read(column: Any, label: str, as_labels: bool) -> Values:
    """Convert one of the columns that `split` gives. With `as_labels`, text is never taken for numbers or dates."""
    if isinstance(column, nw.Series):
        if column.dtype in (nw.Categorical, nw.Enum):
            levels = np.fromiter(map(as_level, _objects(column)), dtype=object, count=len(column))
            if (order := order_of(column)) is None:
                return Values("labels", levels)
            order = [as_level(_plain(level)) for level in order]
            return Values("labels", levels, tuple(order), not column.implementation.is_polars())
        # Beside a gap, integers would become floats, which lose the last digits of a long code.
        column = _objects(column) if as_labels and column.dtype.is_integer() else column.to_numpy()
    gaps, array = np.ma.getmaskarray(column), np.ma.getdata(column)
    if array.dtype.kind in "Mm":
        return Values("date" if array.dtype.kind == "M" else "duration", np.where(gaps, np.nan, days(array)))
    if array.dtype.kind in "iu" and as_labels and np.abs(array.astype(float)).max(initial=0) >= EXACT:
        return Values("labels", np.where(gaps, None, _objects(array)))  # type: ignore[call-overload]
    if array.dtype.kind in "biuf":
        return Values("number", np.where(gaps, np.nan, array.astype(np.float64)))
    if array.dtype.kind == "c":
        raise InputError(f"{label} is complex. Pass real numbers.")
    if not as_labels:  # A period of pandas counts as its start.
        array = np.fromiter((getattr(value, "start_time", value) for value in array), dtype=object, count=len(array))
    return _from_objects(np.where(gaps, None, _objects(array)), label, as_labels)  # type: ignore[call-overload]


def days(array: np.ndarray) -> np.ndarray:
    """Durations in days, and dates in days since 1970 began in UTC, whatever their unit."""
    if array.dtype.kind == "M":
        array = array.astype("M8[D]") if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic") else array
        array = array - np.datetime64(0, "D")
    return array / DAY


def as_level(value: Any) -> Any:
    """A level as a number or as text, which a file can hold."""
    if isinstance(value, decimal.Decimal):
        return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    if isinstance(value, datetime.date | np.datetime64):
        return in_words(_in_days(value), "date")
    return in_words(_in_days(value), "duration") if isinstance(value, datetime.timedelta | np.timedelta64) else value


def in_words(value: float, kind: str) -> str:
    """A date or a duration in days, as text."""
    if kind == "date":
        return str(np.datetime64(round(value * 86_400), "s")).removesuffix("T00:00:00")
    return f"{value:g} days"


def _objects(column: Any) -> np.ndarray:
    values = column.to_list() if hasattr(column, "to_list") else list(column)
    return np.fromiter(map(_plain, values), dtype=object, count=len(values))


def _plain(value: Any) -> Any:
    """A built-in value, or `None` for any library's mark of a gap."""
    if type(value) is str:
        return value
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, numbers.Number | np.generic) and value != value:
        return None
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        return value.item()
    known = (numbers.Number, str, datetime.date, datetime.timedelta, np.generic, dict, list)
    return value if isinstance(value, known) else str(value)


def _from_objects(values: np.ndarray, label: str, as_labels: bool) -> Values:
    present = np.array([value is not None for value in values], dtype=bool)
    for types, kind in (((datetime.date, np.datetime64), "date"), ((datetime.timedelta, np.timedelta64), "duration")):
        if present.any() and all(isinstance(value, types) for value in values[present]):
            return Values(kind, np.array([np.nan if value is None else _in_days(value) for value in values]))
    for row, value in enumerate(values):
        if not (value is None or isinstance(value, str | numbers.Real | decimal.Decimal)):
            raise NotANumberError(
                f"{label} has {value!r} in row {row}. Each argument must be a string or a number, or all must be dates."
            )
    if as_labels and any(
        isinstance(value, str) or (isinstance(value, int) and abs(value) >= EXACT) for value in values
    ):
        return Values("labels", np.fromiter(map(as_level, values), dtype=object, count=len(values)))
    cells = values.tolist()
    kind, meant = meanings(cells, label)
    if kind == "labels":
        return Values(kind, values)
    meant = meant if kind == "number" else {cell: _in_days(time) for cell, time in meant.items()}
    return Values(kind, np.array([meant.get(cell, np.nan) for cell in cells], dtype=float))


class NotANumberError(InputError, TypeError):
    """A cell of a type that no column can hold. It is also a `TypeError`, as scikit-learn expects."""


def _in_days(value: Any) -> float:
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    is_date = isinstance(value, datetime.date | np.datetime64)
    return float(days(np.array([np.datetime64(value) if is_date else np.timedelta64(value)]))[0])
