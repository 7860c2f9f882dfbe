"""Families of rows `a·α >= b` that are checked all at once and written out only when needed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.kronecker import apply_along
from torchmaxmod.basis.layout import Layout


class Family(ABC):
    """Rows of one kind.

    Attributes:
        label: What the rows state, for messages.
        count: How many rows `slack` reports.
        norm: The largest 1-norm of a row, or that of each: it sets the rounding error.
    """

    label: str
    count: int
    norm: Tensor | float

    @abstractmethod
    def slack(self, coefficients: Tensor) -> Tensor:
        """`a·α - b` for a batch of coefficients: `S x size -> S x count`."""

    @abstractmethod
    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        """Names of at most `most` rows whose `margin`, `S x count`, is negative, worst first."""

    @abstractmethod
    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        """The dense `a` and `b` of the named rows."""


class Stencils(Family):
    """`I_before ⊗ matrix ⊗ I_after` on the coefficients from `offset` on."""

    def __init__(
        self, label: str, size: int, matrix: Tensor, bound: Tensor, place: tuple[int, int, int], equality: bool
    ) -> None:
        self.label, self.size, self.matrix, self.equality = label, size, matrix, equality
        self.offset, self.before, self.after = place
        self.count = self.before * len(matrix) * self.after
        self.bound, self.norm = (
            values[None, :, None].expand(self.before, -1, self.after).reshape(-1)
            for values in (bound, matrix.abs().sum(1))
        )

    def slack(self, coefficients: Tensor) -> Tensor:
        part = coefficients[:, self.offset : self.offset + self.before * self.matrix.shape[1] * self.after]
        slack = apply_along(self.matrix, part, self.before, self.after) - self.bound
        return -slack.abs() if self.equality else slack

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        worst, index = margin.amin(0).topk(min(most, self.count), largest=False)
        return index[worst < 0].tolist()

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(keys, dtype=torch.long, device=self.matrix.device)
        rows, width = self.matrix.shape
        start = self.offset + index // (rows * self.after) * (width * self.after) + index % self.after
        columns = start[:, None] + self.after * torch.arange(width, device=index.device)
        dense = self.matrix.new_zeros(len(index), self.size)
        return dense.scatter_(1, columns, self.matrix[index // self.after % rows]), self.bound[index]


class SumBound(Family):
    """`sign·f >= bound` on a sum of blocks: a row for each choice of one knot from every block.

    The blocks share no input, so the worst row takes the worst knot of each. `slack` reports, for
    each knot, the worst row through it.
    """

    def __init__(self, label: str, layout: Layout, sign: float, bound: Tensor) -> None:
        self.label, self.layout, self.sign, self.bound = label, layout, sign, bound
        self.count, self.norm = layout.size, float(len(layout.blocks))
        sizes = torch.tensor(layout.sizes, device=bound.device)
        self.owner = torch.repeat_interleave(torch.arange(len(sizes), device=bound.device), sizes)

    def slack(self, coefficients: Tensor) -> Tensor:
        signed = self.sign * coefficients
        least = torch.stack([part.amin(1) for part in signed.split(list(self.layout.sizes), 1)], 1)
        return signed - least[:, self.owner] + (least.sum(1, keepdim=True) - self.bound)

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        worst, knot = margin.topk(min(math.ceil(most / len(margin)), self.count), dim=1, largest=False)
        parts = (self.sign * coefficients).split(list(self.layout.sizes), 1)
        lowest = torch.stack([part.argmin(1) + at for part, at in zip(parts, self.layout.offsets, strict=True)], 1)
        rows = lowest[:, None].repeat(1, knot.shape[1], 1).scatter_(2, self.owner[knot, None], knot[..., None])
        found: dict[Hashable, None] = dict.fromkeys(map(tuple, rows[worst < 0][worst[worst < 0].argsort()].tolist()))
        return list(found)[:most]

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(keys, dtype=torch.long, device=self.bound.device)
        dense = self.bound.new_zeros(len(keys), self.layout.size)
        return dense.scatter_(1, index, self.sign), self.bound.expand(len(keys))
