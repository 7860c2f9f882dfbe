"""The few curves of which all runs are combinations: their principal components, as splines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.maxmod.scans.random_curves import RandomCurves

MOST_TERMS = 32  # Smooth curves need far fewer, and each costs a GP.
MOST_KNOTS = 512  # Of the axis. Each adds to the work at every point that is asked for.
MOST_RANDOM_KNOTS = 32  # Of runs with gaps, since each run then costs the cube of them at every step.


class Loadings(NamedTuple):
    """`runs x T` values are about `scores @ curves.mT`, where the `curves` are the `table` at the T places.

    Attributes:
        axis: Of the splines.
        table: Their values at its knots, `k x terms`. They are orthonormal at the places, and the strongest come first.
        scores: `runs x terms`.
        errors: The variance of the error of each score.
        noise: The variance of what the curves leave, at a point of weight 1.
    """

    axis: Axis
    table: Tensor
    scores: Tensor
    errors: Tensor
    noise: float


def principal_curves(values: Tensor, weights: Tensor, places: Tensor, axes: Sequence[Axis]) -> Loadings:
    """For `runs x T` values, with no weight in their gaps, on the best of some ever finer `axes`."""
    if (weights != weights[0, 0]).any():
        found, expected = _by_likelihood(values, weights, places, axes)
        if found.noise > settings.CLEAN_CURVES:
            return found
        values = values.where(weights > 0, expected)  # Clean runs can have a finer axis than EM could afford.
    mean = values.mean(0)
    _, sizes, directions = torch.linalg.svd(values - mean, full_matrices=False)
    rank = _rank(sizes, *values.shape)
    noise = _noise(values, weights, torch.cat([directions[:rank], mean[None]]))
    # Each entry of these has the noise of one point, so Mallows' Cp says how many knots they need.
    signal = torch.cat([sizes[:rank, None] * directions[:rank], math.sqrt(len(values)) * mean[None]])
    spans = [(axis, _span(axis.features(places))) for axis in axes]
    risks = [-float((signal @ span).square().sum()) + 2 * noise * len(signal) * span.shape[1] for _, span in spans]
    axis, span = spans[risks.index(min(risks))]
    strongest = torch.linalg.svd((values - mean) @ span, full_matrices=False)[2][:rank]
    curves = span @ torch.linalg.qr(torch.cat([strongest, mean[None] @ span]).mT)[0]  # The last holds the mean's rest.
    noise, scores = _noise(values, weights, curves.mT), values @ curves
    errors = _score_errors(weights > 0, curves, scores.var(0, correction=0), noise).clamp_min(noise)
    return Loadings(axis, torch.linalg.pinv(axis.features(places)) @ curves, scores, errors, noise)


def _by_likelihood(values: Tensor, weights: Tensor, places: Tensor, axes: Sequence[Axis]) -> tuple[Loadings, Tensor]:
    """For runs with gaps or uneven weights; and the value that is expected of each run at each place."""
    best: tuple[float, Axis, Tensor, RandomCurves] | None = None
    for axis in (axis for axis in axes if len(axis) <= MOST_RANDOM_KNOTS or axis is axes[0]):
        span = _span(axis.features(places))
        found = RandomCurves.fitted(values, weights, span)
        # Akaike's criterion, where each knot has a mean and a part in each component that the rows show.
        score = found.log_likelihood - span.shape[1] * (1 + int(found.shown.sum()))
        if best is not None and score < best[0] - 2 * settings.DECISIVE:
            break
        best = (score, axis, span, found) if best is None or score > best[0] else best
    assert best is not None
    _, axis, span, found = best
    directions = torch.linalg.qr(torch.cat([found.directions[:, found.shown], found.mean[:, None]], 1))[0]
    scores, errors = found.observed(directions)
    table = torch.linalg.pinv(axis.features(places)) @ span @ directions
    return Loadings(axis, table, scores, errors, found.noise), found.posterior()[0] @ span.mT


def point_noise(values: Tensor, weights: Tensor) -> float:
    """About the most that the noise of a point of weight 1 can be, from the median fourth difference along the runs."""
    if values.shape[1] < 5 or not (is_whole := (weights > 0).unfold(1, 5, 1).all(2)).any():
        return math.inf
    factors = values.new_tensor([math.comb(4, step) ** 2 for step in range(5)])
    variances = weights.unfold(1, 5, 1)[is_whole].reciprocal() @ factors
    return float((values.diff(4)[is_whole].square() / variances).median()) / scipy.special.chdtri(1, 1 / 2)


def _span(features: Tensor) -> Tensor:
    """An orthonormal basis of the columns. Knots outside the places add nothing to it."""
    left, sizes, _ = torch.linalg.svd(features, full_matrices=False)
    return left[:, sizes > NEGLIGIBLE**0.5 * sizes[0]]


def _rank(sizes: Tensor, runs: int, points: int) -> int:
    """How many singular values stand out from the noise, by the threshold of Gavish and Donoho (2014).

    Their median shows that noise only if half of them are of it. Where it is far below any that matters, there is none.
    """
    ratio, floor = min(runs, points) / max(runs, points), math.sqrt(LEARNT_FLOOR * runs)
    threshold = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) * float(sizes.median())
    is_clean = float(sizes[: max(runs - 1, 1)][-1]) ** 2 < settings.RINGING * abs(runs - points)
    return max(min(int((sizes > (floor if is_clean else threshold)).sum()), MOST_TERMS, runs - 1, points - 1), 1)


def _noise(values: Tensor, weights: Tensor, directions: Tensor) -> float:
    span = _span(directions.mT)
    squares, rank = (weights * (values - values @ span @ span.mT).square()).sum(), span.shape[1]
    freedom = int((weights > 0).sum()) - rank * (sum(values.shape) - rank)
    return max(float(squares) / max(freedom, len(values)), LEARNT_FLOOR)


def _score_errors(seen: Tensor, curves: Tensor, variances: Tensor, noise: float) -> Tensor:
    """The variance of each run's scores, given the points that are `seen` and those prior `variances`."""
    precisions = (curves.mT * seen[:, None] / noise) @ curves + variances.clamp_min(noise).reciprocal().diag()
    return torch.linalg.inv(precisions).diagonal(dim1=1, dim2=2)
