"""A fitted function as a small module, with no solver behind it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.cells import Cells
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.landmarks import Periods, wrapped
from torchmaxmod.errors import InputError
from torchmaxmod.families.links import Link
from torchmaxmod.inference.tails import Tails
from torchmaxmod.layers.frozen_tails import FrozenTails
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
        periods: Those of the inputs that wrap round.
        tails: Those of the function, if it has one output and goes on past the knots by its trend.
        stand_ins: For each input, the value for a gap that the encoder leaves.
    """

    coefficients: Tensor
    stand_ins: Tensor | None

    def __init__(
        self,
        layout: Layout,
        coefficients: Tensor,
        limits: tuple[float, float],
        extrapolate: bool = False,
        link: Link = Link(),  # noqa: B008 - it is frozen
        columns: Columns | None = None,
        periods: Periods | None = None,
        tails: Tails | None = None,
        stand_ins: Tensor | None = None,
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
        self.register_buffer("stand_ins", None if stand_ins is None else stand_ins.clone())
        self.periods, self.tails = periods or {}, FrozenTails(tails) if tails is not None and tails.dims else None
        self.boxes = [{dim: axis.knots[[0, -1]].tolist() for dim, axis in b.axes.items()} for b in layout.gridless]

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        if not isinstance(X, Tensor):
            raise InputError(f"A frozen model takes a tensor, not a {type(X).__name__}.")
        X = X if self.columns is None else self.columns.settled(X, "X", self.stand_ins is not None)
        table = self.coefficients.reshape(-1, self.coefficients.shape[-1]).mT
        points = wrapped(X.reshape(-1, X.shape[-1]).to(table.dtype), self.periods)
        points = points if self.stand_ins is None else points.where(~points.isnan(), self.stand_ins)
        values = self._latent(table, points)
        values = self.link.inverse(values)
        values = values.clamp(*self.limits) if self.limits != [None, None] else values
        values = values.reshape(X.shape[:-1] + self.coefficients.shape[:-1])
        return values.to(X.dtype) if X.is_floating_point() else values

    def _latent(self, table: Tensor, points: Tensor) -> Tensor:
        """The values on the link's scale, `n x outputs`."""
        blocks: list[Any] = list(self.gridless)
        sizes, tails = [block.size for block in blocks], self.tails
        grids, *others = table.split([table.shape[0] - sum(sizes), *sizes])
        features = self.lookup(points, self.extrapolate)
        values = evaluation.gathered(grids, features)
        if tails is None:
            for block, own in zip(blocks, others, strict=True):
                values = values + block.exported(own.double(), points.double(), self.extrapolate).to(values)
            return values
        distances = tails.distances(points)
        for block, own, box in zip(blocks, others, self.boxes, strict=True):
            nearest = torch.stack(
                [x.clamp(*box[dim]) if dim in box else x for dim, x in enumerate(points.unbind(1))], 1
            )
            values = values + block.exported(own.double(), (nearest + tails.drift(distances)).double(), True).to(values)
        local = evaluation.gathered(tails.local, features) if tails.has_local else None
        extended = (values + tails(distances, local)[:, None]).clamp(*tails.limits)
        return extended.where(distances.sum(0)[:, None] > 0, values)


def _portable(block: Gridless) -> Gridless:
    """A copy of its own, with operations that ONNX has."""
    copied = block.remade()
    for part in copied.modules():
        if isinstance(part, Cells):
            part.portable = True
    return copied
