"""The Gaussian prior of the coefficients, kept in Kronecker factors."""

from dataclasses import dataclass
from functools import cached_property

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.kronecker import apply_blocks, fuse
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import size_limits
from torchmaxmod.common.linalg import steady_root
from torchmaxmod.errors import InputError
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.modules import AnovaKernel, is_product

Factor = tuple[tuple[int, ...], Tensor]  # some inputs, and the covariance on their grid


@dataclass(frozen=True)
class Prior:
    """`α ~ N(mean, K)`, where `K` is block-diagonal and each block a Kronecker product.

    Attributes:
        layout: The knots.
        factors: For each block, its factors.
        level: A number for a constant mean, or else the mean's coefficients.
        gridless_sd: That of each coefficient of the blocks without a grid, which are independent.
    """

    layout: Layout
    factors: list[list[Factor]]
    level: Tensor
    gridless_sd: float = 1.0

    @cached_property
    def mean(self) -> Tensor:
        return self.level if self.level.ndim else functions.constant(self.layout, self.level)

    @cached_property
    def factor_roots(self) -> list[list[Tensor]]:
        """The Cholesky factor of each of `factors`."""
        return [[steady_root(matrix) for _, matrix in block] for block in self.factors]

    @cached_property
    def roots(self) -> list[list[Tensor]]:
        """The factors of `L`, where `K = LLᵀ`, with small ones multiplied out."""
        roots: list[list[Tensor]] = []
        for block in map(fuse, self.factor_roots):
            if roots and len(block) == len(roots[-1]) == 1 and len(block[0]) + len(roots[-1][0]) <= 128:
                roots[-1] = [torch.block_diag(roots[-1][0], block[0])]  # one product for many small blocks
            else:
                roots.append(block)
        return roots

    @property
    def without_levels(self) -> "Prior":
        layout = self.layout.without_levels
        return Prior(
            layout, self.factors, self.level[: layout.size] if self.level.ndim else self.level, self.gridless_sd
        )

    def colour(self, white: Tensor) -> Tensor:
        """`Lz` along the last axis."""
        return apply_blocks(self.roots, white, self.gridless_sd)

    def colour_rows(self, rows: Tensor) -> Tensor:
        """`rows @ L`."""
        return apply_blocks([[root.mT for root in block] for block in self.roots], rows, self.gridless_sd)


def build_prior(
    layout: Layout, domain: Tensor, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean | None
) -> Prior:
    """Evaluate a kernel and a mean at the knots, scaled to the unit cube; unused inputs sit mid-range."""
    low, span = domain[0], domain[1] - domain[0]
    unit = Layout(layout.blocks, {dim: Axis((knots - low[dim]) / span[dim]) for dim, knots in layout.knots.items()})
    centre = torch.full_like(low, 0.5)
    if mean is None or type(mean) is gpytorch.means.ZeroMean:
        level = low.new_zeros(())
    elif type(mean) is gpytorch.means.ConstantMean:
        level = mean.constant.reshape(())
    else:
        level = layout.padded(functions.project(unit, mean, centre))
    if not isinstance(kernel, AnovaKernel):
        return Prior(layout, [_block_factors(kernel, unit, block, centre) for block in unit.blocks], level)
    return anova_prior(layout, kernel.value(domain), level)


def anova_prior(layout: Layout, kernel: Anova, level: Tensor) -> Prior:
    """The prior under the default kernel."""
    if not layout.axes:
        return Prior(layout, [[((), level.new_ones(1, 1))]], level)
    return factored_prior(layout, kernel.factors(layout), level)


def factored_prior(layout: Layout, factors: list[list[Tensor]], level: Tensor) -> Prior:
    """From a Kronecker factor for each input of each block."""
    pairs = zip(layout.blocks, factors, strict=True)
    return Prior(layout, [[((dim,), matrix) for dim, matrix in zip(*pair, strict=True)] for pair in pairs], level)


def independent_prior(layout: Layout, variance: Tensor) -> Prior:
    """Coefficients that are independent, with mean zero and that `variance`."""
    factors: list[list[Factor]] = []
    for block, shape in zip(layout.blocks, layout.shapes, strict=True):
        diagonals = [variance.pow(1 / len(block)).expand(knots) for knots in shape]
        factors.append([((dim,), diagonal.diag()) for dim, diagonal in zip(block, diagonals, strict=True)])
    factors = factors if layout.axes else [[((), variance.reshape(1, 1))]]
    return Prior(layout, factors, 0 * variance, float(variance.sqrt()) if layout.gridless else 1.0)


def check_modules(kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean | None, centre: Tensor) -> None:
    """Refuse a kernel or mean that does not give one covariance and one mean for these inputs."""
    for name, module, kind, shape in (
        ("covar_module", kernel, gpytorch.kernels.Kernel, (2, 2)),
        ("mean_module", mean, gpytorch.means.Mean, (2,)),
    ):
        if module is None or isinstance(module, AnovaKernel):
            continue
        if not isinstance(module, kind):
            raise InputError(f"{name} must be a GPyTorch {kind.__name__}, not {type(module).__name__}.")
        remedy = f"It sees all {len(centre)} inputs, active or not, and must have no batch shape."
        try:
            found = module(centre.expand(2, -1)).to_dense().shape
        except (RuntimeError, IndexError) as error:
            raise InputError(f"{name} failed on the inputs: {error} {remedy}") from error
        if found != shape:
            raise InputError(f"{name} gave shape {tuple(found)} for two points. {remedy}")


def _block_factors(
    kernel: gpytorch.kernels.Kernel, unit: Layout, block: tuple[int, ...], centre: Tensor
) -> list[Factor]:
    def steadied(matrix: Tensor) -> Tensor:
        return matrix + torch.diag(1e-10 * matrix.diagonal().mean().expand(len(matrix)))

    if len(block) > 1 and is_product(kernel):
        # Along a line through the centre a product kernel is one factor, times the others' variances.
        counts = [len(unit.knots[dim]) for dim in block]
        lines = centre.repeat(len(block), max(counts) + 1, 1)  # one call for all, padded with the centre
        for axis, dim in enumerate(block):
            lines[axis, : counts[axis], dim] = unit.knots[dim]
        stack = kernel(lines).to_dense()
        return [
            ((dim,), steadied(stack[axis, :count, :count]) / (stack[0, -1, -1] if axis else 1))
            for axis, (dim, count) in enumerate(zip(block, counts, strict=True))
        ]
    size_limits.check(
        Layout([block], unit.axes).size,
        size_limits.DENSE_SIDE,
        "The number of knots in a grid whose kernel is no product over the inputs",
        "Use RBFKernel, ProductMaternKernel or the default kernel, or fewer knots.",
    )
    return [(block, steadied(kernel(functions.grid_points(unit, block, centre)).to_dense()))]
