"""One input: its type, its levels, and what stands in for a gap."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common import size_limits
from torchmaxmod.errors import InputError
from torchmaxmod.problem.levels import Levels, distinct_levels
from torchmaxmod.problem.reading import Values, in_words

FEW_ROWS = 20  # up to here, a level for each row need not be an identifier


@dataclass(frozen=True)
class Column:
    """How one column becomes a number.

    Attributes:
        kind: `"number"`, `"date"` or `"duration"`, both in days; `"ordered"` or `"category"`; or `"untyped"`, in a
            file of format 1, which took whatever converts to a float.
        levels: Of an ordered or unordered category. In the latter, `None` is the level of a gap.
        fill: What stands in for a gap, if the training rows had any. A further input then marks those rows.
    """

    kind: str = "number"
    levels: tuple[Any, ...] = ()
    fill: float | None = None

    @classmethod
    def of(cls, values: Values, label: str, categorical: bool, shaped: bool, gaps: bool) -> "Column":
        """For training values; `shaped` says whether a constraint names them, and `gaps` whether any may be missing."""
        if values.order is not None and not categorical and (values.surely_ordered or shaped):
            column = cls("ordered", values.order)
        elif categorical or values.kind == "labels":
            found = {None if value != value else value for value in values.array.tolist()}
            present = distinct_levels(found)
            if len(present) > size_limits.LEVELS or len(present) == len(values.array) > FEW_ROWS:
                raise InputError(
                    f"{label} has {len(present):,} levels in {len(values.array):,} rows. A category may have up to "
                    f"{size_limits.LEVELS:,}, and fewer than rows. Drop it if it is an identifier, or group its levels."
                )
            return cls("category", (*present, *[None] * (gaps and None in found)))
        else:
            column = cls(values.kind)
        numbers = column.numbers(values, label)
        if not gaps or not np.isnan(numbers).any():
            return column
        known = np.sort(numbers[np.isfinite(numbers)])
        return cls(column.kind, column.levels, float(known[len(known) // 2]) if len(known) else 0.0)

    @cached_property
    def codes(self) -> list[float]:
        """The number of each level; a category has one more, for any level that is new.

        Levels that are rising numbers stand for themselves, so encoding twice changes nothing.
        """
        named = [level for level in self.levels if level is not None]
        rising = all(not isinstance(level, str) for level in named) and named == sorted(named)
        rising = rising and len(set(map(float, named))) == len(named)  # Long codes may differ past a float's digits.
        codes = [float(level if rising else index) for index, level in enumerate(named)]
        step = max((codes[-1] - codes[0]) / len(codes), 1.0, 1e-6 * abs(codes[-1])) if codes else 1.0
        more = len(self.levels) - len(named) + (self.kind == "category")
        return codes + [(codes[-1] if codes else 0.0) + step * (index + 1) for index in range(more)]

    def numbers(self, values: Values, label: str, may_be_codes: bool = False) -> np.ndarray:
        """The values as floats, with NaN in the gaps. If they `may_be_codes`, one that is no level stays."""
        if values.kind != "labels" and not np.isfinite(values.array).any():
            return values.array
        if not self.levels:
            if values.kind == "labels":
                row = next((row for row, value in enumerate(values.array) if isinstance(value, str)), None)
                if row is None and self.kind == "number":
                    return values.array.astype(float)
                raise InputError(f"{label} has {values.array[row or 0]!r} in row {row or 0}, not a {self.kind}.")
            if values.kind != self.kind:
                raise InputError(f"{label} holds {values.kind}s, but the model was built on {self.kind}s there.")
            return values.array
        codes, levels, cells = self.codes, Levels(self.levels), values.array.tolist()
        new, is_timed = codes[-1] if self.kind == "category" else math.inf, values.kind in ("date", "duration")
        found: dict[Any, float] = {None: math.nan}
        for value in {cell for cell in cells if cell == cell} - {None}:
            place = levels.place(value, label)
            place = levels.place(in_words(value, values.kind), label) if place is None and is_timed else place
            is_code = may_be_codes and (self.kind == "ordered" or value in codes)
            found[value] = codes[place] if place is not None else value if is_code else new
        numbers = np.array([found.get(cell, math.nan) for cell in cells])
        if (unknown := numbers == new).sum() > np.isfinite(numbers).sum() / 2 and self.kind == "category":
            message = (
                f"{label} holds mostly levels that the training rows lack, such as {cells[unknown.argmax()]!r}. They "
                f"get the average effect. Known levels look like {self.levels[0]!r}."
            )
            warnings.warn(message, stacklevel=2)
        if np.isinf(numbers).any():
            row = int(np.isinf(numbers).argmax())
            raise InputError(
                f"{label} has {values.array[row]!r} in row {row}, which has no place in its order {list(self.levels)}."
            )
        return numbers

    def settled(self, x: Tensor, takes_gaps: bool) -> Tensor:
        """With what stands in for gaps, and with the code for new levels; a first gap may count as one."""
        if self.kind != "category":
            return x if self.fill is None else x.masked_fill(x.isnan(), self.fill)
        codes = x.new_tensor(self.codes)
        if None in self.levels or takes_gaps:
            x = x.masked_fill(x.isnan(), self.codes[-2 if None in self.levels else -1])
        is_known = (
            (x[..., None] == codes).any(-1) if torch.compiler.is_compiling() else torch.isin(x, codes)
        )  # for ONNX
        return x.detach().where(is_known | ~x.isfinite(), codes[-1])

    def text(self, value: float) -> str:
        """A value as the user would write it."""
        if self.levels:
            nearest = int(np.abs(np.array(self.codes) - value).argmin())
            return (
                "(new)"
                if nearest == len(self.levels)
                else "(missing)"
                if self.levels[nearest] is None
                else str(self.levels[nearest])
            )
        return in_words(value, self.kind) if self.kind in ("date", "duration") else f"{value:g}"
