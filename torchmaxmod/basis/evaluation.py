"""Products with the feature matrix Φ."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchmaxmod.basis.cells import Features, Splines, outer
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES, SMALL_TENSOR

FEW_COLUMNS = 4  # up to this many functions, writing Φ out costs more than it saves


def count_corners(layout: Layout) -> int:
    """The number of basis functions that are non-zero at a point."""
    return layout.size if layout.curved or layout.gridless else sum(2 ** len(block) for block in layout.blocks)


def dense(found: Features, size: int) -> Tensor:
    """Φ written out, `n x size`."""
    index, weight = found
    return weight if index is None else weight.new_zeros(len(index), size).scatter(-1, index, weight)


def features(layout: Layout, X: Tensor, extrapolate: bool = False) -> Tensor:
    """The dense Φ, `... x size`."""
    found = layout.lookup()(X.reshape(-1, X.shape[-1]), extrapolate)
    return dense(found, layout.size).reshape(*X.shape[:-1], layout.size)


def combine(table: Tensor, found: Features) -> Tensor:
    """Φ times a `size x S` table."""
    index, weight = found
    # embedding_bag has no second derivative and no rule for vmap, so it only serves many draws without gradients.
    gather = table.shape[1] <= FEW_COLUMNS or (
        is_differentiated(weight) and len(table) > table.shape[1] * weight.shape[1]
    )
    if index is not None and gather:
        return gathered(table, found)
    if index is None or len(table) <= 16 * index.shape[1] or is_differentiated(weight) or is_differentiated(table):
        return dense(found, len(table)) @ table
    return torch.nn.functional.embedding_bag(index, table, per_sample_weights=weight, mode="sum")


def gathered(table: Tensor, found: Features) -> Tensor:
    """`combine`, by operations that every transform and exporter takes."""
    index, weight = found
    if index is None:
        return weight @ table
    return (table.index_select(0, index.reshape(-1)).view(*index.shape, table.shape[1]) * weight[..., None]).sum(1)


def evaluate(layout: Layout, coefficients: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
    """Φα in chunks of points: `(S x size, ... x D) -> S x ...`."""
    if layout.gridless:
        grids, others = layout.split(coefficients)
        values = evaluate(layout.grids_only, grids, X, extrapolate)
        return values + sum(_on(partial(block.values, extrapolate=extrapolate), own, X) for block, own in others)
    table, points, lookup = (
        coefficients.reshape(-1, layout.size).mT.contiguous(),
        X.reshape(-1, X.shape[-1]),
        layout.lookup(),
    )
    if lookup.dense and table.shape[1] == 1 and len(points) >= SMALL_TENSOR:
        chunks = points.split(max(SMALL_TENSOR, CHUNK_ENTRIES // (8 * sum(map(len, layout.axes.values())))))
        parts = [_contracted(layout, table[:, 0], lookup.by_input(chunk, extrapolate)) for chunk in chunks]
    else:
        step = max(1, CHUNK_ENTRIES // count_corners(layout))
        chunks = points.split(step) if len(points) > step else (points,)
        parts = [combine(table, lookup(chunk, extrapolate)) for chunk in chunks]
    whole = parts[0] if len(parts) == 1 else torch.cat(parts)
    return whole.mT.reshape(coefficients.shape[:-1] + X.shape[:-1])


def slopes(layout: Layout, coefficients: Tensor, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
    """The derivative of `evaluate` along one input; at a kink, that on its right."""
    if layout.gridless:
        grids, others = layout.split(coefficients)
        return slopes(layout.grids_only, grids, X, dim, extrapolate) + sum(
            _on(partial(block.slopes, dim=dim, extrapolate=extrapolate), own, X)
            for block, own in others
            if dim in block.axes
        )
    shape, points = coefficients.shape[:-1] + X.shape[:-1], X.reshape(-1, X.shape[-1])
    if dim not in layout.axes:
        return (0 * points[:, dim]).expand(coefficients.shape[:-1].numel(), -1).reshape(shape)
    axis, blocks = layout.axes[dim], [layout.blocks[home] for home in layout.homes[dim]]
    parts = coefficients.reshape(-1, layout.size).split(list(layout.sizes), 1)
    own = torch.cat([parts[home] for home in layout.homes[dim]], 1)
    splines, values = Splines(sorted({other for block in blocks for other in block}), layout.axes), []
    for chunk in points.split(max(1, CHUNK_ENTRIES // own.shape[1])):
        weights = splines(chunk, extrapolate) | {dim: axis.slopes(chunk[:, dim], extrapolate)}
        values.append(own @ torch.cat([outer([weights[other] for other in block]) for block in blocks], 1).mT)
    return torch.cat(values, 1).reshape(shape)


def _on(function: Callable[[Tensor, Tensor], Tensor], coefficients: Tensor, X: Tensor) -> Tensor:
    values = function(coefficients.reshape(-1, coefficients.shape[-1]).mT, X.reshape(-1, X.shape[-1]))
    return values.mT.reshape(coefficients.shape[:-1] + X.shape[:-1])


def _contracted(layout: Layout, coefficients: Tensor, weights: dict[int, Tensor]) -> Tensor:
    """One function at `n` points, as `n x 1`, with each grid taken as a matrix between two halves of its inputs."""
    total = coefficients.new_zeros(())
    for block, part in zip(layout.blocks, coefficients.split(list(layout.sizes)), strict=True):
        half = (len(block) + 1) // 2
        left = outer([weights[dim] for dim in block[:half]])
        values = left @ part.view(left.shape[1], -1)
        if block[half:]:
            values = (values * outer([weights[dim] for dim in block[half:]])).sum(1, keepdim=True)
        total = total + values
    return total


def spread(size: int, found: Features, values: Tensor) -> Tensor:
    """The transpose of `combine`: `n x S -> size x S`."""
    index, weight = found
    if index is None or (values.shape[1] > FEW_COLUMNS and size <= 32 * index.shape[1]):
        return (values.mT @ dense(found, size)).mT
    total = values.new_zeros(size, values.shape[1])
    step = max(1, CHUNK_ENTRIES // (index.shape[1] * values.shape[1]))
    for where, share, part in zip(index.split(step), weight.split(step), values.contiguous().split(step), strict=True):
        total.index_add_(0, where.reshape(-1), (share[..., None] * part[:, None]).flatten(0, 1))
    return total
