"""What Newton's steps take as given, and how a fit renews it.

That is where a family is linearised, how noisy observed derivatives are, how much the levels of a large category shift
the function, and how large the errors are that rows share. The first two variances follow MacKay's rule (1992):
squares over their degrees of freedom.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.shared import SharedData, Sharing
from torchmaxmod.gp.slopes import WithSlopes
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.working_rows import Anchor
from torchmaxmod.problem.noise import Noise

WORTHWHILE = 1.0  # An update is made if it is expected to gain this many nats,
DISPERSION_STEP = 0.05  # or changes a dispersion by this share.
PRECISE = 0.2  # Shared errors are sized to within so many nats, since they set the width of the bands.
MOSTLY_DRIFT = 20.0  # Drift is at most this many times the noise. Rows with less noise would pass for clean.
SHORTEST_DRIFT = 0.1  # In units. Neighbouring ones are then as good as independent.
FEWEST_LENGTHS = 10  # Drift forgets its past this often along its input. What wanders more slowly is function.
TOO_FEW_SLOPES = 2  # So many slopes fit a parabola whatever they are, and so show nothing of their noise.


class Update(NamedTuple):
    """What the next pass of training starts from, and the nats that it is expected to gain."""

    anchor: Anchor | None
    noise: Noise
    layout: Layout
    pilot: Pilot
    sharing: Sharing | None
    gain: float = 0.0


def updated(fit: Fit, slope_noise: bool) -> Update | None:
    """`None` if the fit has settled. The noise of observed derivatives is renewed only under `slope_noise`."""
    rows = fit.rows
    update = Update(rows.anchor, rows.problem.noise, fit.layout, fit.trained.pilot, rows.sharing)
    if not rows.problem.is_conjugate:
        update = _relinearised(update, fit)
    if slope_noise and isinstance(rows.data, WithSlopes):
        update = _with_slope_noise(update, fit)
    if fit.layout.levels is not None:
        update = _with_shift_variance(update, fit)
    if isinstance(rows.data, SharedData):
        update = _with_shared_errors(update, fit, rows.data)
    return update if update.gain > WORTHWHILE else None


def _relinearised(update: Update, fit: Fit) -> Update:
    """At `fit`, with the dispersion and the family's other parameters that suit it."""
    rows, problem, table = fit.rows, fit.rows.problem, fit.rows.picked
    data, effects, taken_up = rows.data, None, 0.0
    if isinstance(data, SharedData):
        effects, taken_up = data.effects(data.y - data.observed(*fit.function)), float(data.leverages.mean())
    level = problem.loc + table.offsets
    values = problem.scale * (evaluation.evaluate(*fit.function, table.X) + rows.at_rows(effects, table))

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
        used = 1 - (1 - taken_up) * float(fit.gaussian.residual_freedom()) / fit.gaussian.rows.count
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
    anchor = Anchor(
        fit.basis, share * fit.coefficients, dispersion, parameters, None if effects is None else share * effects
    )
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


def _with_shared_errors(update: Update, fit: Fit, data: SharedData) -> Update:
    """With the likeliest size and memory of the shared errors under the present kernel, and the noise beside them."""
    sharing, prior, pilot = data.sharing, fit.trained.gaussian.prior, fit.trained.pilot

    def at(logs: np.ndarray) -> SharedData:
        return data.resized(math.exp(logs[1]), math.exp(-math.exp(-logs[2])) if sharing.memory else 0.0)

    def loss(logs: np.ndarray) -> float:
        # A few groups often agree by chance, so this prior keeps their variance from vanishing.
        log_prior = (logs[0] + logs[1]) / 2 * (sharing.dim is None)
        return (
            -float(condition(prior, at(logs), data.y.new_tensor(math.exp(logs[0]))).log_marginal_likelihood())
            - log_prior
        )

    ratios = 1 / HEAVIEST, MOSTLY_DRIFT if sharing.memory else HEAVIEST
    lengths = SHORTEST_DRIFT, max(sharing.count / FEWEST_LENGTHS, SHORTEST_DRIFT) if sharing.memory else SHORTEST_DRIFT
    box = np.log([pilot.noise_range, ratios, lengths])
    start = np.log([pilot.noise, float(sharing.ratio), max(sharing.length, SHORTEST_DRIFT)]).clip(*box.T)
    options = {"gtol": math.sqrt(PRECISE), "eps": 1e-4, "maxiter": settings.WARM_ITERATIONS}
    found = scipy.optimize.minimize(loss, start, method="L-BFGS-B", bounds=box, options=options)
    gain = (loss(start) - found.fun) * WORTHWHILE / PRECISE
    pilot = update.pilot.with_noise(math.exp(found.x[0]))
    return update._replace(pilot=pilot, sharing=at(found.x).sharing, gain=update.gain + gain)


def _variance_gain(ratio: float, freedom: float) -> float:
    """The nats gained by multiplying a variance by the `ratio` that residuals with so many degrees of freedom show."""
    return freedom * (ratio - 1 - math.log(ratio)) / 2
