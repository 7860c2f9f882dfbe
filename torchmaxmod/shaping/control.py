"""The control points along a fibre of any function on a layout, before they get a shape."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.cells import Lookup, outer
from torchmaxmod.basis.layout import Layout


class Tables(nn.Module):
    """A tensor for each of some keys, which moves with the module."""

    def __init__(self, tables: Mapping[Any, Tensor]) -> None:
        super().__init__()
        self.names = {key: f"table_{place}" for place, key in enumerate(tables)}
        for key, table in tables.items():
            self.register_buffer(self.names[key], table)

    def __getitem__(self, key: Any) -> Tensor:
        return getattr(self, self.names[key])


class Control(nn.Module):
    """Interpolates each block of `layout` on the grid of `fibre`. That is exact where the two have the same axes."""

    def __init__(self, layout: Layout, fibre: Layout) -> None:
        super().__init__()
        self.blocks, self.shapes, self.dims, self.shape = (
            layout.blocks,
            layout.shapes,
            fibre.active_dims,
            fibre.shapes[0],
        )
        self.sizes = [*layout.sizes, *(block.size for block in layout.gridless)]
        self.gridless: Any = nn.ModuleList(layout.gridless)
        self.free = Lookup.splines({dim: axis for dim, axis in layout.axes.items() if dim not in fibre.axes})
        # From the values at the knots of each block's axis, or of the grids' under None, to the fibre's control points.
        owners = [(None, layout.axes), *((place, block.axes) for place, block in enumerate(layout.gridless))]
        self.maps = Tables(
            {
                (owner, dim): axis.polygon[1] @ axes[dim].features(axis.knots)
                for owner, axes in owners
                for dim, axis in fibre.axes.items()
                if dim in axes
            }
        )

    def mixed(self, table: Tensor) -> Tensor:
        """A `size x S` table as `forward` takes it."""
        parts = table.split(self.sizes)
        pairs = zip(self.gridless, parts[len(self.blocks) :], strict=True)
        others = [block.mixed(own) if block.has_fibres else own for block, own in pairs]
        return torch.cat([*parts[: len(self.blocks)], *others])

    def forward(self, table: Tensor, X: Tensor, extrapolate: bool = False, moved: Tensor | None = None) -> Tensor:
        """For a `mixed` table and `n x D` points, `n x S x knots`. Blocks without a grid may see them `moved`."""
        parts, count = table.split(self.sizes), table.shape[1]
        sums: dict[
            tuple[int, ...], Tensor
        ] = {}  # Blocks with the same inputs of the fibre are added while still small.

        def add(dims: tuple[int, ...], values: Tensor) -> None:
            sums[dims] = values + sums[dims] if dims in sums else values

        weights = self.free.by_input(X, extrapolate)
        for block, shape, part in zip(self.blocks, self.shapes, parts, strict=False):
            own, others = (tuple(dim for dim in block if (dim in self.dims) == side) for side in (True, False))
            grid = part.reshape(*shape, count).permute(*map(block.index, others), len(block), *map(block.index, own))
            for axis, dim in enumerate(own, len(others) + 1):
                grid = (grid.movedim(axis, -1) @ self.maps[None, dim].mT).movedim(-1, axis)
            grid = grid.reshape(math.prod(grid.shape[: len(others)]), -1)
            add(own, (outer([weights[dim] for dim in others]) @ grid if others else grid).unflatten(1, (count, -1)))
        points, goes_on = X if moved is None else moved, extrapolate or moved is not None
        for place, (block, part) in enumerate(zip(self.gridless, parts[len(self.blocks) :], strict=True)):
            if block.has_fibres:
                maps = {dim: self.maps[place, dim] for dim in self.dims if dim in block.dims}
                add(tuple(maps), block.on_fibres(part, points, maps, goes_on))
            else:
                add((), block.exported(part, points, goes_on)[..., None])
        total = torch.zeros_like(X[:, :1]).view(-1, 1, *[1] * len(self.dims))
        for dims, values in sorted(sums.items(), key=lambda item: len(item[0])):
            total = total + values.unflatten(
                2, [k if dim in dims else 1 for dim, k in zip(self.dims, self.shape, strict=True)]
            )
        return total.flatten(2)
