"""Exact operations on the functions that a layout spans."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.basis.subdivision import apply_gram, masses, resample


def transfer(old: Layout, coefficients: Tensor, new: Layout) -> Tensor:
    """Interpolate at the knots of `new`, whose blocks hold those of `old`; exact if its knots do too."""
    batch = coefficients.shape[:-1]
    grids = [coefficients.new_zeros(batch + shape) for shape in new.shapes]
    for block, grid in zip(old.blocks, old.grids(coefficients), strict=True):
        for axis, dim in enumerate(block):
            if old.knots[dim] is not new.knots[dim]:
                grid = resample(old.knots[dim], grid, len(batch) + axis, new.knots[dim])
        home = new.block_of(block[0]) if block else 0
        shape = [len(new.knots[dim]) if dim in block else 1 for dim in new.blocks[home]]
        grids[home] = grids[home] + grid.reshape([*batch, *shape])
    return torch.cat([grid.reshape(*batch, -1) for grid in grids], -1)


def union(first: Layout, second: Layout) -> tuple[list[tuple[int, ...]], dict[int, Tensor]]:
    """The blocks and knots of the smallest layout that contains both."""
    knots = {**first.knots, **second.knots}
    for dim in first.knots.keys() & second.knots.keys():
        knots[dim] = torch.cat([first.knots[dim], second.knots[dim]]).unique()
    return join_groups([*first.blocks, *second.blocks]), knots


def mean_square(layout: Layout, coefficients: Tensor) -> Tensor:
    """The mean of f² over the box, at a cost linear in the knots.

    Blocks share no input, so it is the sum of their variances plus the square of the total mean.
    """
    batch = coefficients.shape[:-1]
    mean = variance = coefficients.new_zeros(batch)
    for block, grid in zip(layout.blocks, layout.grids(coefficients), strict=True):
        level = grid
        for dim in reversed(block):
            level = level @ masses(layout.knots[dim])
        centred = weighted = grid - level.reshape(batch + (1,) * len(block))
        for axis, dim in enumerate(block):
            weighted = apply_gram(layout.knots[dim], weighted, len(batch) + axis)
        mean, variance = mean + level, variance + (centred * weighted).reshape(*batch, -1).sum(-1)
    return variance.clamp_min(0) + mean.square()


def grid_points(layout: Layout, block: tuple[int, ...], anchor: Tensor) -> Tensor:
    """The knots of a block as points, with the other inputs at `anchor`."""
    axes = torch.meshgrid(*(layout.knots[dim] for dim in block), indexing="ij") if block else ()
    points = anchor.repeat(axes[0].numel() if block else 1, 1)
    for dim, axis in zip(block, axes, strict=True):
        points[:, dim] = axis.reshape(-1)
    return points


def project(layout: Layout, function: Callable[[Tensor], Tensor], anchor: Tensor) -> Tensor:
    """Interpolate `function` on each block through `anchor`; exact for a sum over the blocks."""
    first, *others = (function(grid_points(layout, block, anchor)).reshape(-1) for block in layout.blocks)
    if not others:
        return first
    level = function(anchor[None]).reshape(())
    return torch.cat([first, *(values - level for values in others)])


def constant(layout: Layout, level: Tensor) -> Tensor:
    """The coefficients of a constant function."""
    return torch.nn.functional.pad(level.expand(layout.sizes[0]), (0, layout.size - layout.sizes[0]))
