"""A fitted function as a small module, with no solver behind it."""

import math

import torch
from torch import Tensor, nn

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.cells import Cells
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.layout import Layout
from torchmaxmod.errors import InputError
from torchmaxmod.families.links import Link
from torchmaxmod.problem.columns import Columns


class Frozen(nn.Module):
    """Interpolates fixed coefficients. It has no data-dependent branch, so `torch.export` and ONNX take it.

    Args:
        layout: The knots.
        coefficients: `size`, or `outputs x size`, on the scale of `link`.
        limits: Bounds that the coefficients meet up to rounding.
        extrapolate: Continue the outer cells, instead of staying flat past the knots.
        link: The map from the outputs to that scale.
        columns: The encoder, if the model has categories or gaps.
    """

    coefficients: Tensor

    def __init__(
        self,
        layout: Layout,
        coefficients: Tensor,
        limits: tuple[float, float],
        extrapolate: bool = False,
        link: Link = Link(),  # noqa: B008 - it is frozen
        columns: Columns | None = None,
    ) -> None:
        super().__init__()
        self.lookup, self.extrapolate, self.link = (
            layout.grids_only.lookup().copied(torch.float64, portable=True),
            extrapolate,
            link,
        )
        self.columns, self.gridless = columns, nn.ModuleList(map(_portable, layout.gridless))
        self.limits = [limit if math.isfinite(limit) and not extrapolate else None for limit in limits]
        self.register_buffer("coefficients", coefficients.detach().double().clone())

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        if not isinstance(X, Tensor):
            raise InputError(f"A frozen model takes a tensor, not a {type(X).__name__}.")
        X = X if self.columns is None else self.columns.settled(X, "X")
        table = self.coefficients.reshape(-1, self.coefficients.shape[-1]).mT
        points, blocks = X.reshape(-1, X.shape[-1]).to(table.dtype), list(getattr(self, "gridless", ()))
        sizes = [block.size for block in blocks]
        grids, *others = table.split([table.shape[0] - sum(sizes), *sizes])
        values = evaluation.gathered(grids, self.lookup(points, self.extrapolate))
        for block, own in zip(blocks, others, strict=True):
            values = values + block.exported(own.double(), points.double(), self.extrapolate).to(values)
        values = self.link.inverse(values)
        values = values.clamp(*self.limits) if self.limits != [None, None] else values
        values = values.reshape(X.shape[:-1] + self.coefficients.shape[:-1])
        return values.to(X.dtype) if X.is_floating_point() else values


def _portable(block: Gridless) -> Gridless:
    """A copy of its own, with operations that ONNX has."""
    copied = block.remade()
    for part in copied.modules():
        if isinstance(part, Cells):
            part.portable = True
    return copied
