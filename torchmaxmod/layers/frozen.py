"""A fitted function as a small module, with no solver behind it."""

import math

import torch
from torch import Tensor, nn

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.layout import Layout


class Frozen(nn.Module):
    """Interpolates fixed coefficients. It has no data-dependent branch, so `torch.export` takes it.

    Args:
        layout: The knots.
        coefficients: `size`, or `outputs x size`, in the user's units.
        limits: Bounds that the coefficients meet up to rounding.
        extrapolate: Continue the outer cells, instead of staying flat past the knots.
    """

    coefficients: Tensor
    knots: Tensor

    def __init__(
        self, layout: Layout, coefficients: Tensor, limits: tuple[float, float], extrapolate: bool = False
    ) -> None:
        super().__init__()
        self.blocks, self.extrapolate = layout.blocks, extrapolate
        self.counts = {dim: len(knots) for dim, knots in layout.knots.items()}
        self.limits = (-math.inf, math.inf) if extrapolate else limits
        self.register_buffer("coefficients", coefficients.detach().clone())
        self.register_buffer("knots", torch.cat([coefficients.new_zeros(0), *layout.knots.values()]))

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        knots = dict(zip(self.counts, self.knots.split(list(self.counts.values())), strict=False))
        index, weight = evaluation.corners(Layout(self.blocks, knots), X.to(self.knots.dtype), self.extrapolate)
        values = (self.coefficients[..., index] * weight).sum(-1).clamp(*self.limits)
        values = values.movedim(0, -1) if self.coefficients.ndim > 1 else values
        return values.to(X.dtype) if X.is_floating_point() else values
