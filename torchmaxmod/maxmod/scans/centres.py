"""The centres of a kernel block, chosen one by one where those so far leave the most variance (pivoted Cholesky)."""

import functools
from collections.abc import Mapping, Sequence

import scipy.linalg
import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import KernelBlock
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import NEGLIGIBLE, PROBES
from torchmaxmod.gp.data import Data


def kernel_block(
    axes: Mapping[int, Axis],
    matrices: Sequence[Tensor],
    data: Data,
    tolerance: float,
    most: int,
    spent: float = 0.0,
    between: int = 0,
) -> KernelBlock:
    """A block of at most so many features, which leaves no more variance than `tolerance` if that many can.

    The mean needs centres at the rows alone, and about two more for each observed slope. But clean rows pin a function
    in their span everywhere, so more centres go between the rows. Their features are zero at the rows, and are enlarged
    until they hold all the variance that the rows leave at a typical point. There are two for each centre at a row, or
    as many as `between` if that is more. `spent` is as in `Gridless`.
    """
    dims = list(axes)

    def kernel(first: Tensor, second: Tensor) -> Tensor:
        pairs = zip(axes.values(), matrices, first.mT, second.mT, strict=True)
        factors = (axis.features(x) @ matrix @ axis.features(z).mT for axis, matrix, x, z in pairs)
        return functools.reduce(torch.Tensor.mul_, factors)

    def variances(axis: Axis, matrix: Tensor, x: Tensor) -> Tensor:
        return ((weights := axis.features(x)) @ matrix * weights).sum(1)

    points = functions.spread_points(Layout([dims], axes), 3 * PROBES + 2 * (data.stacked.count - data.count))[:, dims]
    rows, probes = torch.cat([data.X[:, dims], points[3 * PROBES :]]), points[: 3 * PROBES]
    covariance = kernel(rows, rows)
    tolerance = max(tolerance, NEGLIGIBLE / 10 * float(covariance.diagonal().max()))
    chosen, root = _pivots(covariance, tolerance, most - min(most // 4, PROBES))
    wanted = min(most - len(chosen), PROBES, max(2 * len(chosen), between))
    offered, others = probes[: max(2 * wanted, PROBES)], probes[-PROBES:]  # The others show what centres then leave.
    seen, shown = (torch.linalg.solve_triangular(root, kernel(rows[chosen], X), upper=False) for X in (offered, others))
    added, root = _pivots(kernel(offered, offered) - seen.mT @ seen, tolerance, wanted)
    held = torch.linalg.solve_triangular(root, kernel(offered[added], others) - seen[:, added].mT @ shown, upper=False)
    left = functools.reduce(torch.mul, map(variances, axes.values(), matrices, others.mT)).sum() - shown.square().sum()
    factor = (left / held.square().sum().clamp_min(1e-300)).clamp(1, len(rows)).sqrt()
    factors = torch.cat([factor.new_ones(len(chosen)), factor.expand(len(added))])
    return KernelBlock(axes, [torch.cat([rows[chosen], probes[added]]), factors, *matrices], spent=spent)


def _pivots(covariance: Tensor, tolerance: float, most: int) -> tuple[Tensor, Tensor]:
    """The first pivots, and the Cholesky factor of the covariance among them. Torch has no pivoted factorisation."""
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance.cpu().numpy(), tol=tolerance, lower=True)
    rank = min(rank, most) if covariance.diagonal().max() > tolerance else 0
    chosen = torch.from_numpy(order[:rank] - 1).to(covariance.device, torch.long)
    return chosen, torch.from_numpy(root[:rank, :rank]).to(covariance).tril()
