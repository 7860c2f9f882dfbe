"""Which inputs share a grid, and where each grid lies in the coefficient vector."""

import itertools
import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from torchmaxmod.basis.cells import Cells


class Layout:
    """Blocks and knots, unchecked and of any size: the likelihood never forms a whole grid."""

    def __init__(self, blocks: Iterable[Iterable[int]], knots: Mapping[int, Tensor]) -> None:
        grids = sorted(filter(None, (tuple(sorted(block)) for block in blocks)))
        self.blocks: tuple[tuple[int, ...], ...] = tuple(grids) or ((),)
        self.active_dims = tuple(sorted(itertools.chain(*grids)))
        self._knots = {dim: knots[dim] for dim in self.active_dims}
        self._block_of = {dim: index for index, block in enumerate(grids) for dim in block}
        self.shapes = tuple(tuple(len(knots[dim]) for dim in block) for block in self.blocks)
        self.sizes = tuple(math.prod(shape) for shape in self.shapes)
        self.offsets = (0, *itertools.accumulate(self.sizes[:-1]))
        self.size = sum(self.sizes)
        self._cells: list[Cells] = []

    @classmethod
    def on(cls, layout: "Layout") -> Self:
        """The same blocks and knots as this class, sharing their tensors."""
        same = cls.__new__(cls)
        vars(same).update(vars(layout))
        same.check_size()
        return same

    def check_size(self) -> None:
        """A layout may be of any size."""

    def with_knots(self, knots: Mapping[int, Tensor]) -> Self:
        """With other `knots` for some inputs."""
        return self.on(Layout(self.blocks, {**self.knots, **knots}))

    @property
    def knots(self) -> Mapping[int, Tensor]:
        return MappingProxyType(self._knots)

    def block_of(self, dim: int) -> int:
        """The index of the block that holds an active input."""
        return self._block_of[dim]

    def cells(self) -> list[Cells]:
        """Lookup tables for evaluation, made on first use."""
        if torch.compiler.is_compiling():  # a traced tensor must not be kept
            return self._cells or self._make_cells()
        if not self._cells:
            with torch.inference_mode(False):
                self._cells = self._make_cells()
        return self._cells

    def _make_cells(self) -> list[Cells]:
        groups: dict[int, list[int]] = {}
        for index, block in enumerate(self.blocks):
            groups.setdefault(len(block), []).append(index)
        return [
            Cells([self.blocks[i] for i in group], [self.offsets[i] for i in group], self._knots)
            for group in groups.values()
        ]

    def grids(self, coefficients: Tensor) -> list[Tensor]:
        """Each block's part of `coefficients`, shaped as its grid."""
        parts = coefficients.split(list(self.sizes), -1)
        return [part.reshape(part.shape[:-1] + shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def contains(self, other: "Layout") -> bool:
        """Whether every function on `other` is one on this layout."""
        if not set(other.active_dims) <= set(self.active_dims):
            return False
        joined = all(len({self.block_of(dim) for dim in block}) <= 1 for block in other.blocks)
        return joined and all(torch.isin(knots, self.knots[dim]).all() for dim, knots in other.knots.items())

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, Layout)
            and self.blocks == other.blocks
            and all(torch.equal(knots, other.knots[dim].to(knots)) for dim, knots in self.knots.items())
        )

    def __hash__(self) -> int:
        return hash((self.blocks, self.shapes))


def join_groups(groups: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """The finest partition in which each of `groups` stays together."""
    parts: list[set[int]] = []
    for group in map(set, groups):
        touched = [part for part in parts if part & group]
        parts = [part for part in parts if not part & group] + [group.union(*touched)]
    return sorted(tuple(sorted(part)) for part in parts if part)
