"""Finding the cell of a point in all inputs at once: a few operations, however many blocks there are."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


class Cells:
    """Lookup tables for the blocks of a layout that have the same number of inputs."""

    def __init__(self, blocks: Sequence[tuple[int, ...]], offsets: Sequence[int], knots: Mapping[int, Tensor]) -> None:
        dims = [dim for block in blocks for dim in block]
        self.count, self.arity, device = len(blocks), len(blocks[0]), knots[dims[0]].device
        self.left = pad_sequence([knots[dim][:-1] for dim in dims], batch_first=True, padding_value=math.inf)
        self.width = pad_sequence([knots[dim].diff() for dim in dims], batch_first=True, padding_value=1.0)
        self.inner = self.left[:, 1:].contiguous()
        strides = [
            [math.prod(len(knots[d]) for d in block[axis + 1 :]) for axis in range(self.arity)] for block in blocks
        ]
        corners = [[offset] for offset in offsets]
        for block_corners, block_strides in zip(corners, strides, strict=True):
            for stride in block_strides:
                block_corners += [corner + stride for corner in block_corners]
        self.dims, self.strides, self.corners = (
            torch.tensor(table, device=device) for table in (dims, strides, corners)
        )

    def locate(self, X: Tensor, extrapolate: bool) -> tuple[Tensor, Tensor]:
        """The indices and values of the non-zero features: `n x D -> n x corners`, twice."""
        x = X.mT.index_select(0, self.dims)
        cell = torch.searchsorted(self.inner, x.detach().contiguous(), right=True)
        position = (x - self.left.gather(1, cell)) / self.width.gather(1, cell)
        position = position if extrapolate else position.clamp(0, 1)
        sides = torch.stack([1 - position, position], 1).unflatten(0, (self.count, self.arity)).unbind(1)
        weight = sides[0]
        for side in sides[1:]:  # the points run along the last axis, where products vectorise
            weight = (side[:, :, None] * weight[:, None]).flatten(1, 2)
        first = (cell.unflatten(0, (self.count, self.arity)) * self.strides[..., None]).sum(1)
        return (first.mT[..., None] + self.corners).flatten(1), weight.flatten(0, 1).mT.contiguous()
