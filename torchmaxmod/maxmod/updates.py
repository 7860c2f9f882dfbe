"""What Newton's steps take as given, and how a fit renews it.

That is where a family is linearised, how noisy observed derivatives are, and how much the levels of a large category
shift the function. The two variances follow MacKay's rule (1992): squares over their degrees of freedom.
"""

import dataclasses
import math
from typing import NamedTuple

import scipy.optimize
import torch

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.slopes import WithSlopes
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.working_rows import Anchor
from torchmaxmod.problem.noise import Noise

WORTHWHILE = 1.0  # An update is made if it is expected to gain this many nats,
DISPERSION_STEP = 0.05  # or changes a dispersion by this share.
TOO_FEW_SLOPES = 2  # So many slopes fit a parabola whatever they are, and so show nothing of their noise.


class Update(NamedTuple):
    """What the next pass of training starts from, and the nats that it is expected to gain."""

    anchor: Anchor | None
    noise: Noise
    layout: Layout
    pilot: Pilot
    gain: float = 0.0


def updated(fit: Fit, slope_noise: bool) -> Update | None:
    """`None` if the fit has settled. The noise of observed derivatives is renewed only under `slope_noise`."""
    rows = fit.rows
    update = Update(rows.anchor, rows.problem.noise, fit.layout, fit.trained.pilot)
    if not rows.problem.is_conjugate:
        update = _relinearised(update, fit)
    if slope_noise and isinstance(rows.data, WithSlopes):
        update = _with_slope_noise(update, fit)
    if fit.layout.levels is not None:
        update = _with_shift_variance(update, fit)
    return update if update.gain > WORTHWHILE else None


def _relinearised(update: Update, fit: Fit) -> Update:
    """At `fit`, with the dispersion and the family's other parameters that suit it."""
    rows, problem, table = fit.rows, fit.rows.problem, fit.rows.picked
    level, values = problem.loc + table.offsets, problem.scale * evaluation.evaluate(*fit.function, table.X)

    def loss(share: float, dispersion: float) -> float:
        return -float(rows.likelihood(table, dispersion).log_density(table.y, level + share * values).sum())

    # A fit that is worse than a constant has overshot, so its step is halved, as in a GLM's iterations.
    share, constant = 1.0, loss(0.0, rows.dispersion)
    while not loss(share, rows.dispersion) <= constant + 1 and share > 0 and not problem.is_additive:
        share /= 2
    if problem.family.is_quasi:  # The dispersion only scales the working rows, which the pilot's noise does.
        dispersion = 1.0
    elif not rows.known_noise:
        dispersion = fit.pilot.noise * rows.noise_unit
    else:
        # As in restricted maximum likelihood, the rows that the fit has used up do not count towards a variance.
        used = 1 - float(fit.gaussian.residual_freedom()) / fit.gaussian.rows.count
        spent = 0.0 if problem.family.is_discrete else rows.sample.count * used
        centre, reach = math.log(problem.dispersion_unit), -math.log(LEARNT_FLOOR) / 2
        ends = centre - reach * (1 if problem.family.is_discrete else 2), centre + reach
        found = scipy.optimize.minimize_scalar(lambda x: loss(share, math.exp(x)) - spent * x / 2, bounds=ends)
        dispersion = math.exp(found.x)
    latent = level + share * values
    parameters = rows.likelihood(table, dispersion).refitted(table.y, latent)
    change = (latent - rows.latent(table)) / problem.scale
    gain = float(rows.sample.weights @ change.square()) / (2 * fit.pilot.noise)
    if rows.anchor is None or abs(math.log(dispersion / rows.dispersion)) > DISPERSION_STEP:
        gain = math.inf
    anchor = Anchor(fit.basis, share * fit.coefficients, dispersion, parameters)
    return update._replace(anchor=anchor, pilot=fit.pilot, gain=update.gain + gain)


def _with_slope_noise(update: Update, fit: Fit) -> Update:
    """With the noise of the values, and of the slopes along each input, that their residuals show."""
    gaussian, problem, typical = fit.gaussian, fit.rows.problem, fit.rows.typical_weight
    rows = gaussian.data.first(max(settings.JUDGED_ROWS, min(fit.layout.size, gaussian.rows.count)))
    assert isinstance(rows, WithSlopes)
    pulls, blocks = gaussian.precision_blocks(rows)
    # Each table below has a column for the values, and then one for the slopes along each input.
    variances = gaussian.noise / torch.cat([rows.merged.weights[:, None], rows.merged.slope_weights], 1)
    variances = variances.nan_to_num(posinf=0.0)
    freedom = (blocks.diagonal(dim1=1, dim2=2) * variances).sum(0)
    changes = (pulls.square() * variances).sum(0) / freedom.clamp_min(NEGLIGIBLE)
    counts = (variances[:, 1:] > 0).sum(0)
    if counts.sum() <= TOO_FEW_SLOPES:
        return update
    pooled = changes[1:] @ freedom[1:] / freedom[1:].sum().clamp_min(NEGLIGIBLE)
    changes[1:] = torch.where(counts > TOO_FEW_SLOPES, changes[1:], pooled)

    pilot = fit.pilot.with_noise(float(gaussian.noise * changes[0]))
    old = gaussian.noise * typical / problem.slope_weights(typical)
    new = torch.maximum(old * changes[1:], LEARNT_FLOOR * (torch.pi / (problem.domain[1] - problem.domain[0])).square())
    noise = dataclasses.replace(problem.noise, slope_ratios=tuple((new / (pilot.noise * typical)).tolist()))
    ratios = torch.cat([pilot.noise / gaussian.noise[None], new / old])
    gain = sum(map(_variance_gain, ratios.tolist(), freedom.tolist())) if problem.noise.slope_ratios else math.inf
    return update._replace(noise=noise, pilot=pilot, gain=update.gain + gain)


def _with_shift_variance(update: Update, fit: Fit) -> Update:
    """With the variance of the levels' shifts that their means show."""
    gaussian, pilot = fit.trained.gaussian, update.pilot
    assert isinstance(gaussian, LevelSpace)
    old, spent = gaussian.block.sd**2, max(float(gaussian.spent), settings.PRECISION)
    new = max(old * float(gaussian.level_square) / spent, LEARNT_FLOOR)
    layout = fit.layout.with_levels(LevelBlock(gaussian.block.axes, (), math.sqrt(new)))
    gain = _variance_gain(new / old, spent)
    if not layout.axes:  # Training then has no kernel to work on, and leaves the noise too.
        pilot = pilot.with_noise(pilot.noise * gaussian.noise_ratio())
        gain += _variance_gain(pilot.noise / update.pilot.noise, gaussian.rows.count)
    return update._replace(layout=layout, pilot=pilot, gain=update.gain + gain)


def _variance_gain(ratio: float, freedom: float) -> float:
    """The nats gained by multiplying a variance by the `ratio` that residuals with so many degrees of freedom show."""
    return freedom * (ratio - 1 - math.log(ratio)) / 2
