"""Exact operations on the functions that a layout spans."""

import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.axis import Axis, quadrature
from torchmaxmod.basis.layout import Block, Layout, join_groups
from torchmaxmod.common.numerics import PROBES


def transfer(old: Layout, coefficients: Tensor, new: Layout) -> Tensor:
    """Interpolate at the knots of `new`, whose blocks hold those of `old`; exact if it contains `old`."""
    batch = coefficients.shape[:-1]
    grids = [coefficients.new_zeros(batch + shape) for shape in new.shapes]
    for block, grid in zip(old.blocks, old.grids(coefficients), strict=True):
        for axis, dim in enumerate(block):
            if old.knots[dim] is not new.knots[dim]:
                grid = old.axes[dim].resample(grid, len(batch) + axis, new.knots[dim])
        home = new.blocks.index(block) if block in new.blocks else new.block_with(block) or 0
        shape = [len(new.knots[dim]) if dim in block else 1 for dim in new.blocks[home]]
        grids[home] = grids[home] + grid.reshape([*batch, *shape])
    parts, known = [grid.reshape(*batch, -1) for grid in grids], old.split(coefficients)[1]
    for added in new.gridless:
        parts.append(
            next((own for had, own in known if had.is_same(added)), coefficients.new_zeros(*batch, added.size))
        )
    return torch.cat(parts, -1)


def union(first: Layout, second: Layout) -> Layout:
    """The smallest layout with the blocks and knots of both."""
    axes = {**first.axes, **second.axes}
    for dim in first.axes.keys() & second.axes.keys():
        knots = torch.cat([first.knots[dim], second.knots[dim]]).unique()
        axes[dim] = Axis(knots, first.axes[dim].curved or second.axes[dim].curved)
    return Layout(join_groups([*first.blocks, *second.blocks], 1), axes)


def averaged(block: Block, grid: Tensor, masses: Mapping[int, Tensor], kept: Block = ()) -> Tensor:
    """A block's grid, averaged with `masses` over all its inputs but the `kept` ones."""
    later = 0
    for dim in reversed(block):
        if dim in kept:
            later += 1
        else:
            grid = grid.movedim(-1 - later, -1) @ masses[dim]
    return grid


def main_effect(layout: Layout, coefficients: Tensor, dim: int, masses: Mapping[int, Tensor]) -> Tensor:
    """The mean of the grids over the other inputs, each on its own, at the knots of `dim`: `... x k`."""
    total = coefficients.new_zeros(*coefficients.shape[:-1], len(layout.axes[dim]))
    for block, grid in zip(layout.blocks, layout.grids(coefficients), strict=True):
        part = averaged(block, grid, masses, (dim,))
        total = total + (part if dim in block else part[..., None])
    return total


def effect_at(layout: Layout, coefficients: Tensor, dim: int, line: Tensor, X: Tensor) -> Tensor:
    """The mean of the function at each value in `line` of one input, with each other input as it varies in `X`."""
    masses = {other: axis.features(X[:, other]).mean(0) for other, axis in layout.axes.items()}
    if dim in layout.axes:
        effect = layout.axes[dim].resample(main_effect(layout, coefficients, dim, masses), -1, line)
    else:
        grids = zip(layout.blocks, layout.grids(coefficients), strict=True)
        effect = torch.stack([averaged(block, grid, masses) for block, grid in grids]).sum(0)[..., None]
    for block, own in layout.split(coefficients)[1]:
        effect = effect + block.effect(own, X, dim, line)
    return effect


def spread_points(layout: Layout, count: int) -> Tensor:
    """Scrambled Sobol points in the box of the knots, with 0 for any inactive input up to the last active one."""
    ends = torch.stack([axis.knots[[0, -1]] for axis in layout.all_axes.values()], 1)
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(ends.shape[1], True, 0).draw(count, dtype=ends.dtype).to(ends)
    X = ends.new_zeros(count, layout.active_dims[-1] + 1)
    X[:, list(layout.active_dims)] = ends[0].lerp(ends[1], unit)
    return X


def grid_square(layout: Layout, block: Block, grid: Tensor) -> Tensor:
    """The mean square over the box of the function that a grid on the inputs of `block` holds."""
    weighted = grid
    for axis, dim in enumerate(block):
        weighted = layout.axes[dim].apply_gram(weighted, axis - len(block))
    return (grid * weighted).reshape(*grid.shape[: grid.ndim - len(block)], -1).sum(-1)


def moments(layout: Layout, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of f over the box, at a cost linear in the knots.

    Two blocks share at most one input, so they covary through its main effect alone. That is moved into one block.
    With a gridless block they are estimated at some points, since its closed form would lose all digits.
    """
    if layout.gridless:
        values = evaluation.evaluate(layout, coefficients, spread_points(layout, 2 * PROBES))
        return values.mean(-1), values.var(-1, correction=0)
    masses = {dim: axis.masses for dim, axis in layout.axes.items()}
    grids, mean = layout.grids(coefficients), coefficients.new_zeros(coefficients.shape[:-1])
    for dim, (first, *others) in layout.homes.items():
        for other in others:
            effect = averaged(layout.blocks[other], grids[other], masses, (dim,))
            grids[other] = grids[other] - _along(effect, layout.blocks[other], dim)
            grids[first] = grids[first] + _along(effect, layout.blocks[first], dim)
    variance = torch.zeros_like(mean)
    for block, grid in zip(layout.blocks, grids, strict=True):
        level = averaged(block, grid, masses)
        mean = mean + level
        variance = variance + grid_square(layout, block, grid - level.reshape(level.shape + (1,) * len(block)))
    return mean, variance.clamp_min(0)


def _along(values: Tensor, block: Block, dim: int) -> Tensor:
    """Values at the knots of `dim`, shaped to broadcast over the grid of `block`."""
    return values.reshape(*values.shape[:-1], *(values.shape[-1] if other == dim else 1 for other in block))


def mean_square(layout: Layout, coefficients: Tensor) -> Tensor:
    """The mean of f² over the box."""
    mean, variance = moments(layout, coefficients)
    return variance + mean.square()


def mean_product(first: Layout, of_first: Tensor, second: Layout, of_second: Tensor, box: Layout) -> Tensor:
    """The mean of the product of two functions over `box`, their union, which need not contain them."""
    rules = {dim: quadrature(knots) for dim, knots in box.knots.items()}
    values = [{dim: axis.features(rules[dim][0]) for dim, axis in side.axes.items()} for side in (first, second)]
    masses = [{dim: rules[dim][1] @ features for dim, features in side.items()} for side in values]
    total = of_first.new_zeros(())
    sides = (zip(side.blocks, side.grids(part), strict=True) for side, part in ((first, of_first), (second, of_second)))
    for (block, grid), (other, other_grid) in itertools.product(*sides):
        both = tuple(dim for dim in block if dim in other)
        grid = averaged(block, grid, masses[0], both)
        for axis, dim in enumerate(both, -len(both)):
            grid = (grid.movedim(axis, -1) @ (values[0][dim].mT * rules[dim][1] @ values[1][dim])).movedim(-1, axis)
        product = grid * averaged(other, other_grid, masses[1], both)
        total = total + (product.flatten(-len(both)).sum(-1) if both else product)
    return total


def grid_points(layout: Layout, block: Block, anchor: Tensor) -> Tensor:
    """The knots of a block as points, with the other inputs at `anchor`."""
    axes = torch.meshgrid(*(layout.knots[dim] for dim in block), indexing="ij") if block else ()
    points = anchor.repeat(axes[0].numel() if block else 1, 1)
    for dim, axis in zip(block, axes, strict=True):
        points[:, dim] = axis.reshape(-1)
    return points


def project(layout: Layout, function: Callable[[Tensor], Tensor], anchor: Tensor) -> Tensor:
    """Interpolate `function` on each block through `anchor`; exact for a sum over the grids."""

    def on(block: Block) -> Tensor:
        return function(grid_points(layout, block, anchor)).reshape([len(layout.axes[dim]) for dim in block])

    grids = [on(block) for block in layout.blocks]
    if len(grids) > 1:  # what several blocks hold must count once
        level = on(())
        grids[1:] = [grid - level for grid in grids[1:]]
        for dim, (_, *others) in layout.homes.items():
            for other in others:
                grids[other] = grids[other] - _along(on((dim,)) - level, layout.blocks[other], dim)
    return layout.padded(torch.cat([grid.reshape(-1) for grid in grids]))


def constant(layout: Layout, level: Tensor) -> Tensor:
    """The coefficients of a constant function."""
    return layout.padded(level.expand(layout.sizes[0]))
