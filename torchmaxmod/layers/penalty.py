"""The GP prior as a penalty on a layer's coefficients."""

from collections.abc import Callable
from typing import Self

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod._modules import device_only
from torchmaxmod.basis import functions
from torchmaxmod.basis.kronecker import apply_blocks
from torchmaxmod.basis.layout import Layout
from torchmaxmod.posterior.prior import build_prior

RIDGE = 1e-6  # a smooth kernel alone would give some directions a curvature that no optimiser can follow


class PriorPenalty(nn.Module):
    """`(α - level)ᵀ K⁻¹ (α - level) / (2 scale²)` for a fixed kernel, in float64."""

    domain: Tensor
    level: Tensor
    scale: Tensor

    def __init__(self, kernel: gpytorch.kernels.Kernel, domain: Tensor) -> None:
        super().__init__()
        self.kernel = kernel.to(device=domain.device, dtype=torch.float64).requires_grad_(False)
        self.register_buffer("domain", domain)
        self.register_buffer("level", domain.new_zeros(()))
        self.register_buffer("scale", domain.new_ones(()))

    def forward(self, layout: Layout, coefficients: Tensor) -> Tensor:
        whiteners = []
        for block in build_prior(layout, self.domain, self.kernel, None).factors:
            pairs = [torch.linalg.eigh(matrix) for _, matrix in block]
            whiteners.append([(vectors / (values + RIDGE * values[-1]).sqrt()).mT for values, vectors in pairs])
        centred = (coefficients.double() - functions.constant(layout, self.level)) / self.scale
        return (apply_blocks(whiteners, centred).square().sum() / 2).to(coefficients.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)
