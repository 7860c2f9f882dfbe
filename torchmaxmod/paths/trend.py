"""How a curve's slope goes on past its end: by the laws `a + b u^λ` that the curve has followed up to there.

The place u runs from 0 at the far end of the data to 1 at this end. The laws hold a line, a power, a logarithm and the
approach to a floor. Each is fitted by least squares on several windows that end at 1. A short window follows a curve
that has only just bent, and a long one is not misled by noise. So at each distance, a window counts by how little its
laws are expected to err there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

WINDOWS, POINTS_PER_WINDOW = 8, 6  # Each window is half as long as the last, in log u, and so many points lie between.
LONGEST = 2.0  # The longest window reaches back to u = exp(-2), since a power says little of where its curve began.
POWERS = (-5.0, 5.0, 81)  # λ is 1 plus the sinh of these even steps, since only short windows need the large ones.
MOST_GROWTH = 2.0  # No law may have its slope grow by more than exp(2) within one more window.
POWER_SCALE = 1.0  # The prior of λ is Student's t with this scale, around the logarithm: most slopes fade.
SHARED_MISFIT = 0.3  # Laws are told apart by misfits that differ by this share of the best one's.


class Trend(NamedTuple):
    """The slope in u at some distances past the end.

    Attributes:
        weights: The map from the values of any curve at `places` to those slopes, `points x distances`.
        spread: The sd of the slope among the laws.
    """

    weights: Tensor
    spread: Tensor


def places(like: Tensor) -> Tensor:
    """The values of u at which a curve is read. They rise to 1, and crowd there."""
    steps = torch.arange((WINDOWS + 2) * POINTS_PER_WINDOW, device=like.device).to(like)
    return torch.nn.functional.pad((-LONGEST * 2 ** (-steps / POINTS_PER_WINDOW)).exp(), (0, 1), value=1.0)


def trend_of(values: Tensor, rows: Tensor, noise: Tensor, distances: Tensor) -> Trend:
    """For a curve with these `values` at `places`, fitted to so many `rows` from each place on, of that `noise`."""
    u = places(values)
    starts = torch.arange(WINDOWS, device=u.device) * POINTS_PER_WINDOW
    # The trapezoid rule on each window, `windows x points`.
    cells = u.diff() * (torch.arange(len(u) - 1, device=u.device) >= starts[:, None])
    masses = torch.nn.functional.pad(cells, (0, 1)) + torch.nn.functional.pad(cells, (1, 0))
    masses = masses / masses.sum(1, keepdim=True)

    # Each law has a slope of 1 at the end, and is centred on each window: `windows x laws x points`.
    steps = torch.linspace(*POWERS, dtype=u.dtype, device=u.device)
    powers, lengths = 1 + steps.sinh()[:, None], 1 - u[starts, None, None]
    laws = (powers * u.log()).expm1() / powers
    laws = laws - (masses @ laws.mT)[..., None]
    regressions = masses[:, None] * laws / (masses[:, None] * laws.square()).sum(-1, keepdim=True)
    centred = values - masses @ values[:, None]
    end_slopes = regressions @ centred[..., None]
    misfits = (masses[:, None] * (centred[:, None] - end_slopes * laws).square()).sum(-1)

    # What the rows leave unknown of the curve on each window, and so of its rise across it.
    unknown, least = noise / (rows[starts] + 1), misfits.amin(1)
    fit = (least[:, None] - misfits) / (2 * (SHARED_MISFIT * least + unknown))[:, None]
    prior = torch.distributions.StudentT(*u.new_tensor([4, 0, POWER_SCALE])).log_prob(powers.mT) + steps.cosh().log()
    by_law = (fit + prior).masked_fill(((powers - 1) * lengths.log1p())[..., 0] > MOST_GROWTH, -torch.inf).softmax(1)

    # A law has three parameters, so its error grows with the cube of the distance, counted in windows.
    growth = (distances.log1p() / -u[starts, None].log()).log1p()
    log_variances = (least + 2 * unknown).log()[:, None] + 2 * 3 * growth
    # Neighbouring windows share their errors, so the best counts for more than its precision alone would give it.
    shares = (-2 * log_variances).softmax(0)[:, None] * by_law[..., None]

    # A slope that grows is trusted to do so for about as far as its window is long.
    reached = torch.where(powers > 1, lengths * torch.tanh(distances / lengths), distances)
    slopes = (1 + reached) ** (powers - 1)
    # Nor may it start out steeper than the curve has ended, as a long window's law does where the curve has turned.
    at_end = (shares[..., :1] * end_slopes).sum()
    borne_out = (at_end / end_slopes.where(end_slopes != 0, 1.0)).clamp(0, 1)
    slopes = slopes * borne_out.where(powers > 1, 1.0)
    mean = (shares * end_slopes * slopes).sum((0, 1))
    variance = (shares * (end_slopes * slopes - mean).square()).sum((0, 1))
    return Trend(torch.einsum("wlp,wld->pd", regressions, shares * slopes), variance.detach().sqrt())
