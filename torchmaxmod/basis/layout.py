"""Which inputs share a grid, and where each grid lies in the coefficient vector."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import Lookup
from torchmaxmod.basis.curves import CurveBlock
from torchmaxmod.basis.gridless import Gridless, LevelBlock
from torchmaxmod.basis.kronecker import apply_along

Block = tuple[int, ...]


class Layout:
    """Blocks and their inputs' axes, unchecked and of any size: the likelihood never forms a whole grid.

    Two blocks share at most one input, which has the same axis in both. The coefficients of any `gridless` blocks come
    after those of all grids, and each of their inputs is in a grid too. But a block of `levels` holds its category
    alone, and comes last.
    """

    def __init__(
        self, blocks: Iterable[Iterable[int]], axes: Mapping[int, Axis], gridless: Iterable[Gridless] = ()
    ) -> None:
        grids = sorted(filter(None, {tuple(sorted(block)) for block in blocks}))
        self.blocks: tuple[Block, ...] = tuple(grids) or ((),)
        self.axes = {dim: axes[dim] for dim in sorted(set(itertools.chain(*grids)))}
        self.smooth = tuple(dim for dim, axis in self.axes.items() if axis.smooth)
        self.curved = any(axis.curved for axis in self.axes.values())
        self.homes: dict[int, list[int]] = {dim: [] for dim in self.axes}  # the blocks of each input
        for index, block in enumerate(grids):
            for dim in block:
                self.homes[dim].append(index)
        self.shapes = tuple(tuple(len(axes[dim]) for dim in block) for block in self.blocks)
        self.sizes = tuple(math.prod(shape) for shape in self.shapes)
        self.offsets = (0, *itertools.accumulate(self.sizes[:-1]))
        self.gridless = tuple(gridless)
        self.levels = next((block for block in self.gridless if isinstance(block, LevelBlock)), None)
        self.curves = next((block for block in self.gridless if isinstance(block, CurveBlock)), None)
        self.active_dims = tuple(self.all_axes)
        self.size = sum(self.sizes) + sum(block.size for block in self.gridless)
        self._knots = {dim: axis.knots for dim, axis in self.axes.items()}
        self._lookup: Lookup | None = None

    @classmethod
    def on(cls, blocks: Iterable[Iterable[int]], axes: Mapping[int, Axis], gridless: Iterable[Gridless] = ()) -> Self:
        """One of this class on axes that are already checked."""
        made = cls.__new__(cls)
        Layout.__init__(made, blocks, axes, gridless)
        made.check_size()
        return made

    def check_size(self) -> None:
        """A layout may be of any size."""

    def with_axes(self, axes: Mapping[int, Axis]) -> Self:
        """With other `axes` for some inputs."""
        return self.on(self.blocks, {**self.axes, **axes}, self.gridless)

    def restricted(self, dims: Collection[int]) -> "Layout":
        """The grids with only those inputs. What is left of a block goes, if that is one input that another has."""
        parts = [(tuple(dim for dim in block if dim in dims), len(block)) for block in self.blocks]
        joined = {dim for part, _ in parts if len(part) > 1 for dim in part}
        return Layout([part for part, size in parts if not (len(part) == 1 < size and part[0] in joined)], self.axes)

    def with_gridless(self, gridless: Iterable[Gridless]) -> Self:
        """With the same grids, and those blocks beside them."""
        return self.on(self.blocks, self.axes, gridless)

    def rescaled(self, factor: float) -> Self:
        """For a function that is `factor` times as large. Only gridless blocks, which hold their prior, change."""
        if not self.gridless or math.isclose(factor, 1):
            return self
        return self.with_gridless(block.remade(factor=factor) for block in self.gridless)

    @property
    def grids_only(self) -> Self:
        return self._without_gridless if self.gridless else self

    @cached_property
    def _without_gridless(self) -> Self:
        return self.with_gridless(())

    @property
    def without_levels(self) -> Self:
        return self if self.levels is None else self._without_levels

    @cached_property
    def _without_levels(self) -> Self:
        return self.with_gridless(self.gridless[:-1])

    def with_levels(self, levels: LevelBlock | None) -> Self:
        """With that block of levels in place of its own."""
        return self.without_levels if levels is None else self.with_gridless([*self.without_levels.gridless, levels])

    @property
    def all_axes(self) -> dict[int, Axis]:
        """Those of the grids, and of the `levels`."""
        return self.axes if self.levels is None else dict(sorted((self.levels.axes | self.axes).items()))

    def split(self, coefficients: Tensor) -> tuple[Tensor, list[tuple[Gridless, Tensor]]]:
        """The coefficients of `grids_only`, and each gridless block with its own."""
        if not self.gridless:
            return coefficients, []
        grids, *parts = coefficients.split([sum(self.sizes), *(block.size for block in self.gridless)], -1)
        return grids, list(zip(self.gridless, parts, strict=True))

    def padded(self, coefficients: Tensor) -> Tensor:
        """The coefficients of a function on `grids_only`, as those on this layout."""
        return torch.nn.functional.pad(coefficients, (0, self.size - coefficients.shape[-1]))

    @property
    def knots(self) -> Mapping[int, Tensor]:
        return MappingProxyType(self._knots)

    def block_of(self, dim: int) -> int:
        """The index of the first block that holds an active input."""
        return self.homes[dim][0]

    def block_with(self, dims: Iterable[int]) -> int | None:
        """The index of the first block that holds all of `dims`, if there is one."""
        homes = [set(self.homes.get(dim, ())) for dim in dims]
        return min(set.intersection(*homes), default=None) if homes else 0

    def place(self, block: int, dim: int) -> tuple[int, int, int]:
        """Where a block starts, and how many knots its inputs before and after `dim` make."""
        shape, axis = self.shapes[block], self.blocks[block].index(dim)
        return self.offsets[block], math.prod(shape[:axis]), math.prod(shape[axis + 1 :])

    def lookup(self) -> Lookup:
        """Tables for evaluation, made on first use."""
        if self._lookup is None:
            if torch.compiler.is_compiling():  # a traced tensor must not be kept
                return Lookup.of(self.blocks, self.offsets, self.axes, self.gridless)
            with torch.inference_mode(False):
                self._lookup = Lookup.of(self.blocks, self.offsets, self.axes, self.gridless)
        return self._lookup

    def grids(self, coefficients: Tensor) -> list[Tensor]:
        """Each block's part of `coefficients`, shaped as its grid."""
        parts = self.split(coefficients)[0].split(list(self.sizes), -1)
        return [part.reshape(part.shape[:-1] + shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def along_axes(self, matrices: Mapping[int, Tensor], coefficients: Tensor) -> Tensor:
        """Apply a square matrix along each of some inputs, in every block."""
        if not matrices:
            return coefficients
        parts = list(coefficients.split([*self.sizes, *(block.size for block in self.gridless)], -1))
        for dim, matrix in matrices.items():
            for block in self.homes[dim]:
                parts[block] = apply_along(matrix, parts[block], *self.place(block, dim)[1:])
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def contains(self, other: "Layout") -> bool:
        """Whether every function on `other` is one on this layout."""
        return (
            all(self.block_with(block) is not None for block in other.blocks)
            and all(_refines(self.axes[dim], axis) for dim, axis in other.axes.items())
            and all(any(map(block.is_same, self.gridless)) for block in other.gridless)
        )

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, Layout)
            and (self.blocks, self.smooth, len(self.gridless)) == (other.blocks, other.smooth, len(other.gridless))
            and all(map(Gridless.is_same, self.gridless, other.gridless))
            and all(torch.equal(knots, other.knots[dim].to(knots)) for dim, knots in self.knots.items())
        )

    def __hash__(self) -> int:
        return hash((self.blocks, self.shapes))


def _refines(fine: Axis, coarse: Axis) -> bool:
    if not torch.isin(coarse.knots, fine.knots).all():
        return False
    if not (fine.curved or coarse.curved):
        return True
    return (
        (fine.curved or len(coarse) == 2)
        and (coarse.curved or len(coarse) == 2)
        and torch.equal(fine.knots[[0, -1]], coarse.knots[[0, -1]])
    )


def join_groups(groups: Iterable[Iterable[int]], shared: int = 0) -> list[Block]:
    """The finest blocks that keep each of `groups` together, of which no two share more than `shared` inputs."""
    parts: list[set[int]] = []
    for group in filter(None, map(set, groups)):
        if any(group <= part for part in parts):
            continue
        while touched := [p for p in parts if len(p & group) > min(shared, len(p) - 1, len(group) - 1)]:
            parts, group = [part for part in parts if part not in touched], group.union(*touched)
        parts.append(group)
    return sorted(tuple(sorted(part)) for part in parts)


def spanning_forest(layout: Layout) -> list[tuple[int, int, int]]:
    """Links `(block, parent, shared input)` that join overlapping blocks without a cycle, parents first."""
    links: list[tuple[int, int, int]] = []
    seen: set[int] = set()
    for root in sorted(range(len(layout.blocks)), key=lambda block: -layout.sizes[block]):
        queue = [] if root in seen else [root]
        seen.add(root)
        for parent in queue:
            for dim in layout.blocks[parent]:
                children = [block for block in layout.homes[dim] if block not in seen]
                links += [(child, parent, dim) for child in children]
                seen.update(children)
                queue += children
    return links


def has_cycle(layout: Layout) -> bool:
    """Whether overlapping blocks lead round in a circle."""
    return len(spanning_forest(layout)) < sum(len(homes) - 1 for homes in layout.homes.values())
