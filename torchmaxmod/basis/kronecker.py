"""Products with Kronecker matrices that are never formed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def apply_along(matrix: Tensor, values: Tensor, before: int, after: int) -> Tensor:
    """Apply `I_before ⊗ matrix ⊗ I_after` to the last axis of `values`."""
    rows, columns = matrix.shape
    if after == 1:
        product = values.reshape(-1, columns) @ matrix.mT
    elif after >= 32:
        product = matrix @ values.reshape(-1, columns, after)
    else:  # one large product beats very many tiny ones, transposes included
        product = (values.reshape(-1, columns, after).mT.reshape(-1, columns) @ matrix.mT).view(-1, after, rows).mT
    return product.reshape(*values.shape[:-1], before * rows * after)


def apply_kronecker(factors: Sequence[Tensor], values: Tensor) -> Tensor:
    """Apply the Kronecker product of square `factors` to the last axis of `values`."""
    sizes = [len(factor) for factor in factors]
    for axis, factor in enumerate(factors):
        values = apply_along(factor, values, math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :]))
    return values


def apply_blocks(blocks: Sequence[Sequence[Tensor]], values: Tensor, rest: float = 1.0) -> Tensor:
    """Apply a block-diagonal matrix, each block a Kronecker product, to the last axis of `values`.

    Any values past the blocks are multiplied by `rest`.
    """
    sizes = [math.prod(len(factor) for factor in factors) for factors in blocks]
    if sizes == [values.shape[-1]]:
        return apply_kronecker(blocks[0], values)
    *parts, past = values.split([*sizes, values.shape[-1] - sum(sizes)], -1)
    products = [apply_kronecker(factors, part) for factors, part in zip(blocks, parts, strict=True)]
    return torch.cat([*products, rest * past] if past.shape[-1] else products, -1)


def fuse(factors: Sequence[Tensor], side: int = 64) -> list[Tensor]:
    """Multiply out neighbouring factors up to `side` rows: fewer passes over memory."""
    fused = [factors[0]]
    for factor in factors[1:]:
        if len(fused[-1]) * len(factor) <= side:
            fused[-1] = torch.kron(fused[-1].contiguous(), factor.contiguous())
        else:
            fused.append(factor)
    return fused
