"""The encoder: the one place that knows the names and types of the user's columns."""

import contextlib
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.arguments import as_table, as_tensor, check_finite
from torchmaxmod.common.ranks import gathered
from torchmaxmod.common.types import Group, Numbers, Table
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.landmarks import Codes, Face, Periodic, Periods, Through, wrapped
from torchmaxmod.constraints.shapes import BuiltIn
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.problem import reading
from torchmaxmod.problem.column_type import Column
from torchmaxmod.problem.levels import check_spellings, distinct_levels


@dataclass(frozen=True)
class Columns:
    """How a table becomes numbers: an input for each column, and then one to mark the gaps of each that had any.

    Attributes:
        types: One for each of the user's columns.
        names: Those of a DataFrame's columns.
        keys: Their labels as text, if not all are names. They only serve to notice another order.
        takes_gaps: Whether a query may have a gap in a column that had none.
        periods: Those of the inputs that wrap round.
    """

    types: tuple[Column, ...]
    names: tuple[str, ...] | None = None
    keys: tuple[str, ...] | None = None
    takes_gaps: bool = False
    periods: Periods = field(default_factory=dict)

    @cached_property
    def marked(self) -> list[int]:
        """The columns whose gaps are marked."""
        return [dim for dim, column in enumerate(self.types) if column.fill is not None]

    @cached_property
    def categories(self) -> dict[int, list[float]]:
        """The codes of each unordered category."""
        return {dim: column.codes for dim, column in enumerate(self.types) if column.kind == "category"}

    @property
    def has_levels(self) -> bool:
        """Whether any input is an unordered category, or marks gaps."""
        return bool(self.categories or self.marked)

    @property
    def count(self) -> int:
        """The number of inputs."""
        return len(self.types) + len(self.marked)

    def type_of(self, dim: int) -> Column:
        return self.types[dim] if dim < len(self.types) else Column("ordered", ("present", "missing"))

    def rows(self, table: Table, device: torch.device | None = None) -> Tensor:
        """Training inputs, as float64 `n x D`."""
        X = self.settled(as_table(self._numbers(table, "train_X", device)), "train_X")
        return self._finite(wrapped(X, self.periods), "train_X")

    def points(self, table: Table, device: torch.device, checked: bool = True) -> Tensor:
        """Query points, as `... x D` in their own float type; with one column, a vector is a list of points.

        NaN stays in a column of numbers that had no gaps, if the encoder `takes_gaps`.
        """
        X = self._numbers(table, "X", device)
        X = X[..., None] if len(self.types) == 1 and X.ndim <= 1 else X
        # Only rows that the model itself has encoded have the further columns that mark gaps.
        if (
            self.marked
            and X.shape[-1:] == (self.count,)
            and not (isinstance(table, Tensor) and _are_marks(X[..., len(self.types) :]))
        ):
            self._check_width(X.shape, "X", (len(self.types),))
        X = wrapped(self.settled(X, "X", self.takes_gaps), self.periods)
        if checked:
            self._finite(X.masked_fill(X.isnan(), 0.0) if self.takes_gaps else X, "X")
        return X

    def gradients(self, table: Table | None, X: Tensor) -> Tensor | None:
        """Observed derivatives at the encoded rows `X`, as float64 with a column for each input."""
        if table is None:
            return None
        table = reading.as_frame(table, "train_gradients")
        if self.names is not None and reading.names_of(table) not in (None, self.names):
            raise InputError(f"train_gradients must have the columns of train_X, in their order: {list(self.names)}.")
        found = as_tensor(table, "train_gradients", X.device).detach().double()
        found = found[:, None] if found.ndim == 1 else found
        if found.ndim != 2 or found.shape[1] not in (len(self.types), self.count):
            raise InputError(f"train_gradients must be n x {len(self.types)}, not {tuple(found.shape)}.")
        found = torch.nn.functional.pad(found, (0, self.count - found.shape[1]), value=torch.nan).clone()
        check_finite(found.where(~found.isnan(), 0.0), "train_gradients")
        has_none = torch.tensor([bool(self.type_of(dim).levels) for dim in range(self.count)], device=X.device)
        has_none = has_none.repeat(len(found), 1)
        if len(found) == len(X):
            has_none[:, self.marked] |= X[:, len(self.types) :] > 0
        for row, dim in (has_none & ~found.isnan()).nonzero()[:1].tolist():
            raise InputError(
                f"train_gradients has a slope along {self.labels()[dim]} in row {row}, where that input is a level or "
                "is missing. Put NaN there."
            )
        return found

    def limits(self, domain: Table | Numbers, device: torch.device) -> Tensor:
        """A user's `domain` as numbers; those of categories do not matter."""
        self._check_names(domain := reading.as_frame(domain, "domain"))
        if reading.is_plain(domain):
            return as_tensor(domain, "domain", device)
        parts = reading.split(domain, "domain")[0]
        values = [
            np.arange(2.0) if dim in self.categories else self._column(dim, part, "domain")
            for dim, part in enumerate(parts[: len(self.types)])
        ]
        return torch.from_numpy(np.stack(values, 1)).to(device)

    def stated_ends(self, domain: Mapping[Any, Any]) -> dict[tuple[int, int], float]:
        """The ends in a `domain` of `{column: (low, high)}` as numbers, by their side, 0 or 1, and their input."""
        ends = {}
        for key, pair in domain.items():
            dim = self.number(key, "domain")
            if self.types[dim].levels:
                raise InputError(f"domain names {self.labels()[dim]}, whose levels are its domain. Leave it out.")
            if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise InputError(
                    f"domain takes (low, high) for {self.labels()[dim]}, with None for an open end, not {pair!r}."
                )
            for side, end in enumerate(pair):
                if end is not None:
                    cell = np.array([end.item() if isinstance(end, Tensor) else end], dtype=object)
                    ends[side, dim] = float(self._column(dim, cell, "domain")[0])
        return ends

    def labels(self, names: Sequence[str] | None = None) -> list[str]:
        """A label for each input: from `names`, from the table, or by number."""
        names, count = self.names if names is None else names, len(self.types)
        if names is not None and len(names) != count:
            raise InputError(f"names has {len(names)} entries. Pass one for each of the {count} inputs.")
        labels = [f"x{dim}" for dim in range(count)] if names is None else list(map(str, names))
        return labels + [f"{labels[dim]} is missing" for dim in self.marked]

    def number(self, dim: int | str, who: str) -> int:
        """The place of a column that `who` names or numbers."""
        if isinstance(dim, str) and dim not in (self.names or ()):
            remedy = 'Pass a DataFrame; in a Pipeline, call set_output(transform="pandas").'
            known = f"The columns are {list(self.names)}." if self.names else remedy
            raise ConstraintError(f"{who} names the unknown column {dim!r}. {known}")
        if isinstance(dim, str):
            return (self.names or ()).index(dim)
        if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or not 0 <= dim < len(self.types):
            raise ConstraintError(f"{who} names input {dim}, but the inputs are 0 to {len(self.types) - 1}.")
        return int(dim)

    def numbered(self, constraint: ShapeConstraint) -> ShapeConstraint:
        """The constraint with inputs by number. One on every input is on every input that has an order."""
        if not isinstance(constraint, BuiltIn):
            return constraint
        if isinstance(constraint, Through):
            return constraint.at(self._point(constraint))
        dims = [self.number(dim, repr(constraint)) for dim in constraint.dims]
        if not dims and constraint.names_all and self.has_levels:
            dims = [dim for dim in range(len(self.types)) if dim not in self.categories]
            if not dims:
                raise ConstraintError(f"{constraint} has no input to apply to: every column is an unordered category.")
        for dim in (dim for dim in dims if dim in self.categories):
            raise ConstraintError(
                f"{constraint} names {self.labels()[dim]}, whose levels have no order. Make it an ordered category."
            )
        if isinstance(constraint, Periodic) and self.types[dims[0]].levels:
            raise ConstraintError(
                f"{constraint} would make the first level the same as the last. Pass numbers and their period, such "
                "as months 1 to 12 with period=12."
            )
        return constraint.with_dims(dims)

    def _point(self, constraint: Through) -> Codes | Face:
        if isinstance(values := constraint.x, Face):
            return values
        try:
            if isinstance(values, dict):
                given = {self._pinned(key, constraint): value for key, value in values.items()}
                if len(given) < len(self.types):
                    return Face({str(dim): self._on_face(dim, given[dim]) for dim in sorted(given)})
                values = [given[dim] for dim in sorted(given)]
            row = torch.tensor([values], dtype=torch.float64, device="cpu") if isinstance(values, Codes) else [values]
            return Codes(self.points(row, torch.device("cpu"))[0].tolist())
        except ConstraintError:
            raise
        except InputError as error:
            raise ConstraintError(f"{constraint} is no point of these inputs: {error}") from error

    def _pinned(self, key: str, constraint: Through) -> int:
        return self.number(int(key) if key.isdecimal() and key not in (self.names or ()) else key, repr(constraint))

    def _on_face(self, dim: int, value: Any) -> float:
        if not math.isfinite(number := float(self._column(dim, np.array([value], dtype=object), "its point")[0])):
            raise InputError(f"{self.labels()[dim]} is {value!r}. Pass a value that the column can have.")
        return number

    def named(self, constraint: ShapeConstraint) -> ShapeConstraint:
        """The constraint with its inputs by name, where they have one."""
        if self.names is None or not isinstance(constraint, BuiltIn):
            return constraint
        if isinstance(constraint, Through) and isinstance(constraint.x, Face):
            return constraint.at({self.names[dim]: x for dim, x in constraint.by_number().items()})
        return constraint.with_dims([self.names[dim] for dim in constraint.dims])

    def _label(self, dim: int, table: str) -> str:
        return f"Column {self.names[dim] if self.names else dim!r} of {table}"

    def _column(self, dim: int, part: object, name: str, may_be_codes: bool = False) -> np.ndarray:
        column, label = self.types[dim], self._label(dim, name)
        return column.numbers(reading.read(part, label, bool(column.levels)), label, may_be_codes)

    def _numbers(self, table: Table, name: str, device: torch.device | None) -> Tensor:
        """The columns as numbers, with NaN in the gaps. A tensor is taken to hold the codes of any levels already."""
        self._check_names(table := reading.as_frame(table, name))
        if isinstance(table, Mapping):
            raise InputError(f"{name} is a {type(table).__name__}. Make a DataFrame of it.")
        kinds = {column.kind for column in self.types}
        if "untyped" in kinds:
            return as_tensor(table, name, device, dates=True)
        is_plain = reading.is_plain(table)
        is_bare = is_plain and not reading.is_frame(table)
        if (kinds == {"number"} and is_plain) or (is_bare and _holds_tensors(table)):
            return as_tensor(table, name, device)
        if is_bare:
            return self._with_codes(table, name, device)
        parts, shape = reading.split(table, name)
        if len(parts) == 1 < len(self.types) and shape == (len(self.types),) and not reading.is_frame(table):
            parts, shape = reading.split([list(table)], name)[0], ()  # type: ignore[arg-type]
        self._check_width((*shape, len(parts)), name, (len(self.types),))
        values = np.stack([self._column(dim, part, name) for dim, part in enumerate(parts)], -1)
        return torch.from_numpy(values.reshape(*shape, len(parts))).to(device)

    def _with_codes(self, table: Table, name: str, device: torch.device | None) -> Tensor:
        """A bare array of numbers. In a column with levels, a number stands for its level, or else is a code."""
        X = as_tensor(table, name)
        X = X[..., None] if len(self.types) == 1 and X.ndim <= 1 else X
        if X.shape[-1:] == (len(self.types),):
            cells = np.asarray(table).reshape(-1, len(self.types))
            for dim in (dim for dim, column in enumerate(self.types) if column.levels):
                X[..., dim] = torch.from_numpy(self._column(dim, cells[:, dim], name, True)).view(X.shape[:-1])
        return X.to(device)

    def _check_names(self, table: Table | Numbers) -> None:
        found = reading.names_of(table)
        if self.names is not None and len(self.names) > 1 and found is None:
            found = reading.names_of_row(table)
        if self.names is not None and found not in (None, self.names):
            raise InputError(
                f"The columns are {list(found or ())}, but the model was built on {list(self.names)}. "
                "Select those, in that order."
            )
        own, given = self.names or self.keys or (), reading.keys_of(table) or ()
        if any(key in own and own[place : place + 1] != (key,) for place, key in enumerate(given)):
            raise InputError(
                f"The columns are {list(given)}, but the model was built on {list(own)}. Select those, in that order."
            )

    def _check_width(self, shape: Sequence[int], name: str, widths: Sequence[int]) -> None:
        if not shape or shape[-1] not in widths:
            raise InputError(f"{name} must be ... x {len(self.types)}, a column for each input, not {tuple(shape)}.")

    def settled(self, X: Tensor, name: str, takes_gaps: bool = False) -> Tensor:
        """Numbers with gaps filled and marked, and with the code for new levels; a first gap may count as one."""
        self._check_width(X.shape, name, (len(self.types), self.count))
        if self.has_levels:
            parts = X.unbind(-1)
            marks = parts[len(self.types) :] or [parts[dim].isnan().to(X.dtype) for dim in self.marked]
            X = torch.stack(
                [*(column.settled(part, takes_gaps) for column, part in zip(self.types, parts, strict=False)), *marks],
                -1,
            )
        return X

    def _finite(self, X: Tensor, name: str) -> Tensor:
        if not X.isfinite().all():
            *row, dim = (~X.isfinite()).nonzero()[0].tolist()
            bad = str(X[(*row, dim)].item()).replace("nan", "NaN")
            place = f" in row {row[0] if len(row) == 1 else tuple(row)}" if row else ""
            gap = "Fill it in" + ("." if self.takes_gaps else ', or build the model with missing="level".')
            label = self.labels()[dim] if self.names else dim
            raise InputError(f"{name} has {bad}{place}, column {label!r}. {gap if bad == 'NaN' else 'Drop that row.'}")
        return X


def _holds_tensors(table: Table) -> bool:
    return isinstance(table, Tensor) or (isinstance(table, list | tuple) and any(isinstance(r, Tensor) for r in table))


def _are_marks(values: Tensor) -> bool:
    """Whether they lie in the marks' domain, over all of which an optimiser may search."""
    return bool(((values >= 0) & (values <= 1)).all())


def read_columns(
    table: Table,
    categorical: Iterable[int | str],
    gaps: bool,
    constraints: Sequence[ShapeConstraint],
    group: Group = None,
) -> Columns:
    """The encoder for the tables of all ranks, whose `categorical` columns hold codes; they may have `gaps`."""
    if isinstance(categorical, str) or not isinstance(categorical, Iterable):
        raise InputError(f"categorical lists columns, as in categorical=[2], not {categorical!r}.")
    listed = [dim.item() if isinstance(dim, Tensor) else dim for dim in categorical]
    table = reading.as_frame(table, "train_X")
    keys = reading.keys_of(table)
    if keys is not None and len(set(keys)) < len(keys):  # such as 1 and "1"
        raise reading.twins_refused(keys, "train_X")
    if reading.is_plain(table):
        X = as_table(as_tensor(table, "train_X")).detach()
        special = X.isnan().any(0).tolist() if gaps else [False] * X.shape[1]
        parts = [x.cpu().numpy() if listed or flag else None for x, flag in zip(X.mT, special, strict=True)]
        if listed and X.abs().nan_to_num().max() >= reading.EXACT and not _holds_tensors(table):  # Floats lose digits.
            parts = reading.split(table, "train_X")[0]
    else:
        parts, shape = reading.split(table, "train_X")
        as_table(torch.empty(*shape, len(parts), device="meta"))
    plain = Columns((Column(),) * len(parts), reading.names_of(table))
    coded, shaped = {plain.number(dim, "categorical") for dim in listed}, set()
    for constraint in (c for c in constraints if isinstance(c, BuiltIn)):
        with contextlib.suppress(ConstraintError):  # `numbered` will say so
            shaped |= {plain.number(dim, "") for dim in constraint.dims}
    labels = [f"Column {label if plain.names else dim!r} of train_X" for dim, label in enumerate(plain.labels())]
    types = [
        Column()
        if part is None
        else Column.of(reading.read(part, label, dim in coded), label, dim in coded, dim in shaped, gaps)
        for dim, (part, label) in enumerate(zip(parts, labels, strict=True))
    ]
    columns = _agreed(gathered(Columns(tuple(types), plain.names, None if plain.names else keys, gaps), group))
    for dim in columns.categories.keys() - coded:
        check_spellings(columns.types[dim].levels, labels[dim])
    return columns


def _agreed(shards: Sequence[Columns]) -> Columns:
    """One encoder from those of each rank's rows: with all their levels, and marks for all their gaps."""
    if len({(len(shard.types), shard.names) for shard in shards}) > 1:
        raise InputError("The ranks pass different columns. Give every rank the same, in the same order.")
    types = []
    for same in zip(*(shard.types for shard in shards), strict=True):
        first = next((column for column in same if column.kind != "number"), same[0])
        found = {level for column in same for level in column.levels}
        levels = (*distinct_levels(found), *[None] * (None in found)) if first.kind == "category" else first.levels
        types.append(
            Column(first.kind, levels, next((column.fill for column in same if column.fill is not None), None))
        )
    return Columns(tuple(types), shards[0].names, shards[0].keys, shards[0].takes_gaps)
