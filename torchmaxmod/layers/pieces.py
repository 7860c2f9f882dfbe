"""Cubic features as a polynomial for each cell. They need no matrix product, whose rounding could break a shape."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import Cells, outer
from torchmaxmod.basis.layout import Layout

ORDER = 4  # A cubic has so many coefficients, and so many B-splines reach each point.


class Pieces(Cells):
    """Some functions of each input that are cubic within each cell.

    Args:
        axes: The knots.
        functions: For an input and `cells x 4` places, the values there of `width` functions.
        width: Their number; fewer are padded with zeros.
    """

    table: Tensor

    def __init__(self, axes: Mapping[int, Axis], functions: Callable[[int, Tensor], Tensor], width: int) -> None:
        super().__init__(list(axes), axes)
        nodes = torch.linspace(0, 1, ORDER, dtype=self.left.dtype, device=self.left.device)
        table = self.left.new_zeros(*self.left.shape, ORDER, width)
        for own, (dim, axis) in zip(table, axes.items(), strict=True):
            values = functions(dim, axis.knots[:-1, None].lerp(axis.knots[1:, None], nodes))
            own[: len(values), :, : values.shape[-1]] = torch.linalg.solve(torch.vander(nodes, increasing=True), values)
        # Where a function is constant, it must be so exactly.
        self.keep(table=table.masked_fill(table.abs() < 1e-11, 0.0).flatten(2))

    def forward(self, X: Tensor, extrapolate: bool) -> tuple[Tensor, Tensor]:
        """For `n x D` points the cells, `inputs x n`, and the values, `inputs x n x width`."""
        cell, position, _ = self.locate(X)
        parts = self.table.gather(1, cell[..., None].expand(-1, -1, self.table.shape[2]))
        level, slope, square, cube = parts.unflatten(2, (ORDER, -1)).unbind(2)
        u = position.clamp(0, 1)[..., None]
        values = level + u * (slope + u * (square + u * cube))
        if extrapolate:
            values = values + (position[..., None] - u) * (slope + u * (2 * square + 3 * u * cube))
        return cell, values


class ControlCorners(torch.nn.Module):
    """The control points that reach a point and their weights, as `Lookup` gives the knots of hats."""

    firsts: Tensor
    offsets: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.widths = {dim: min(len(axis), ORDER if axis.curved else 2) for dim, axis in layout.axes.items()}
        self.layout_blocks, self.shapes = layout.blocks, layout.shapes
        firsts = {dim: _first_controls(axis, self.widths[dim]) for dim, axis in layout.axes.items()}

        def weights(dim: int, places: Tensor) -> Tensor:
            axis, reach = layout.axes[dim], torch.arange(self.widths[dim], device=places.device)
            columns = (firsts[dim][:, None, None] + reach).expand(-1, ORDER, -1)
            return (axis.features(places) @ axis.polygon[2]).gather(2, columns)

        self.pieces = Pieces(layout.axes, weights, ORDER)
        self.register_buffer("firsts", torch.nn.utils.rnn.pad_sequence(list(firsts.values()), batch_first=True))
        grids = layout.grids(torch.arange(layout.size, device=self.firsts.device))
        corners = [
            grid[tuple(slice(self.widths[dim]) for dim in block)].flatten()
            for block, grid in zip(layout.blocks, grids, strict=True)
        ]
        self.register_buffer("offsets", torch.cat(corners))
        self.counts = [len(own) for own in corners]

    def forward(self, X: Tensor, extrapolate: bool) -> tuple[Tensor, Tensor]:
        """Both are `n x corners`."""
        cell, values = self.pieces(X, extrapolate)
        firsts = dict(zip(self.widths, self.firsts.gather(1, cell).unbind(), strict=True))
        weights = {dim: own[:, :width] for (dim, width), own in zip(self.widths.items(), values.unbind(), strict=True)}
        index = []
        for block, shape, offsets in zip(self.layout_blocks, self.shapes, self.offsets.split(self.counts), strict=True):
            first = firsts[block[0]]
            for dim, count in zip(block[1:], shape[1:], strict=True):
                first = first * count + firsts[dim]
            index.append(first[:, None] + offsets)
        return torch.cat(index, 1), torch.cat([outer([weights[d] for d in block]) for block in self.layout_blocks], 1)


def _first_controls(axis: Axis, width: int) -> Tensor:
    """For each cell, the first control point that reaches it. A spline's two outer cells at each end are one piece."""
    cells = torch.arange(len(axis) - 1, device=axis.knots.device)
    return (cells - int(axis.curved)).clamp(0, len(axis) - width)
