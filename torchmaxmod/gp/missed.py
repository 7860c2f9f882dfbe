"""How much of what a fit calls noise is function that its basis cannot follow.

Rows can show that in two ways. Those left out may err by more than the posterior and the true noise explain, where
something bounds that noise. With many rows even a small share of the noise is far more than the posterior's own
variance, so the more of an error is noise, the more decisive that evidence must be.

Or a rough function may explain the errors better than noise does. Among many inputs no two rows are close, so that even
neighbours share little of what is missed. But its variogram keeps falling with the distance, where that of noise is
level, and all pairs of rows together show that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.common.linalg import add_diagonal, logdet_and_form
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import FunctionSpace, Gaussian
from torchmaxmod.gp.left_out import left_out
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.problem.problem import Problem

TRIED_VARIANCES = 64  # Each is 0.7 times the last, so together they span nine decades.
ONE_ERROR = 0.5  # The nats that an excess of one standard error gains.
SHARES = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 31 / 32)  # Of the noise, that are tried as function.
FAR = -20.0  # The log of a correlation that counts as none. Smaller ones would be denormal, and slow.


class Missed(NamedTuple):
    """That part of the function.

    Attributes:
        variance: All of it.
        as_noise: The part of that variance which the fit counts as noise.
        share: That part over the mean variance of the noise.
        own_share: Over each row's own variance. Under a link, a few working rows can make up nearly all of that mean.
    """

    variance: float
    as_noise: float = 0.0
    share: float = 0.0
    own_share: float = 0.0


@torch.no_grad()
def missed_variance(gaussian: Gaussian, problem: Problem, noise_share: float) -> Missed:
    """For normal rows that stand in for the `problem`'s. At most `noise_share` of the fitted noise is true noise."""
    data = gaussian.data
    if data.group is not None:  # No rank may need the others in order to draw, so only the bound is used.
        return Missed((1 - noise_share) * float(gaussian.noise * data.count / data.total_weight))
    if not gaussian.prior.layout.axes or isinstance(data, SharedData):  # Its neighbours agree for another reason.
        return Missed(0.0)
    rows = _some(data, max(settings.JUDGED_ROWS, gaussian.prior.layout.size))
    found = left_out(gaussian, None, rows, rows.count)
    squares, noise = found.residuals.square(), noise_share * gaussian.noise / rows.merged.weights
    typical = float(gaussian.noise / rows.weights.mean())
    # A noise level that stands at its floor can exceed the errors themselves.
    shared = min(_share_of_function(gaussian, problem) * typical, float(squares.mean()))
    has_errors = problem.family.is_log_concave  # A robust fit's targets are capped, so their size says nothing.
    unexplained = _unexplained(squares, found.variances, noise, rows.merged.weights) if has_errors else 0.0
    mean = float((gaussian.noise / rows.weights).mean())
    return Missed(max(unexplained, shared), shared, shared / mean, shared / typical)


def _unexplained(squares: Tensor, known: Tensor, noise: Tensor, weights: Tensor) -> float:
    """The variance, on top of the function's `known` one and the noise, under which those `squares` are likeliest."""
    halvings = torch.arange(TRIED_VARIANCES, device=squares.device).to(squares) / 2
    # The mean is weighted, because where a link flattens out a row has next to no weight, and a huge working error.
    most = (weights * squares).sum() / weights.sum()
    tried = torch.nn.functional.pad(most / 2**halvings, (1, 0))
    variances = known + noise + tried[:, None]
    gains = -(variances.log() + squares / variances).sum(1) / 2
    best = int(gains.argmax())
    # Normal errors give these ratios a variance of 2. Heavier tails make chance gains larger in proportion.
    tails = max(float((squares / variances[best]).var(correction=0)) / 2, 1.0)
    needed = ONE_ERROR + (settings.DECISIVE - ONE_ERROR) * float((noise / (known + noise)).mean()) ** 2
    return float(tried[best]) if gains[best] - gains[0] > tails * needed else 0.0


def _share_of_function(gaussian: Gaussian, problem: Problem) -> float:
    """The share of the noise that rows have in common if they are alike in their inputs, or in their predictions.

    Neighbours in the prediction show a missed link, such as a step along a direction that no input follows.
    """
    rows = _some(gaussian.data.values_only, settings.FEW_ROWS)
    prior, levels = gaussian.prior, gaussian.prior.layout.levels
    if levels is not None:  # Among so few rows, a level's shift would follow a row's own error into its prediction.
        shifts = levels.values(gaussian.mean[-levels.size :, None], rows.X)[:, 0]
        prior, rows = prior.without_levels, Data(rows.X, rows.y - shifts, rows.weights)
    own = FunctionSpace(prior, rows, gaussian.noise)
    # `own.fitted()` is worked out from y, so its rounding would rank rows with equal inputs by their own errors.
    predictions = rows.merged.observed(prior.layout, own.mean)[rows.labels]
    noise, kernels = own.noise / rows.weights, [_of_neighbours(_rank_squares(predictions[:, None]))]
    needed = [settings.DECISIVE]
    if problem.family.is_conjugate and problem.rows.sides is None and problem.rows.variances is None:
        kernels += map(_rough, (_rank_squares(rows.X).sqrt(), _prior_distances(add_diagonal(own.matrix, -noise))))
        needed += [settings.DECISIVE / 2] * 2  # Training took all errors for noise, which already counts against these.
    else:  # A known noise has swallowed no function; and working rows that are not normal fool a test of long reach.
        kernels.append(_of_neighbours(_rank_squares(rows.X[:, list(prior.layout.axes)])))
        # Such a noise may be overstated. The gain must then exceed what merely lowering it would bring.
        ratio = min(max(gaussian.noise_ratio(), NEGLIGIBLE), 1.0)
        needed = [settings.DECISIVE + rows.count * (ratio - 1 - math.log(ratio)) / 2] * 2
    changes = (add_diagonal(noise.sqrt()[:, None] * kernel * noise.sqrt(), -noise) for kernel in kernels)
    return max(_share(own, change, nats) for change, nats in zip(changes, needed, strict=True))


def _some(data: Data, most: int) -> Data:
    return data.every(math.ceil(data.count / most))


def _rank_squares(points: Tensor) -> Tensor:
    """The squared distances between the rows' ranks."""
    columns = points.mT.contiguous()
    ranks = torch.searchsorted(columns.sort().values, columns).mT.to(points)
    return torch.cdist(ranks, ranks).square().round()


def _prior_distances(covariance: Tensor) -> Tensor:
    """The prior's sd of the difference between two rows."""
    sums = covariance.diagonal()[:, None] + covariance.diagonal()
    squares = sums - 2 * covariance
    return squares.where(squares > NEGLIGIBLE * sums, 0.0).sqrt()


def _nearest(distances: Tensor) -> Tensor:
    """The median distance to the next other point."""
    return distances.where(distances > 0, math.inf).amin(1).median()


def _of_neighbours(squares: Tensor) -> Tensor:
    """An RBF kernel that reaches about as far as the next point."""
    return (squares / _nearest(squares) / -2).clamp_min(FAR).exp()


def _rough(distances: Tensor) -> Tensor:
    """An exponential kernel that reaches all rows, under which neighbours differ as much as under noise of sd 1."""
    length = distances.mean().clamp_min(settings.PRECISION)
    return (-distances / length).exp() / -(-_nearest(distances) / length).expm1()


def _share(gaussian: FunctionSpace, change: Tensor, needed: float) -> float:
    """The share of the noise that goes, if a part of that `change` to the rows' covariance gains the `needed` nats."""

    def likelihood(share: float) -> tuple[float, float]:
        """At the best scale of the whole covariance, which was trained without that part; and that scale."""
        logdet, form = logdet_and_form(gaussian.matrix + share * change, gaussian.centred)
        return float(logdet + len(change) * form.log()) / -2, float(form)

    (first, first_scale), gained, taken = likelihood(0.0), 0.0, 0.0
    for share in SHARES:
        value, scale = likelihood(share)
        if not value - first > gained:
            break
        gained, taken = value - first, max(1 - (1 - share) * scale / first_scale, share)
    return taken if gained > needed else 0.0
