"""How rows depend on each other: the groups that the user has named, and what a fit has found."""

import hashlib
import math
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.types import Table
from torchmaxmod.errors import InputError
from torchmaxmod.problem import reading

KEY = "_dependence"
CODE_BYTES = 6  # A float64 holds these exactly, and among the most groups that are allowed hardly two get one code.


@dataclass(frozen=True)
class Dependence:
    """What a fit has learnt of that. Rows may share an error, which is no part of the function.

    Attributes:
        has_copies: Whether equal rows count once.
        variance: Of the shared error, on the link's scale. It is `None` for groups that no fit has seen yet.
        dim: The input whose values say which rows share one; `None` if the user's groups do.
        memory: The correlation from one value of that input to the next. If it is positive, the error *drifts*.
    """

    has_copies: bool = False
    variance: float | None = 0.0
    dim: int | None = None
    memory: float = 0.0

    def write(self, state: MutableMapping[str, Any], prefix: str, like: Tensor) -> None:
        """Into a state dict."""
        state[prefix + KEY] = like.new_tensor([-1 if part is None else part for part in vars(self).values()])

    def read(self, state: MutableMapping[str, Any], prefix: str) -> "Dependence":
        """What `write` has stored, which is taken out of `state`. The rows of formats 1 to 9 are independent."""
        if prefix + KEY not in state:
            return Dependence() if prefix + "_scale" in state else self
        has_copies, variance, dim, memory = (None if x < 0 else x for x in state.pop(prefix + KEY).tolist())
        return Dependence(bool(has_copies), variance, None if dim is None else int(dim), memory or 0.0)


def group_codes(groups: Table, X: Tensor) -> Tensor:
    """A number for the label of each row of `X`. It depends on the label alone, so later rows can join a group."""
    if isinstance(groups, str):
        raise InputError(
            f"groups takes a label for each row, and not the name {groups!r}. Pass table[{groups!r}], and leave that "
            "column out of the inputs."
        )
    table = reading.as_frame(groups.detach().cpu().numpy() if isinstance(groups, Tensor) else groups, "groups")
    columns, shape = reading.split(table, "groups")
    if len(columns) != 1 or shape != (len(X),):
        raise InputError(
            f"groups must be one column with a label for each of the {len(X)} rows, not {np.shape(groups)}."
        )
    labels = reading.read(columns[0], "groups", as_labels=True).array
    codes = labels if labels.dtype != object else np.array([_code(label) for label in labels])
    for row in np.flatnonzero(~np.isfinite(codes))[:1]:
        raise InputError(f"groups has no label in row {row}. If that row belongs to no group, give it one of its own.")
    return torch.as_tensor(codes, dtype=torch.float64, device=X.device)


def _code(label: Any) -> float:
    if label is None or not (text := str(label).strip()):
        return math.nan
    if not isinstance(label, str) and abs(label) < reading.EXACT:
        return float(label)
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=CODE_BYTES).digest()))
