"""Where the function breaks between two neighbouring rows, let the kernel see a wide gap there.

Roughness allows a step at every knot, so it takes many rows to tell from noise. A gap allows one step alone.
"""

from collections.abc import Iterator

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.repair import may_be_repaired, repair
from torchmaxmod.maxmod.survey import Survey

LEAST_LEAP = 0.1  # In sds of y. Smaller leaps in the residuals of clean rows are the basis's own ringing.
NEARER = 0.75  # In the tail, the nearest rows of two pairs are this many sds nearer to each other than their means.
MOST_CLIFFS = 4  # So many are proposed along an input at once.


def cliffs(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Propose hats with a knot on each side of every leap, and a kernel whose `placement` sets the two far apart."""
    if not may_be_repaired(fit):
        return
    placement, axes, count = fit.pilot.kernel.placement, {}, 0
    for dim, axis in fit.layout.axes.items():
        column = fit.context.inputs[dim]
        if column.discrete or (axis.smooth and not fit.context.may_straighten(dim)):
            continue
        if len(gaps := _leaps(fit, dim)) and (broken := placement.broken(dim, gaps)):
            axes[dim] = Axis(column.joined(axis.knots, gaps.flatten()), smooth=False)
            placement, count = broken, count + len(gaps)
    if axes:
        layout = Layout(fit.layout.blocks, fit.layout.axes | axes, fit.layout.gridless)
        start = starts.with_breaks(fit.pilot, placement, list(axes))
        yield repair(f"cliffs along {named(axes)}", fit, layout, [start], settings.DECISIVE * count)


def _leaps(fit: Fit, dim: int) -> Tensor:
    """The `k x 2` neighbouring values between which the residuals leap by far more than they usually differ.

    Two values on each side must show the leap, so that no outlier passes for one. Only a step that dwarfs
    the noise counts alone, as beside a corner of clean rows.
    """
    column, weights = fit.context.inputs[dim], fit.rows.data.weights
    if len(column.values) < 4:
        return column.values.new_zeros(0, 2)
    sums = weights.new_zeros(2, len(column.values))
    sums.index_add_(1, column.inverse, torch.stack([weights * fit.residuals, weights]))
    residuals = sums[0] / sums[1].sqrt()
    steps = residuals.diff().abs()
    low, high = residuals.unfold(0, 2, 1).aminmax(dim=1)
    leaps = torch.maximum(low[2:] - high[:-2], low[:-2] - high[2:])
    # Under noise the median step is about one sd, and so is the sd of the difference between the two sides' means.
    sds = -float(scipy.special.ndtri(settings.SUSPICION / (2 * len(leaps) * len(fit.layout.axes)))) - NEARER
    is_clear = torch.maximum(leaps, steps[1:-1] / settings.OUTLYING) > sds * steps.median()
    is_steepest = (steps[1:-1] > steps[:-2]) & (steps[1:-1] > steps[2:])
    sizes, places = (steps[1:-1] * (is_clear & is_steepest)).topk(min(MOST_CLIFFS, len(leaps)))
    places = places[sizes > max(LEAST_LEAP, float(sizes[0]) / 2)]
    return torch.stack([column.values[places + 1], column.values[places + 2]], 1)
