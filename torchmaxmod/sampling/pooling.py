"""What is unknown of the hyperparameters, and what the basis leaves unresolved, as part of the posterior.

With few rows, other lengthscales and variances fit about as well and predict differently. Some sets are drawn from
Laplace's approximation to their posterior, and the mixture of their Gaussians is matched by one: the fitted Gaussian at
their mean variance, plus the scatter of their means. So one sampler serves all, and each draw has the shape.

A draw cannot vary between its knots and keep the shape, so the unresolved variance scales the draws instead.
"""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torchmaxmod._numerics import TRIES
from torchmaxmod._threads import one_blas_thread
from torchmaxmod.errors import SolverError
from torchmaxmod.hyperparameters.pilot import FreeParameters, Pilot, Trained
from torchmaxmod.posterior.gaussian import Gaussian

SETS = 12  # This many other sets of hyperparameters are drawn.
ROWS_FOR_A_PARAMETER = 40  # With more rows for each hyperparameter, the fitted set alone will do.
# The variance is widened at most this much. Past it, the constraints push draws aside as fast as they spread.
MOST_LOST = 4.0


class Pooled:
    """`N(mean, s²RRᵀ + ShiftsᵀShifts)`, with one more white coordinate for each shift."""

    def __init__(self, gaussian: Gaussian, scale: float, shifts: Tensor, most_lost: float = MOST_LOST) -> None:
        self.gaussian, self.scale, self.shifts, self.most_lost = gaussian, scale, shifts, most_lost
        self.mean, self.width = gaussian.mean, shifts.shape[1] + len(shifts)

    def scaled(self, factor: float) -> "Pooled":
        """With `factor` times the sd."""
        return Pooled(self.gaussian, factor * self.scale, factor * self.shifts, self.most_lost)

    def lost_to(self, draws: Tensor, mode: Tensor, free: Tensor) -> float:
        """By what factor the sd must grow for truncated `draws` to own up to what the truncation does to them.

        Where the truth is flat, the constraints push the draws away from it and from the `mode`, and crowd them. So
        they should vary as much as `free` deviations from this Gaussian do, plus the square of that push.
        """
        centre = draws.mean(0, keepdim=True)
        kept, unconstrained, push = (
            float(self.gaussian.at_rows(part).mean()) for part in (draws - centre, free, centre - mode)
        )
        return math.sqrt(min(max((unconstrained + push) / max(kept, 1e-300), 1.0), self.most_lost))

    def root(self, white: Tensor) -> Tensor:
        own, more = white.split([self.shifts.shape[1], len(self.shifts)], -1)
        return self.scale * self.gaussian.root(own) + more @ self.shifts

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return torch.cat([self.scale * self.gaussian.whiten_rows(rows), rows @ self.shifts.mT], -1)


def pooled(gaussian: Gaussian, pilot: Pilot, unresolved: float, evenly: bool) -> Gaussian | Pooled:
    """The posterior under `pilot`, with the other hyperparameters that its rows allow and what is `unresolved`.

    `evenly` widens all directions alike, so that the rest of another family's likelihood can be tempered to match.
    """
    free = FreeParameters(pilot, gaussian.prior.layout, gaussian.data)
    if not free.layout.axes:
        return gaussian
    if pilot.kernel.plain:  # its few parameters are taken as they are, as a plain GP takes them
        return Pooled(gaussian, 1.0, gaussian.mean[None][:0], 1.0)
    count = gaussian.data.count
    others, spent = _others(free) if count <= ROWS_FOR_A_PARAMETER * len(free.start) else ([gaussian], 0.0)
    own, mean = gaussian.typical_variance(), sum(other.typical_variance() for other in others) / len(others)
    # As in a regression, fitted parameters take up rows, and the best-fitting noise is too small by their share.
    unbiased = count / max(count - spent - 2, count / 3) if pilot.noise_range[0] < pilot.noise_range[1] else 1.0
    shifts = torch.stack([other.mean - gaussian.mean for other in others]) / math.sqrt(len(others))
    if evenly:
        unresolved += float(gaussian.at_rows(shifts).sum() / gaussian.data.total_weight)
        shifts = shifts[:0]
    return Pooled(gaussian, math.sqrt((max(own, mean) * unbiased + unresolved) / own), shifts)


def _others(free: FreeParameters) -> tuple[list[Gaussian], float]:
    """The posteriors under other sets, and the effective number of hyperparameters that the rows have settled."""
    centre = free.at(free.start)
    with one_blas_thread():
        curvature = centre.derivatives()[1]
        curvature[-2, -2] += 0.25  # the noise has no prior, and next to none tells nothing of how little
        values, vectors = np.linalg.eigh(curvature)
        normal = np.random.default_rng(0).standard_normal((SETS // 2, len(values)))
        offsets = normal / np.sqrt(values.clip(1e-2)) @ vectors.T
        spent = len(values) - float((centre.prior_curvature() @ vectors**2 / values.clip(1e-2)).sum())
        return [_plausible(centre, offset) for offset in np.concatenate([offsets, -offsets])], spent


def _plausible(centre: Trained, offset: np.ndarray) -> Gaussian:
    """The posterior at `offset`, or nearer in if that lies outside the bulk: a typical draw is p/2 nats down."""
    least = centre.value - len(offset) / 2 - 2 * math.sqrt(len(offset) / 2)
    for _ in range(TRIES):
        with contextlib.suppress(SolverError):
            if (other := centre.free.at((centre.x + offset).clip(*centre.free.box))).value > least:
                return other.gaussian
        offset = offset / 2
    return centre.gaussian
