"""Curves as outputs. Other modules see them in long form: a row for each point, with the axis as an input."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.arguments import as_tensor
from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.errors import InputError
from torchmaxmod.problem import reading
from torchmaxmod.problem.columns import Columns, read_columns


@dataclass(frozen=True, eq=False)
class OutputAxis:
    """The places at which each row of the user's table has a value.

    Attributes:
        columns: The encoder of that table, which lacks the axis.
        values: The `T` places, as numbers.
        seen: Which of the `n x T` values are among the rows, in that order; `None` if those came in long form.
    """

    columns: Columns
    values: Tensor
    seen: Tensor | None = None

    @property
    def dim(self) -> int:
        """Its number among the inputs of the long form: after the user's columns, and before any marks of gaps."""
        return len(self.columns.types)

    @cached_property
    def first(self) -> float:
        return float(self.values[0])

    def is_long(self, table: Table, long: Columns) -> bool:
        """Whether a table gives the axis a column of its own."""
        if (names := reading.names_of(reading.as_frame(table, "X"))) is not None:
            return long.labels()[self.dim] in names
        shape = table.shape if hasattr(table, "shape") else np.array(table, dtype=object).shape
        is_encoded = isinstance(table, Tensor) and shape[-1:] == (self.columns.count,)
        return len(shape) > 1 and shape[-1] in (len(long.types), long.count) and not is_encoded

    def expanded(self, X: Tensor) -> Tensor:
        """Encoded points at each of the `values`, in float64: `... x D -> ... x T x (D + 1)`."""
        return with_axis(X.double(), self.values, self.dim)

    def long_rows(
        self, X: Tensor, curves: Numbers, **others: Numbers | None
    ) -> tuple["OutputAxis", Tensor, Tensor, dict]:
        """For encoded rows and their curves: the axis with what is `seen`, and X, y and the `others` in long form."""
        Y, shape = (
            as_tensor(reading.as_frame(curves, "train_Y"), "train_Y", X.device).double(),
            (len(X), len(self.values)),
        )
        if Y.shape != shape:
            raise InputError(
                f"output_axis has {shape[1]} values and train_X {shape[0]} rows, so train_Y must be {shape[0]} x "
                f"{shape[1]}, not {tuple(Y.shape)}. Give one curve for each row, with NaN in any gaps."
            )
        for row, place in Y.isinf().nonzero()[:1].tolist():
            raise InputError(
                f"train_Y has {Y[row, place]} in row {row}, column {place}. Put NaN there to leave it out."
            )
        if not (seen := ~Y.isnan()).any():
            raise InputError("train_Y holds only NaN. Pass curves that have values.")
        parts = {name: None if own is None else _per_point(own, name, seen) for name, own in others.items()}
        return dataclasses.replace(self, seen=seen), self.expanded(X)[seen], Y[seen], parts

    def as_curves(self, values: Tensor) -> Tensor:
        """`... x rows` values as `... x n x T`, with NaN in the gaps."""
        if self.seen is None:
            return values
        curves = values.new_full((*values.shape[:-1], *self.seen.shape), torch.nan)
        return curves.masked_scatter(self.seen, values)

    def map(self, function: Callable[[Tensor], Tensor]) -> "OutputAxis":
        """With `function` applied to each tensor."""
        values = function(self.values)
        return OutputAxis(self.columns, values, None if self.seen is None else self.seen.to(values.device))


def with_axis(X: Tensor, values: Tensor, dim: int) -> Tensor:
    """Each of `... x D` points at each of some `values` of a further input, whose number is `dim`."""
    points = X[..., None, :].expand(*X.shape[:-1], values.shape[0], X.shape[-1])
    return torch.cat([points[..., :dim], values[:, None].expand_as(points[..., :1]), points[..., dim:]], -1)


def read_axis(given: Any, columns: Columns, device: torch.device) -> tuple[OutputAxis, Columns]:
    """The user's `output_axis` beside the `columns` of their table, and the encoder of the long form."""
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != 2 or not isinstance(given[0], str):
        raise InputError('output_axis takes a name and the places of the columns of train_Y, as in ("t", times).')
    (name, places), labels = given, columns.labels()[: len(columns.types)]
    if name in labels:
        raise InputError(f"output_axis is named {name!r}, and so is a column of train_X. Give it another name.")
    places = list(places) if isinstance(places, range) else places
    try:
        own = read_columns(places, (), False, ())
        values = own.rows(places, device).detach()
    except InputError as error:
        raise InputError(f"output_axis {name!r} must list numbers or dates. Read as train_X is: {error}") from error
    if values.shape[1] != 1 or own.types[0].levels or len(values) < 2:
        raise InputError(
            f"output_axis {name!r} must list two or more numbers or dates, one for each column of train_Y."
        )
    distinct, counts = values.unique(return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"output_axis {name!r} has {own.types[0].text(float(distinct[counts > 1][0]))} more than once. Average "
            "those columns of train_Y, or give each repeat a row of its own."
        )
    long = dataclasses.replace(columns, types=(*columns.types, own.types[0]), names=(*labels, name), keys=None)
    return OutputAxis(columns, values[:, 0].clone()), long


def _per_point(values: Numbers, name: str, seen: Tensor) -> Tensor:
    found = as_tensor(reading.as_frame(values, name), name, seen.device)
    try:
        return found.expand(seen.shape)[seen]
    except RuntimeError as error:
        n, count = seen.shape
        message = f"Under output_axis, {name} must be one number, {count}, {n} x 1 or {n} x {count}, not"
        raise InputError(f"{message} {tuple(found.shape)}.") from error
