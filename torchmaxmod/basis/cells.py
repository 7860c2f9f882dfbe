"""The features of points, for all inputs at once: a few operations, however many blocks there are.

The tables are modules with buffers, so a frozen model can hold, move and export them.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchmaxmod.basis import spline
from torchmaxmod.basis.axis import Axis
from torchmaxmod.common.numerics import SHORT_AXIS

Features = tuple[Tensor | None, Tensor]  # `n x corners` indices and values; without indices, the values are all of Φ
FAR = 1e30  # stands for infinity in a buffer, which an average of models would turn into NaN


class Cells(nn.Module):
    """Finds the cell of a point along some inputs."""

    dims: Tensor
    left: Tensor
    width: Tensor
    inner: Tensor
    portable = False

    def __init__(self, dims: Sequence[int], axes: Mapping[int, Axis]) -> None:
        super().__init__()
        knots = [axes[dim].knots for dim in dims]
        left = pad_sequence([t[:-1] for t in knots], batch_first=True, padding_value=FAR)
        width = pad_sequence([t.diff() for t in knots], batch_first=True, padding_value=1.0)
        self.keep(dims=torch.tensor(dims, device=left.device), left=left, width=width, inner=left[:, 1:].contiguous())

    def keep(self, **tables: Tensor) -> None:
        for name, table in tables.items():
            self.register_buffer(name, table)

    def locate(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's cell, its position there, and the cell's width: `n x D -> inputs x n`, three times."""
        x = X.mT.index_select(0, self.dims)
        if self.portable or torch.compiler.is_exporting():  # ONNX has no binary search, so unroll one
            # The zeros depend on x, since the exporter gives a broken graph where it can fold the first step.
            cell, last = (x > math.inf).long(), self.left.shape[1] - 1
            for power in reversed(range(last.bit_length())):
                further = (cell + 2**power).clamp_max(last)
                cell = torch.where(self.left.gather(1, further) <= x, further, cell)
        else:
            cell = torch.searchsorted(self.inner, x.detach().contiguous(), right=True)
        width = self.width.gather(1, cell)
        return cell, (x - self.left.gather(1, cell)) / width, width


class Corners(Cells):
    """The non-zero hats of blocks that have the same number of inputs."""

    strides: Tensor
    corners: Tensor

    def __init__(self, blocks: Sequence[tuple[int, ...]], offsets: Sequence[int], axes: Mapping[int, Axis]) -> None:
        super().__init__([dim for block in blocks for dim in block], axes)
        self.count, self.arity, device = len(blocks), len(blocks[0]), self.left.device
        strides = [
            [math.prod(len(axes[d]) for d in block[axis + 1 :]) for axis in range(self.arity)] for block in blocks
        ]
        corners = [[offset] for offset in offsets]
        for block_corners, block_strides in zip(corners, strides, strict=True):
            for stride in block_strides:
                block_corners += [corner + stride for corner in block_corners]
        self.keep(strides=torch.tensor(strides, device=device), corners=torch.tensor(corners, device=device))

    def forward(self, X: Tensor, extrapolate: bool) -> tuple[Tensor, Tensor]:
        cell, position, _ = self.locate(X)
        position = position if extrapolate else position.clamp(0, 1)
        sides = torch.stack([1 - position, position], 1).unflatten(0, (self.count, self.arity)).unbind(1)
        weight = sides[0]
        for side in sides[1:]:  # the points run along the last axis, where products vectorise
            weight = (side[:, :, None] * weight[:, None]).flatten(1, 2)
        first = (cell.unflatten(0, (self.count, self.arity)) * self.strides[..., None]).sum(1)
        return (first.mT[..., None] + self.corners).flatten(1), weight.flatten(0, 1).mT.contiguous()


class Splines(Cells):
    """The weights of all knots of some inputs, of which any may be cubic."""

    bends: Tensor

    def __init__(self, dims: Sequence[int], axes: Mapping[int, Axis]) -> None:
        super().__init__(dims, axes)
        self.counts = {dim: len(axes[dim]) for dim in dims}
        self.curved, self.most = any(axes[dim].curved for dim in dims), max(self.counts.values())
        if self.curved:
            bends = self.left.new_zeros(len(dims), self.most, self.most)
            for index, (dim, count) in enumerate(self.counts.items()):
                if axes[dim].curved:
                    bends[index, :count, :count] = axes[dim].second_derivatives
            self.keep(bends=bends)

    def forward(self, X: Tensor, extrapolate: bool) -> dict[int, Tensor]:
        cell, position, width = self.locate(X)
        position = position if extrapolate else position.clamp(0, 1)
        ends, blank = torch.stack([cell, cell + 1], -1), position.new_zeros(*cell.shape, self.most)
        weights = blank.scatter(-1, ends, sides := torch.stack([1 - position, position], -1))
        if self.curved:
            cubic = spline.cubic_weights(sides, extrapolate) * (width * width).unsqueeze(-1)
            weights = weights.add(torch.bmm(blank.scatter(-1, ends, cubic), self.bends), alpha=1 / 6)
        return {dim: part[:, :count] for (dim, count), part in zip(self.counts.items(), weights.unbind(), strict=True)}


class Lookup(nn.Module):
    """The features of a layout: sparse for hats, and dense once any input is cubic, whose splines reach every knot."""

    def __init__(self, blocks: Sequence[tuple[int, ...]], parts: Sequence[nn.Module], dense: bool) -> None:
        super().__init__()
        self.blocks, self.parts, self.dense = blocks, nn.ModuleList(parts), dense

    @classmethod
    def of(
        cls,
        blocks: Sequence[tuple[int, ...]],
        offsets: Sequence[int],
        axes: Mapping[int, Axis],
        gridless: Sequence[nn.Module] = (),
    ) -> "Lookup":
        if gridless or any(axis.curved for axis in axes.values()):
            return cls(blocks, [*cls.splines(axes).parts, *gridless], True)
        by_arity: dict[int, list[int]] = {}
        for index, block in enumerate(blocks if axes else ()):
            by_arity.setdefault(len(block), []).append(index)
        parts = [Corners([blocks[i] for i in same], [offsets[i] for i in same], axes) for same in by_arity.values()]
        return cls(blocks, parts, False)

    @classmethod
    def splines(cls, axes: Mapping[int, Axis]) -> "Lookup":
        """One that serves `by_input` alone."""
        short = [dim for dim, axis in axes.items() if len(axis) <= SHORT_AXIS]
        groups = [short, *([dim] for dim, axis in axes.items() if len(axis) > SHORT_AXIS)]
        return cls((), [Splines(dims, axes) for dims in groups if dims], True)

    def forward(self, X: Tensor, extrapolate: bool = False) -> Features:
        """The features of `n x D` points."""
        if not len(self.parts):
            return None, torch.ones_like(X[:, :1])
        if self.dense:
            weights = self.by_input(X, extrapolate)
            grids = [outer([weights[dim] for dim in block] or [torch.ones_like(X[:, :1])]) for block in self.blocks]
            grids += [block(X, extrapolate).to(X.dtype) for block in self.parts if not isinstance(block, Splines)]
            return None, grids[0] if len(grids) == 1 else torch.cat(grids, 1)
        found = [part(X, extrapolate) for part in self.parts]
        return (
            found[0] if len(found) == 1 else (torch.cat([f[0] for f in found], 1), torch.cat([f[1] for f in found], 1))
        )

    def copied(self, dtype: torch.dtype, portable: bool = False) -> "Lookup":
        """In another float type; if `portable`, with operations that ONNX has."""
        with torch.inference_mode(False):
            copied = copy.deepcopy(self).to(dtype)
        for part in copied.modules():
            if isinstance(part, Cells):
                part.portable = portable
        return copied

    def by_input(self, X: Tensor, extrapolate: bool) -> dict[int, Tensor]:
        """For a dense layout, the `n x k` weights along each input."""
        splines = [part for part in self.parts if isinstance(part, Splines)]
        return {dim: weights for part in splines for dim, weights in part(X, extrapolate).items()}


def outer(weights: Sequence[Tensor]) -> Tensor:
    """The row-wise Kronecker product of `n x k` matrices."""
    if len(weights) == 1:
        return weights[0]
    half = len(weights) // 2  # by halves, so that only the last product is large
    return (outer(weights[:half])[:, :, None] * outer(weights[half:])[:, None, :]).flatten(1)
