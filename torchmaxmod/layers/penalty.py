"""The GP prior as a penalty on a layer's functions."""

import copy
import functools
from collections.abc import Callable
from typing import Self

import gpytorch
import torch
from torch import Tensor, nn

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.kronecker import apply_blocks, apply_kronecker, fuse
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.modules import device_only
from torchmaxmod.gp.prior import Factor, build_prior

# Each knot also varies by itself, with this variance. A smooth kernel alone gives most directions a curvature that no
# gradient step can follow. It changes the MAP by at most half its root, in units of the kernel's sd.
NUGGET = 1e-4


class PriorKernel(nn.Module):
    """A copy of a kernel, and the box that it sees as the unit cube. It has buffers alone, so nothing can train it."""

    domain: Tensor

    def __init__(self, kernel: gpytorch.kernels.Kernel, domain: Tensor) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel).to(device=domain.device, dtype=torch.float64)
        self.register_buffer("domain", domain)
        for module in self.kernel.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach())
            for name, value in list(module.named_buffers(recurse=False)):
                if value.ndim == 0:  # Flags and whole numbers would not survive an average of buffers.
                    setattr(module, name, value.double())

    def factors(self, layout: Layout) -> list[list[Factor]]:
        return build_prior(layout, self.domain, self.kernel, None).factors

    def of_slopes(self, layout: Layout, places: list[Tensor]) -> Tensor:
        """For a sum of curves, the map from each one's slopes between its `places` to standard normal values."""
        cells = max(map(len, places)) - 1
        whiteners = self.domain.new_zeros(len(places), cells, cells)
        parts = zip(whiteners, layout.axes.values(), places, self.factors(layout), strict=True)
        for own, axis, corners, [(_, matrix)] in parts:
            rows, count = axis.polygon[1].diff(dim=0) / corners.diff()[:, None], len(corners) - 1
            covariance = rows @ (matrix + NUGGET * torch.eye(count + 1).to(matrix)) @ rows.mT
            own[:count, :count] = torch.linalg.inv(torch.linalg.cholesky(covariance)).mT
        return whiteners


class Whitening(nn.Module):
    """Maps control points, or else coefficients, to values that are standard normal under the prior, in float64."""

    weights: Tensor
    one: Tensor

    def __init__(self, prior: PriorKernel, layout: Layout, has_control: bool) -> None:
        super().__init__()
        self.counts, variances = list[int](), list[Tensor]()
        for block, factors in enumerate(prior.factors(layout)):
            pairs = [torch.linalg.eigh(matrix) for _, matrix in factors]
            variances.append(functools.reduce(torch.kron, (values.clamp_min(0) for values, _ in pairs)))
            axes = layout.axes if has_control else {dim: Axis(knots) for dim, knots in layout.knots.items()}
            from_control = [[axes[dim].polygon[2].mT for dim in dims] for dims, _ in factors]
            maps = fuse(
                [apply_kronecker(own, vectors.mT) for own, (_, vectors) in zip(from_control, pairs, strict=True)]
            )
            self.counts.append(len(maps))
            for place, matrix in enumerate(maps):
                self.register_buffer(f"factor_{block}_{place}", matrix.contiguous())
        weights = (torch.cat(variances) + NUGGET).rsqrt()
        self.register_buffer("weights", torch.nn.functional.pad(weights, (0, layout.size - len(weights)), value=1.0))
        self.register_buffer("one", functions.constant(layout, weights.new_ones(())).clone())

    def forward(self, control: Tensor, level: Tensor, scale: Tensor) -> Tensor:
        blocks = [[getattr(self, f"factor_{b}_{i}") for i in range(count)] for b, count in enumerate(self.counts)]
        return apply_blocks(blocks, (control.double() - level * self.one) / scale) * self.weights

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)
