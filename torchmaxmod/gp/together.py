"""Leaving out a block of rows at once: a group, a run, or a stretch of time.

Take the block's rows in coordinates in which their noise is standard normal. With H the function's covariance there,
their residuals r become `(I - H)⁻¹r` when they are left out, and that covariance becomes `H (I - H)⁻¹`.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.common import size_limits
from torchmaxmod.common.labels import first_rows
from torchmaxmod.common.numerics import CHUNK_ENTRIES, NEGLIGIBLE
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import FunctionSpace, Gaussian
from torchmaxmod.gp.shared import Blocks


def without_blocks(
    gaussian: Gaussian, fixed: Tensor | None, merged: Data, residuals: Tensor, blocks: Blocks, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """The residuals of distinct rows when their blocks are left out, and the function's variances there.

    Args:
        gaussian: The posterior without constraints.
        fixed: Orthonormal rows in white coordinates, along which the constraints hold the MAP.
        merged: The rows.
        residuals: Those of the MAP.
        blocks: Those of the rows.
        wanted: The labels of the blocks to work out. The other rows keep their own residuals.
    """
    residuals, variances, roots_at = residuals.clone(), torch.zeros_like(residuals), _roots(gaussian, fixed, merged)
    sds = (gaussian.noise / merged.weights).sqrt()
    for rows in _batches(blocks.labels, wanted, min(gaussian.width, size_limits.DENSE_SIDE)):
        own, power = sds[rows, None], _noise_power(blocks, rows, merged.weights)
        roots, errors = power(roots_at(rows) / own, -1 / 2), power(residuals[rows, None] / own, -1 / 2)
        directions, sizes, _ = torch.linalg.svd(roots, full_matrices=False)
        odds = (sizes.square() / (1 - sizes.square()).clamp_min(NEGLIGIBLE))[..., None]
        at_rows = own * power(directions, 1 / 2)
        residuals[rows] += (at_rows @ (odds * (directions.mT @ errors)))[..., 0]
        variances[rows] = (at_rows.square() @ odds)[..., 0]
    return residuals, variances


def decorrelated(errors: Tensor, blocks: Blocks) -> Tensor:
    """Equally precise errors of the first rows, with what a block has in common shrunk so that it counts once."""
    labels, found = blocks.labels[: len(errors)], errors.clone()
    for rows in _batches(labels, labels.unique(), 1 if blocks.factors is None else blocks.factors.shape[1]):
        found[rows] = _noise_power(blocks, rows, torch.ones_like(errors))(errors[rows, None], -1 / 2)[..., 0]
    return found


def _noise_power(blocks: Blocks, rows: Tensor, weights: Tensor) -> Callable[[Tensor, float], Tensor]:
    """Multiplies by a power of the covariance of a batch's errors, each over the sd of its own noise."""
    if blocks.factors is None:
        return lambda columns, power: columns
    common, sizes, _ = torch.linalg.svd(blocks.factors[rows] * weights[rows, None].sqrt(), full_matrices=False)
    return lambda columns, power: (
        columns + common * ((1 + sizes[:, None].square()) ** power - 1) @ (common.mT @ columns)
    )


def _batches(labels: Tensor, wanted: Tensor, width: int) -> Iterator[Tensor]:
    """The numbers of the rows of some blocks, as `blocks x rows` for each size."""
    order, counts = labels.argsort(stable=True), labels.bincount()
    starts = (counts.cumsum(0) - counts)[wanted]
    for size in counts[wanted].unique().tolist():
        rows = order[starts[counts[wanted] == size, None] + torch.arange(size, device=labels.device)]
        yield from rows.split(max(1, CHUNK_ENTRIES // (size * width)))


def _roots(gaussian: Gaussian, fixed: Tensor | None, merged: Data) -> Callable[[Tensor], Tensor]:
    """From a batch of rows to a root of the function's covariance among those of each block."""
    layout = gaussian.prior.layout

    def by_knots(rows: Tensor) -> Tensor:
        roots = gaussian.whiten_rows(evaluation.features(layout, merged.X[rows.flatten()]))
        return (roots if fixed is None else roots - roots @ fixed.mT @ fixed).unflatten(0, rows.shape)

    if not isinstance(gaussian, FunctionSpace) or merged.count != gaussian.data.values_only.merged.count:
        return by_knots
    firsts = first_rows(gaussian.data.labels)
    covariance = gaussian.covariance_at_rows()[firsts][:, firsts]
    if fixed is not None:
        held = evaluation.evaluate(layout, gaussian.root(fixed), merged.X)
        covariance = covariance - held.mT @ held

    def by_rows(rows: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(covariance[rows[..., None], rows[:, None]])
        return vectors * values.clamp_min(0).sqrt()[:, None]

    return by_rows
