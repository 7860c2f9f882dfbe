"""What public arguments take."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor


class Array(Protocol):
    """Whatever NumPy can read: an array, or a Series or DataFrame of pandas or polars."""

    def __array__(self) -> Any: ...


Numbers: TypeAlias = Tensor | Array | Sequence[Any] | float
Table: TypeAlias = Tensor | Array | Sequence[Any]
Group: TypeAlias = "torch.distributed.ProcessGroup | None"
Domain: TypeAlias = Table | Mapping[Any, Any]  # lower and upper limits, or {column: (low, high)}
