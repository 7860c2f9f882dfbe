"""Where the function breaks between two neighbouring rows, let the kernel see a wide gap there.

Roughness allows a step at every knot, so it takes many rows to tell from noise. A gap allows one step alone.
"""

from collections.abc import Iterator

import scipy.ndimage
import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.constraints.shapes import built_in
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.repair import may_be_repaired, repair
from torchmaxmod.maxmod.survey import Survey

LEAST_LEAP = 0.1  # In sds of y. Smaller leaps in the residuals of clean rows are the basis's own ringing.
NEARER = 0.75  # In the tail, the nearest rows of two pairs are this many sds nearer to each other than their means.
MOST_CLIFFS = 4  # More along one input are a season, or roughness.
NEIGHBOURS = 21  # So many steps show the noise around one of them.


def cliffs(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Propose hats with a knot on each side of every leap, and a kernel whose `placement` sets the two far apart."""
    if not may_be_repaired(fit):
        return
    placement, axes, count = fit.pilot.kernel.placement, {}, 0
    for dim, axis in fit.layout.axes.items():
        column = fit.context.inputs[dim]
        has_shape = any(shape.covers(dim) for shape in built_in(survey.context.constraints))
        # On a wave, hats would need far more knots. Under a shape, a season is most likely a flight of steps.
        is_wave = not has_shape and any(cycle.dim == dim for cycle in fit.pilot.kernel.cycles)
        if column.discrete or (axis.smooth and (is_wave or not fit.context.may_straighten(dim))):
            continue
        if len(gaps := _leaps(fit, dim, has_shape)) and (broken := placement.broken(dim, gaps)):
            axes[dim] = Axis(column.joined(axis.knots, gaps.flatten()), smooth=False)
            placement, count = broken, count + len(gaps)
    if axes:
        layout = Layout(fit.layout.blocks, fit.layout.axes | axes, fit.layout.gridless)
        start = starts.with_breaks(fit.pilot, placement, list(axes))
        yield repair(f"cliffs along {named(axes)}", fit, layout, [start], settings.DECISIVE * count)


def _leaps(fit: Fit, dim: int, has_shape: bool) -> Tensor:
    """The `k x 2` neighbouring values between which the residuals leap by far more than they usually differ.

    Two values on each side must show the leap, so that no outlier passes for one. But a fit that `has_shape` along
    the input cannot follow outliers, so there a step that dwarfs the noise counts alone, as beside a clean corner.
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
    is_clear = torch.maximum(leaps, has_shape * steps[1:-1] / settings.OUTLYING) > sds * _usual(steps)[1:-1]
    is_steepest = (steps[1:-1] > steps[:-2]) & (steps[1:-1] > steps[2:])
    sizes = steps[1:-1] * (is_clear & is_steepest)
    places = (sizes > max(LEAST_LEAP, float(sizes.max()) / 2)).nonzero()[:, 0]
    places = places if len(places) <= MOST_CLIFFS else places[:0]
    return torch.stack([column.values[places + 1], column.values[places + 2]], 1)


def _usual(steps: Tensor) -> Tensor:
    """The median of all steps, or of those around each one where the noise is larger there."""
    if len(steps) <= NEIGHBOURS:
        return steps.median().expand_as(steps)
    around = scipy.ndimage.median_filter(steps.cpu().numpy(), NEIGHBOURS, mode="mirror")
    return steps.new_tensor(around).maximum(steps.median())
