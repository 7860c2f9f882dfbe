"""A fitted function as a small module, with no solver behind it."""

import copy
import math

from torch import Tensor, nn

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

    def __init__(
        self, layout: Layout, coefficients: Tensor, limits: tuple[float, float], extrapolate: bool = False
    ) -> None:
        super().__init__()
        self.lookup, self.extrapolate = copy.deepcopy(layout.lookup()), extrapolate
        self.limits = (-math.inf, math.inf) if extrapolate else limits
        self.register_buffer("coefficients", coefficients.detach().clone())

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        table = self.coefficients.reshape(-1, self.coefficients.shape[-1]).mT
        index, weight = self.lookup(X.reshape(-1, X.shape[-1]).to(table.dtype), self.extrapolate)
        values = weight @ table if index is None else (table[index] * weight[..., None]).sum(1)
        values = values.clamp(*self.limits).reshape(X.shape[:-1] + self.coefficients.shape[:-1])
        return values.to(X.dtype) if X.is_floating_point() else values
