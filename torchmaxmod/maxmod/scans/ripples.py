"""The test for ripples that are only a few rows long: are the residuals of the closest rows nearly equal?

A grid's cells cannot tell how close two rows lie, and in a quick ripple only the closest rows agree. So here each row
is paired with the next along an input. If their residuals `a` and `b` are normal with a correlation `ρ`, the direction
of `(a, b)` is `√(1 - ρ²) / (1 - 2ρab / (a² + b²))` times as likely as under noise of any size (Tyler, 1987).

Skewed noise can set this test off, so it only proposes repairs to the judge, and never leads to a warning.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import monotone_sign
from torchmaxmod.gp.data import Data
from torchmaxmod.kernels.parts import FAR
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.scans.neighbours import Structure

MOST_ROWS = 1_200  # Among more rows there are no ripples that the grids would miss.


def find_ripples(
    inputs: Sequence[Input], constraints: Constraints, data: Data, placement: Placement, residuals: Tensor
) -> list[Structure]:
    """The ripples along each input that may have any."""
    if (data := data.values_only).count > MOST_ROWS:
        return []
    dims = [dim for dim, column in enumerate(inputs) if not (column.discrete or monotone_sign(constraints, dim))]
    scaled, found = data.weights.sqrt() * residuals, []
    for dim in dims:
        values, ranks, skewed, _ = placement.coordinates(torch.tensor([dim], device=data.X.device), data.X.mT[[dim]])
        log_ratio, cells, share = likeliest_ripples(ranks.where(skewed, values)[0], scaled)
        if log_ratio > math.log(len(dims) / settings.SUSPICION):
            variance = share * float(scaled.square().sum() / data.total_weight)
            found.append(Structure((dim,), cells, math.sqrt(2 * log_ratio), variance))
    return found


def likeliest_ripples(places: Tensor, residuals: Tensor) -> tuple[float, int, float]:
    """The log likelihood ratio of the likeliest ripples, the cells that resolve them, and their share of the variance.

    The rows lie at `places` from 0 to 1. The ratio includes the prior of that scale and share, so normal noise seldom
    makes it exceed 1.
    """
    places, order = places.sort(stable=True)
    gaps, first, second = places.diff(), residuals[order[:-1]], residuals[order[1:]]
    agreement = 2 * first * second / (first.square() + second.square() + 1e-300)
    gaps, agreement = gaps[gaps > 0], agreement[gaps > 0]  # Rows that tie may be copies, which always agree.
    cells = 2 ** torch.arange(1, len(places).bit_length() + 2, device=places.device).to(places)
    shares = 1 - 1 / cells[::2]  # The noise that is left falls by quarters.
    # Over short distances, an RBF kernel with this argument has the correlation of a sinusoid that the cells resolve.
    phases = 2 * math.pi * gaps * cells[:, None] / settings.CELLS_FOR_A_CYCLE
    correlations = shares[:, None, None] * (phases.square() / -2).clamp_min(-FAR).exp()
    ratios = (1 - correlations.square()).sqrt() / (1 - correlations * agreement)
    log_ratios = ratios.log().sum(2) - (cells * len(shares)).log()  # As with the grids, a finer scale is less likely.
    row, column = divmod(int(log_ratios.argmax()), len(cells))
    return float(log_ratios.max()), int(cells[column]), float(shares[row])
