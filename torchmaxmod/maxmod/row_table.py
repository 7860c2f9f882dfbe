"""All that the search knows of each row, as columns that can be sampled and sent between ranks together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.problem.problem import Problem


class RowTable(NamedTuple):
    """Rows with their targets, which are on the link's scale if the problem is conjugate.

    `offsets` is a part of the function at each row, on the link's scale, that the search takes as known.
    """

    y: Tensor
    weights: Tensor
    sizes: Tensor
    sides: Tensor
    groups: Tensor
    X: Tensor
    slopes: Tensor | None
    offsets: Tensor | float = 0.0

    @classmethod
    def unpacked(cls, columns: Tensor, inputs: int) -> "RowTable":
        y, weights, sizes, sides, groups = columns[:, :5].unbind(1)
        X, slopes = columns[:, 5 : 5 + inputs].contiguous(), columns[:, 5 + inputs :]
        return cls(y, weights, sizes, sides, groups, X, slopes if slopes.numel() else None)

    @staticmethod
    def packed(problem: Problem, y: Tensor, weights: Tensor, some: Tensor | slice) -> Tensor:
        """`some` of the rows of `problem`, with those targets and weights, as `unpacked` takes them."""
        rows = problem.rows
        sides, groups = (y.new_zeros(()).expand_as(y) if part is None else part for part in (rows.sides, rows.groups))
        narrow = torch.stack([part[some] for part in (y, weights, rows.sizes_or_ones, sides, groups)], 1)
        return torch.cat([narrow, *(part[some] for part in (rows.X, problem.slopes) if part is not None)], 1)
