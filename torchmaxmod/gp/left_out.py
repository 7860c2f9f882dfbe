"""Leave-one-out residuals in closed form (Rasmussen and Williams, Gaussian Processes for Machine Learning, 5.4.2).

With its binding constraints held as equalities, the MAP is linear in the targets. If a row has the residual `r`, the
leverage `h` and the noise variance `s²`, then without that row the residual is `r / (1 - h)`, and the function's
variance there is `s² h / (1 - h)`. The hyperparameters and the knots stay as they are.

Rows with equal inputs are left out together, as one row with their total weight, so that no copy can vouch for a row.
So are rows that share an error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.common.labels import run_labels
from torchmaxmod.common.numerics import CHUNK_ENTRIES, NEGLIGIBLE
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.mode import Mode
from torchmaxmod.gp.runs import RunSpace
from torchmaxmod.gp.shared import Blocks, SharedData
from torchmaxmod.gp.slopes import WithSlopes
from torchmaxmod.gp.together import without_blocks


class LeftOut(NamedTuple):
    """For each distinct input: its mean target less the prediction without it, and the function's variance then."""

    residuals: Tensor
    variances: Tensor


def left_out(gaussian: Gaussian, mode: Mode | None, rows: Data, count: int) -> LeftOut:
    """For the first `count` of `rows.merged`.

    Args:
        gaussian: The posterior without constraints.
        mode: Its MAP; `None` to ignore the constraints.
        rows: The rows of `gaussian`; if there are more of those than knots, any part of them will do.
        count: How many distinct inputs to leave out, in turn.
    """
    if isinstance(rows, SharedData):
        return blocks_left_out(gaussian, mode, rows, rows.merged.blocks, count)
    merged, layout = rows.values_only.merged.first(count), gaussian.prior.layout
    noise = gaussian.noise / merged.weights
    if isinstance(rows, WithSlopes):  # A row's slopes go with it. The constraints are then left out of account.
        errors, variances = (part[:count] for part in gaussian.without_each(rows))
        residuals, freedom, mode = errors * noise / variances, noise / variances, None
    else:
        residuals, freedom = gaussian.residuals_and_freedom(rows, count)
    if mode is not None and len(mode.binding):
        residuals = residuals - evaluation.evaluate(layout, mode.coefficients - gaussian.mean, merged.X)
        # The fit can no longer follow a row in the directions that the constraints fix, so its leverage falls.
        fixed = gaussian.root(_orthonormal(mode.binding))
        chunks = merged.X.split(max(1, CHUNK_ENTRIES // len(fixed)))
        freedom = freedom + torch.cat([evaluation.evaluate(layout, fixed, X).square().sum(0) for X in chunks]) / noise
    freedom = freedom.clamp(torch.finfo(freedom.dtype).eps, 1)
    odds = features_gain(gaussian) * (1 - freedom) / freedom
    return LeftOut(residuals * (1 + odds), noise * odds)


def runs_left_out(gaussian: Gaussian, mode: Mode | None, merged: Data, axis: int) -> LeftOut:
    """For distinct rows, of which all that differ only along the `axis` are left out together."""
    if isinstance(gaussian, RunSpace):
        return LeftOut(*gaussian.without_runs(merged))
    residuals = merged.y - merged.observed(gaussian.prior.layout, gaussian.mean)
    return _without(gaussian, mode, merged, residuals, Blocks(run_labels(merged.X, axis)), merged.count)


def blocks_left_out(gaussian: Gaussian, mode: Mode | None, rows: Data, blocks: Blocks, count: int) -> LeftOut:
    """As `left_out`, if each of `rows.merged` goes with its whole block."""
    residuals = rows.by_label(rows.weights * gaussian.residuals_of(rows)) / rows.merged.weights
    return _without(gaussian, mode, rows.merged, residuals, blocks, count)


def _without(
    gaussian: Gaussian, mode: Mode | None, merged: Data, residuals: Tensor, blocks: Blocks, count: int
) -> LeftOut:
    """From the `residuals` of the mean without constraints."""
    fixed = None
    if mode is not None and len(mode.binding):
        fixed = _orthonormal(mode.binding)
        residuals = residuals - merged.observed(gaussian.prior.layout, mode.coefficients - gaussian.mean)
    found = without_blocks(gaussian, fixed, merged, residuals, blocks, blocks.labels[:count].unique())
    return LeftOut(*(part[:count] for part in found))


def predicted_at(gaussian: Gaussian, mode: Mode, merged: Data, found: LeftOut, places: Tensor) -> LeftOut:
    """`found` for the rows of `merged`, if the fit without each row predicts it at its entry of `places` instead.

    A row tells the fit of the function at its own input only. So leaving it out moves the function anywhere else by
    the posterior's regression on that value.
    """
    moved, layout = (places != merged.X).any(1), gaussian.prior.layout
    if not moved.any():
        return found
    features = evaluation.features(layout, torch.cat([merged.X[moved], places[moved]]))
    roots = gaussian.whiten_rows(features)
    if len(mode.binding):
        fixed = _orthonormal(mode.binding)
        roots = roots - roots @ fixed.mT @ fixed
    (here, there), (own_value, other_value) = roots.chunk(2), (features @ mode.coefficients).chunk(2)
    own_variance, y = here.square().sum(1), merged.y[moved]
    slope = (here * there).sum(1) / own_variance.clamp_min(NEGLIGIBLE * float(gaussian.noise))
    prediction = other_value + slope * (y - found.residuals[moved] - own_value)
    variance = there.square().sum(1) + slope.square() * (found.variances[moved] - own_variance).clamp_min(0)
    return LeftOut(found.residuals.index_put((moved,), y - prediction), found.variances.index_put((moved,), variance))


def features_gain(gaussian: Gaussian) -> float:
    """By how much the function's variance grows, if what is unknown of the features of gridless blocks counts too.

    They were fitted to the rows, and are then held fixed. Their parameters are taken to add to each row's leverage in
    proportion to what it has.
    """
    if isinstance(gaussian, RunSpace):
        return 1.0  # Its errors are those of whole runs, and it has an `optimism` of its own.
    if not (spent := sum(block.spent for block in gaussian.prior.layout.gridless)):
        return 1.0
    count = gaussian.rows.count
    return 1 + spent / max(count - float(gaussian.residual_freedom()), 1.0) / max(1 - spent / count, 1 / 2)


def standardised_errors(gaussian: Gaussian, mode: Mode | None, rows: Data, weights: Tensor) -> Data:
    """For each of `rows`, its error when left out, over the sd that this should have under those `weights`.

    Rows with equal inputs share the error of their mean, which may be mostly the function's, and the rest of theirs is
    pure noise. So the two parts are scaled apart. Each row has the weight of its information on the noise, which is
    the squared share of the noise in a part's variance.
    """
    if isinstance(
        rows, SharedData
    ):  # The noise is what the shared errors leave, and the function takes its mean share.
        own = rows.own_errors(gaussian.residuals_of(rows))
        freedom = (1 - rows.leverages) * gaussian.residual_freedom() / gaussian.rows.count
        return Data(rows.X, own * (weights / gaussian.noise / freedom).sqrt(), freedom)
    found, totals = left_out(gaussian, mode, rows, rows.count), rows.by_label(weights)
    noise_share = (gaussian.noise / (gaussian.noise + totals * found.variances))[rows.labels]
    errors = rows.y - rows.merged.y[rows.labels] + found.residuals[rows.labels] * noise_share.sqrt()
    information = 1 - weights / totals[rows.labels] * (1 - noise_share.square())
    return Data(rows.X, errors * (weights / gaussian.noise).sqrt(), information.clamp_min(NEGLIGIBLE))


def _orthonormal(vectors: Tensor) -> Tensor:
    """An orthonormal basis of the span of `vectors`, which may depend on each other."""
    vectors = torch.nn.functional.normalize(vectors, eps=1e-300)
    values, mixes = torch.linalg.eigh(vectors @ vectors.mT)
    kept = values > NEGLIGIBLE * values[-1]
    return (mixes[:, kept] / values[kept].sqrt()).mT @ vectors
