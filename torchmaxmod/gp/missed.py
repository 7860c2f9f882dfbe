"""How much of what a fit calls noise is function that its basis cannot follow.

Rows can show that in two ways. Those left out may err by more than the posterior and the true noise explain, where
something bounds that noise. Or neighbours may share their errors, which noise never does. With many rows even a
small share of the noise is far more than the posterior's own variance, so the more of an error is noise, the more
decisive the evidence must be.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.common import settings
from torchmaxmod.common.linalg import log_density
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import FunctionSpace, Gaussian
from torchmaxmod.gp.left_out import left_out
from torchmaxmod.gp.shared import SharedData

TRIED_VARIANCES = 64  # Each is 0.7 times the last, so together they span nine decades.
ONE_ERROR = 0.5  # The nats that an excess of one standard error gains.
FAR = -20.0  # The log of a correlation that counts as none. Smaller ones would be denormal, and slow.


class Missed(NamedTuple):
    """The variance of that part of the function, and the share of the fitted noise that neighbours show it to be."""

    variance: float
    share: float = 0.0


def missed_variance(gaussian: Gaussian, noise_share: float, has_errors: bool = True) -> Missed:
    """At most `noise_share` of the fitted noise is true noise.

    Without `has_errors` the targets are a robust fit's capped ones, whose size says nothing.
    """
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
    shared = min(_shared_by_neighbours(gaussian) * typical, float(squares.mean()))
    unexplained = _unexplained(squares, found.variances, noise, rows.merged.weights) if has_errors else 0.0
    return Missed(max(unexplained, shared), shared / float((gaussian.noise / rows.weights).mean()))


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


def _shared_by_neighbours(gaussian: Gaussian) -> float:
    """The share of the noise that reaches as far as a row's nearest neighbour, in the inputs or in the prediction.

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
    views = rows.X[:, list(gaussian.prior.layout.axes)], predictions[:, None]
    return max(_correlated_share(own, _neighbourhoods(view)) for view in views)


def _some(data: Data, most: int) -> Data:
    return data.every(math.ceil(data.count / most))


def _neighbourhoods(points: Tensor) -> Tensor:
    """The RBF correlation of the rows' ranks, with the median distance to the next other point as its lengthscale."""
    columns = points.mT.contiguous()
    ranks = torch.searchsorted(columns.sort().values, columns).mT.to(points)
    squares = torch.cdist(ranks, ranks).square().round()
    nearest = squares.where(squares > 0, math.inf).amin(1).median()
    return (squares / nearest / -2).clamp_min(FAR).exp()


def _correlated_share(gaussian: FunctionSpace, correlation: Tensor) -> float:
    """The share of the noise that has that `correlation`, by marginal likelihood; 0 unless the gain is decisive."""
    sds = (gaussian.noise / gaussian.data.weights).sqrt()
    change = (sds[:, None] * correlation * sds).fill_diagonal_(0)
    best, gained = _best_share(gaussian, change)
    if not gained > float(gaussian.log_marginal_likelihood()) + settings.DECISIVE:
        return 0.0
    # A known noise, or a robust fit's, may be overstated. Then any change that takes some of it away would gain.
    return best if gained > _best_share(gaussian, -sds.square().diag())[1] + settings.DECISIVE else 0.0


def _best_share(gaussian: FunctionSpace, change: Tensor) -> tuple[float, float]:
    """The likeliest share of a `change` to the rows' covariance, in eighths, and its log marginal likelihood."""
    best, gained = 0.0, -math.inf
    for share in (eighths / 8 for eighths in range(1, 8)):
        value = float(log_density(gaussian.matrix + share * change, gaussian.centred))
        if not value > gained:
            break
        best, gained = share, value
    return best, gained
