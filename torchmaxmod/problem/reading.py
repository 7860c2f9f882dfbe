"""The columns of a table of NumPy, pandas, polars or Arrow as plain arrays. None of the last three is imported."""

import datetime
import decimal
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmaxmod.errors import InputError

DAY = np.timedelta64(1, "D")
CODE = re.compile(r"0\d")
SEPARATED = re.compile(r"[-+]?(\d{1,3}([,.'\s]\d{3})+([.,]\d+)?|\d+,\d+)")  # as in 1,200 or 1.200,5 or 3,5
EXACT = 2**53  # Larger integers do not fit a float.
MOSTLY_NUMBERS = 0.5  # text of which a larger share reads as numbers is a column of numbers with a slip in it


@dataclass(frozen=True)
class Values:
    """One column.

    Attributes:
        kind: `"number"`, `"date"`, `"duration"` or `"labels"`.
        array: Floats, in days for dates and durations, with NaN in the gaps; or for labels, objects with `None` there.
        order: The levels of an ordered type.
        declared: Whether its type says that it is a category.
        surely_ordered: Whether its type says that the order means something; polars' `Enum` need not.
    """

    kind: str
    array: np.ndarray
    order: tuple[Any, ...] | None = None
    declared: bool = False
    surely_ordered: bool = False


def as_frame(table: Any, name: str) -> Any:
    """`table` itself; or for a table of Arrow, the DataFrame of pandas that holds the same."""
    if type(table).__name__ == "LazyFrame":
        raise InputError(f"{name} is a LazyFrame. Call collect() on it, to make a DataFrame.")
    if _library(table) != "pyarrow":
        return table
    try:
        return table.to_pandas()
    except ImportError as error:
        raise InputError(f"{name} is of Arrow, which is read through pandas. Install that, or pass polars.") from error


def keys_of(table: Any) -> tuple[str, ...] | None:
    """The labels of a DataFrame's columns as text, of whatever type they are."""
    return tuple(map(str, table.columns)) if hasattr(table, "columns") else None


def names_of(table: Any) -> tuple[str, ...] | None:
    """The columns of a DataFrame, if they are all strings."""
    columns = list(getattr(table, "columns", ()))
    return tuple(map(str, columns)) if columns and all(isinstance(name, str) for name in columns) else None


def names_of_row(row: Any) -> tuple[str, ...] | None:
    """The labels of a pandas Series, if they are all strings."""
    labels = list(row.index) if _library(row) == "pandas" and not hasattr(row, "columns") else []
    return tuple(labels) if labels and all(isinstance(label, str) for label in labels) else None


def is_plain(table: Any) -> bool:
    """Whether a table holds nothing but numbers, so that it can be converted whole."""
    types: list[Any] = list(table.dtypes) if hasattr(table, "columns") else [getattr(table, "dtype", None)]
    if types == [None]:
        try:
            types = [np.asarray(table).dtype]
        except (TypeError, ValueError, RuntimeError):  # tensors with gradients, or ragged rows: conversion explains it
            return True
    if _library(table) == "polars":
        return all(kind.is_float() or kind.is_integer() for kind in types)
    return _library(table) == "torch" or all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in types)


def split(table: Any, name: str) -> tuple[list[Any], tuple[int, ...]]:
    """A table's columns, each of its own type, and the shape of its rows. A vector is one column."""
    if hasattr(table, "columns"):
        count = len(table.columns)
        return [table.to_series(i) if _library(table) == "polars" else table.iloc[:, i] for i in range(count)], (
            len(table),
        )
    if _library(table) in ("pandas", "polars"):
        return [table], (len(table),)
    array = table if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    array = array[..., None] if array.ndim < 2 else array
    if any(isinstance(value, list | tuple) for value in array.flat[:1]):
        raise InputError(f"{name} must be rectangular: every row needs a value for each column.")
    return list(array.reshape(-1, array.shape[-1]).T), array.shape[:-1]


def read(column: Any, label: str, as_labels: bool) -> Values:
    """Convert one of the columns that `split` gives. With `as_labels`, text is never taken for numbers."""
    kind = type(column.dtype).__name__
    if kind == "ArrowDtype":
        return read(column.array.__arrow_array__().to_pandas(), label, as_labels)
    if kind == "PeriodDtype" and not as_labels:
        return read(column.dt.to_timestamp(), label, as_labels)
    if kind in ("CategoricalDtype", "Categorical", "Enum"):
        ordered = bool(getattr(column.dtype, "ordered", False))
        order = (
            tuple(as_level(_plain(level)) for level in column.dtype.categories) if ordered or kind == "Enum" else None
        )
        levels = np.fromiter(map(as_level, _objects(column)), dtype=object, count=len(column))
        return Values("labels", levels, order, True, ordered)
    if _library(column) == "pandas" and getattr(column.dtype, "kind", "") == "M":
        column = column.dt.tz_convert(None) if column.dt.tz is not None else column
    array = column if isinstance(column, np.ndarray) else column.to_numpy()
    gaps, array = np.ma.getmaskarray(array), np.ma.getdata(array)
    if array.dtype.kind in "Mm":
        return Values("date" if array.dtype.kind == "M" else "duration", np.where(gaps, np.nan, days(array)))
    if array.dtype.kind in "iu" and as_labels and np.abs(array.astype(float)).max(initial=0) >= EXACT:
        return Values("labels", np.where(gaps, None, _objects(array)))  # type: ignore[call-overload]
    if array.dtype.kind in "biuf":
        return Values("number", np.where(gaps, np.nan, array.astype(np.float64)))
    if array.dtype.kind == "c":
        raise InputError(f"{label} is complex. Pass real numbers.")
    if not as_labels and any(type(value).__name__ == "Period" for value in array[:1]):  # as in one row of a frame
        array = np.array([getattr(value, "start_time", value) for value in array], dtype=object)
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


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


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
    numeric = {value: _number(value) for value in set(values[present])}
    text = [value for value, number in numeric.items() if number is None]
    # No number is written "01", and none in two ways.
    if (
        not text
        and all(isinstance(value, str) for value in numeric)
        and (any(map(CODE.match, numeric)) or len(set(numeric.values())) < len(numeric))
    ):
        return Values("labels", values)
    if not text:
        return Values(
            "number", np.array([np.nan if value is None else numeric[value] for value in values], dtype=float)
        )
    if all(SEPARATED.fullmatch(value.strip()) for value in text):
        row = next(row for row, value in enumerate(values) if value in text)
        raise InputError(
            f"{label} has {values[row]!r} in row {row}, which looks like a number with a separator. Convert it, as "
            "read_csv does with thousands= or decimal=; or if the column holds labels, list it in categorical=."
        )
    if len(text) < MOSTLY_NUMBERS * len(numeric) or not all(isinstance(value, str) for value in numeric):
        row = next(row for row, value in enumerate(values) if value is not None and numeric[value] is None)
        raise InputError(
            f"{label} has the text {values[row]!r} among its numbers, in row {row}. Put a number or NaN there; or if "
            "the column holds labels, list it in categorical=."
        )
    return Values("labels", values)


class NotANumberError(InputError, TypeError):
    """A cell of a type that no column can hold. It is also a `TypeError`, as scikit-learn expects."""


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)  # Python alone reads 1_1 as 11.
    except ValueError:
        return None


def _in_days(value: Any) -> float:
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    is_date = isinstance(value, datetime.date | np.datetime64)
    return float(days(np.array([np.datetime64(value) if is_date else np.timedelta64(value)]))[0])
