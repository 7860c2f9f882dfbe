"""Products with the feature matrix Φ, through the corners of each point's cell."""

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout

CHUNK_ENTRIES = 1 << 20  # temporaries of this size stay in cache


def count_corners(layout: Layout) -> int:
    """The number of basis functions that are non-zero at a point."""
    return sum(2 ** len(block) for block in layout.blocks)


def corners(layout: Layout, X: Tensor, extrapolate: bool = False) -> tuple[Tensor, Tensor]:
    """The indices and values of the non-zero features, each `... x corners`."""
    if not layout.active_dims:
        return torch.zeros_like(X[..., :1], dtype=torch.long), torch.ones_like(X[..., :1])
    found = [cells.locate(X.reshape(-1, X.shape[-1]), extrapolate) for cells in layout.cells()]
    index, weight = found[0] if len(found) == 1 else (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    shape = (*X.shape[:-1], index.shape[1])
    return index.reshape(shape), weight.reshape(shape)


def features(layout: Layout, X: Tensor) -> Tensor:
    """The dense Φ, `... x size`."""
    index, weight = corners(layout, X)
    return weight.new_zeros(*X.shape[:-1], layout.size).scatter(-1, index, weight)


def combine(table: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    """Weighted sums of rows of an `m x S` table: `n x corners -> n x S`."""
    if table.shape[1] <= 4:
        rows = table.index_select(0, index.reshape(-1)).view(*index.shape, table.shape[1])
        return (rows * weight[..., None]).sum(1)
    if len(table) <= 16 * index.shape[1]:
        return weight.new_zeros(len(index), len(table)).scatter(-1, index, weight) @ table
    return torch.nn.functional.embedding_bag(index, table, per_sample_weights=weight, mode="sum")


def evaluate(layout: Layout, coefficients: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
    """Φα in chunks of points: `(S x size, ... x D) -> S x ...`."""
    table = coefficients.reshape(-1, layout.size).mT.contiguous()
    chunks = X.reshape(-1, X.shape[-1]).split(max(1, CHUNK_ENTRIES // count_corners(layout)))
    values = [combine(table, *corners(layout, chunk, extrapolate)) for chunk in chunks]
    whole = values[0] if len(values) == 1 else torch.cat(values)
    return whole.mT.reshape(coefficients.shape[:-1] + X.shape[:-1])


def spread(size: int, index: Tensor, weight: Tensor, values: Tensor) -> Tensor:
    """The transpose of `combine`: `n x S -> size x S`."""
    total = values.new_zeros(size, values.shape[1])
    step = max(1, CHUNK_ENTRIES // (index.shape[1] * values.shape[1]))
    for where, share, part in zip(index.split(step), weight.split(step), values.split(step), strict=True):
        total.index_add_(0, where.reshape(-1), (share[..., None] * part[:, None]).flatten(0, 1))
    return total
