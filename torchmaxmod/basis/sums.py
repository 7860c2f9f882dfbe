"""`ΦᵀWΦ` and `ΦᵀWy` over many rows, piece by piece.

Within one piece of an input only four B-splines, or two hats, are not zero. So rows that are sorted by their pieces
along a few inputs make small dense products, where the whole of Φ would make a large one.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.linalg import symmetric_product
from torchmaxmod.common.numerics import CHUNK_ENTRIES

# Costs, in steps of a matrix product.
MEMORY_COST = 120  # of writing one entry: a feature of a row, or one of a group's product into the whole
CALL_COST = 2e6  # of working on one input or one block of a group at all


def best_sorting(layout: Layout, count: int) -> tuple[list[int], float]:
    """The inputs to sort `count` rows by, picked one by one while that saves work; and the work that is left."""

    def cost(dims: Sequence[int]) -> float:
        widths = {dim: _reach(axis) if dim in dims else len(axis) for dim, axis in layout.axes.items()}
        width = sum(math.prod(widths[dim] for dim in block) for block in layout.blocks)
        groups = math.prod(len(layout.axes[dim]) - widths[dim] + 1 for dim in dims)
        each = MEMORY_COST * width**2 + CALL_COST * (len(widths) + len(layout.blocks))
        return count * width * (width + MEMORY_COST) + groups * each

    chosen, least = list[int](), cost(())
    longest = sorted(layout.axes, key=lambda dim: -sum(layout.sizes[home] for home in layout.homes[dim]))[:12]
    while longest and (best := min((cost([*chosen, dim]), dim) for dim in longest))[0] < least:
        least, chosen = best[0], [*chosen, best[1]]
        longest.remove(best[1])
    return chosen, least


def sorted_sums(layout: Layout, dims: Sequence[int], X: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The two sums, with the rows grouped by their pieces along `dims`. No gradients flow."""
    pieces, code = {dim: _Pieces(layout.axes[dim]) for dim in dims}, torch.zeros_like(y, dtype=torch.long)
    for dim, own in pieces.items():
        code.mul_(len(own)).add_(torch.bucketize(X[:, dim].contiguous(), own.breaks[1:-1], right=True))
    counts, order = code.bincount().tolist(), code.argsort(stable=True)
    gram, moment = y.new_zeros(layout.size, layout.size), y.new_zeros(layout.size)
    numbers = layout.grids(torch.arange(layout.size, device=y.device))
    for group, rows in enumerate(order.split(counts)):
        if not len(rows):
            continue
        at = {}
        for dim in reversed(dims):
            group, at[dim] = divmod(group, len(pieces[dim]))
        spans = {dim: slice(piece, piece + pieces[dim].reach) for dim, piece in at.items()}
        blocks = zip(layout.blocks, numbers, strict=True)
        index = torch.cat(
            [grid[tuple(spans.get(dim, slice(None)) for dim in block)].flatten() for block, grid in blocks]
        )
        own_gram = gram.new_zeros(len(index), len(index))
        for part in rows.split(max(512, CHUNK_ENTRIES // len(index))):
            points = X.index_select(0, part).mT.contiguous()  # they run along the last axis, where products vectorise
            values = {
                dim: pieces[dim].at(points[dim], at[dim]) if dim in at else axis.features(points[dim]).mT.contiguous()
                for dim, axis in layout.axes.items()
            }
            features = torch.cat([functools.reduce(_outer, map(values.__getitem__, block)) for block in layout.blocks])
            weighted = features * weights[part]
            own_gram += symmetric_product(weighted, features.mT)
            moment.index_add_(0, index, weighted @ y[part])
        gram.view(-1).index_add_(0, (index[:, None] * layout.size + index).view(-1), own_gram.view(-1))
    back = {dim: layout.axes[dim].polygon[1].mT for dim in dims if layout.axes[dim].curved}
    return layout.along_axes(back, layout.along_axes(back, gram).mT.contiguous()), layout.along_axes(back, moment)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first[:, None] * second).flatten(0, 1)


def _reach(axis: Axis) -> int:
    return min(len(axis), 4 if axis.curved else 2)


class _Pieces:
    """The functions of an axis's control points that are not zero on each piece, as polynomials."""

    def __init__(self, axis: Axis) -> None:
        self.breaks, self.reach = axis.breaks, _reach(axis)
        nodes = (torch.arange(self.reach, device=self.breaks.device).to(self.breaks) + 0.5) / self.reach
        values = axis.features(self.breaks[:-1, None].lerp(self.breaks[1:, None], nodes))
        values = values @ axis.polygon[2] if axis.curved else values
        own = torch.stack([part[:, piece : piece + self.reach] for piece, part in enumerate(values)])
        self.polynomials, self.ends = torch.linalg.solve(torch.linalg.vander(nodes), own), self.breaks.tolist()

    def __len__(self) -> int:
        return len(self.ends) - 1

    def at(self, x: Tensor, piece: int) -> Tensor:
        low, high = self.ends[piece : piece + 2]
        t, polynomial = ((x - low) / (high - low)).clamp(0, 1), self.polynomials[piece, :, :, None]
        values = polynomial[-1]
        for coefficients in polynomial[:-1].flip(0):
            values = torch.addcmul(coefficients, values, t)
        return values
