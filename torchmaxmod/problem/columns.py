"""The encoder: the one place that knows the names and types of the user's columns."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod._inputs import as_points, as_rows
from torchmaxmod._types import Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.errors import ConstraintError, InputError


@dataclass(frozen=True)
class Columns:
    """How a table becomes numbers.

    Attributes:
        count: The number of inputs.
        names: Those of a DataFrame's columns.
    """

    count: int
    names: tuple[str, ...] | None = None

    def rows(self, table: Table, device: torch.device | None = None) -> Tensor:
        """Training inputs, as float64 `n x D`."""
        self._check_names(table)
        return as_rows(table, "train_X", device)

    def points(self, table: Table, device: torch.device) -> Tensor:
        """Query points, as `... x D` in their own float type."""
        self._check_names(table)
        return as_points(table, self.count, device)

    def labels(self, names: Sequence[str] | None = None) -> list[str]:
        """A label for each input: from `names`, from the table, or by number."""
        names = self.names if names is None else names
        if names is not None and len(names) != self.count:
            raise InputError(f"names has {len(names)} entries. Pass one for each of the {self.count} inputs.")
        return [f"x{dim}" for dim in range(self.count)] if names is None else list(map(str, names))

    def numbered(self, constraint: ShapeConstraint) -> ShapeConstraint:
        """The constraint with numbers in place of the columns that it names."""
        if not isinstance(constraint, Derivative) or not any(isinstance(dim, str) for dim in constraint.dims):
            return constraint
        names = self.names or ()
        for dim in constraint.dims:
            if isinstance(dim, str) and dim not in names:
                remedy = 'Pass a DataFrame; in a Pipeline, call set_output(transform="pandas").'
                known = f"The columns are {list(names)}." if names else remedy
                raise ConstraintError(f"{constraint} names the unknown column {dim!r}. {known}")
        numbered = copy.copy(constraint)
        numbered.dims = tuple(names.index(dim) if isinstance(dim, str) else dim for dim in constraint.dims)
        return numbered

    def _check_names(self, table: Table) -> None:
        if self.names is not None and (found := _names(table)) not in (None, self.names):
            raise InputError(
                f"The columns are {list(found or ())}, but the model was built on {list(self.names)}. "
                "Select those, in that order."
            )


def read_columns(table: Table) -> tuple[Columns, Tensor]:
    """The columns of a training table, and its rows as numbers."""
    X = as_rows(table, "train_X")
    return Columns(X.shape[1], _names(table)), X


def _names(table: Table) -> tuple[str, ...] | None:
    columns = list(getattr(table, "columns", ()))
    return tuple(map(str, columns)) if columns and all(isinstance(name, str) for name in columns) else None
