"""The test for a season along one input: a period, with all its overtones at once.

A jagged season, such as a peak in one month, spreads its variance over many overtones, and none need stand out alone.
But the periodogram's highest peak is nearly always one of them. So each period that has this peak as an overtone is
tried, by least squares on its first few overtones together (Schwarzenberg-Czerny, 1996).

Places run from 0 to 1, so a frequency is a number of periods in the range of the rows.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.special

from torchmaxmod.common import settings

PADDING = settings.CELLS_FOR_A_CYCLE + 1  # The periodogram has this many frequencies from one whole one to the next.
# A season must be seen three times. But 36 monthly rows span only 35 months, so the next lower frequency counts too.
LOWEST = settings.CELLS_FOR_A_CYCLE - 1 / PADDING
OVERTONES = 32  # A season is tested with up to this many sinusoids, which follow any profile of a year in weeks.
FOLDS = 10  # Its periods are left out in this many groups, to see whether it repeats.
ROUNDING = 2e-9  # It keeps shares below one, and matrices regular, where a season fits the rows exactly.


@dataclass(frozen=True)
class Series:
    """Residuals of mean zero along one input.

    Attributes:
        places: Distinct, from 0 to 1.
        residuals: At each place.
        weights: Theirs.
        highest: The highest frequency that the places can show.
        freedom: The residuals' degrees of freedom, as a share of the rows; the fit has used up the others.
    """

    places: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    highest: float
    freedom: float = 1.0

    @cached_property
    def rows(self) -> float:
        """How many independent rows of equal weight they are worth: fewer if heavy rows are as noisy as the others."""
        weighted = self.weights * self.residuals
        worth = self.weights.sum() * (weighted @ self.residuals) / (weighted @ weighted + 1e-300)
        return self.freedom * min(worth, len(weighted))

    def orders(self, frequency: float) -> np.ndarray:
        """Which multiples of a frequency are tested: 1, 2, 3 and so on."""
        return np.arange(1, np.clip(int(self.highest / frequency), 1, OVERTONES) + 1)


class Season(NamedTuple):
    """A frequency, the variance at each of its multiples, and the log odds of that against noise."""

    frequency: float
    variances: np.ndarray
    log_odds: float


def find_season(series: Series, bins: int, chance: float) -> Season | None:
    """The likeliest season, if it is significant at the level `chance`. The periodogram rounds places to `bins`."""
    if series.rows <= settings.CELLS_FOR_A_CYCLE**2:  # That is three periods of three rows, the least that could show.
        return None
    rough = _likeliest(series, _candidates(series, bins))
    if rough is None:
        return None
    # Twice the period holds all the overtones too, and may have led only because its frequency was nearer the mark.
    best = _likeliest(series, _refined(series, rough) * np.arange(1, len(rough.variances) + 1))
    if best is None or best.frequency < LOWEST or best.log_odds < -math.log(chance):
        return None
    return best if _repeats(series, best) else None


def _candidates(series: Series, bins: int) -> Iterator[float]:
    """Near the periodogram's highest peak, near half its frequency, a third and so on: the best frequency of each.

    Summed power is near what least squares explains, so a frequency that it makes no likelier than noise is left out.
    """
    weighted = series.weights * series.residuals
    sums = np.bincount(np.rint(series.places * bins).astype(int), weighted)
    power = np.abs(scipy.fft.rfft(sums, PADDING * bins)[: round(PADDING * max(series.highest, LOWEST)) + 1]) ** 2
    shares = 2 * power / (series.weights.sum() * (weighted @ series.residuals))
    peak = LOWEST + shares[round(PADDING * LOWEST) :].argmax() / PADDING
    for order in range(1, min(int((peak + 1 / 2) / LOWEST), OVERTONES) + 1):
        # The peak is known to within half a period, and the last overtone must be hit as closely as the first.
        low, high = max((peak - 1 / 2) / order, LOWEST), (peak + 1 / 2) / order
        orders = series.orders(low)
        frequencies = np.linspace(low, high, math.ceil(PADDING * len(orders) / order) + 1)[:, None]
        indices = np.rint(PADDING * frequencies * orders).astype(int)
        summed = np.where(indices < len(shares), shares.take(indices, mode="clip"), 0).cumsum(1)
        odds = _log_odds(summed, orders, frequencies, series.rows)
        if odds.max() > 0:  # Both `summed` and `odds` are frequencies x numbers of sinusoids.
            likeliest_number = odds.max(0).argmax()
            yield float(frequencies[summed[:, likeliest_number].argmax(), 0])


def _log_odds(shares: np.ndarray, counts: np.ndarray, frequency: np.ndarray | float, rows: float) -> np.ndarray:
    """Against normal noise, if `counts` sinusoids at the multiples of `frequency` explain these `shares` of the rows.

    Under noise such a share has a beta distribution, and this is Chernoff's bound on its tail. Many seasons are
    tested, so the chance of a false alarm is shared among them. A higher frequency gets a smaller part of it; so do
    more overtones, which also tell more frequencies apart.
    """
    expected = np.minimum(2 * counts / (rows - 1), 1 - ROUNDING)
    shares = np.maximum(np.minimum(shares, 1 - ROUNDING), expected)
    surprise = scipy.special.rel_entr(expected, shares) + scipy.special.rel_entr(1 - expected, 1 - shares)
    return (rows - 1) / 2 * surprise - 2 * np.log(frequency * counts)


def _likeliest(series: Series, frequencies: Iterable[float]) -> Season | None:
    """The season with the highest odds, among these frequencies and every number of overtones."""
    whole, seasons = np.average(series.residuals**2, weights=series.weights), []
    for frequency in frequencies:
        orders = series.orders(frequency)
        variances = _explained(series, frequency, len(orders))
        odds = _log_odds(variances.cumsum() / whole, orders, frequency, series.rows)
        seasons.append(Season(float(frequency), variances[: odds.argmax() + 1], float(odds.max())))
    return max(seasons, key=lambda season: season.log_odds, default=None)


def _refined(series: Series, season: Season) -> float:
    """The frequency near that of `season` at which as many sinusoids fit best."""
    count = len(season.variances)
    reach = 1 / (2 * count)  # This moves the last overtone by half a period.
    found = scipy.optimize.minimize_scalar(
        lambda shift: -_explained(series, season.frequency + reach * shift, count).sum(), bounds=(-1, 1)
    )
    return season.frequency + reach * float(found.x)


def _explained(series: Series, frequency: float, count: int) -> np.ndarray:
    """What each of the first `count` multiples of `frequency` adds to the variance that those before explain."""
    design, targets = _weighted_rows(series, frequency, count)
    # At two even steps a period, the sine is zero at every row. A small ridge keeps its coefficient at zero too.
    root = np.linalg.cholesky(design.T @ design + ROUNDING * np.eye(2 * count + 1))
    white = scipy.linalg.solve_triangular(root, design.T @ targets, lower=True)
    return (white[1:] ** 2).reshape(-1, 2).sum(1)


def _repeats(series: Series, season: Season) -> bool:
    """Whether the other periods predict each period better than no season does, by a standard error.

    Enough overtones can fit one step, one cluster of rows or two outliers. But those do not come back.
    """
    count, explained = len(season.variances), season.variances.sum()
    design, targets = _weighted_rows(series, season.frequency, count)
    # This ridge is the noise over the variance of a coefficient. A phase that no other period has is predicted as zero.
    ridge = max((targets @ targets - explained) / len(targets) / (explained / count), ROUNDING)
    gram, moments = design.T @ design + ridge * np.eye(2 * count + 1), design.T @ targets
    folds, savings = (season.frequency * series.places).astype(int) % FOLDS, []
    for fold in np.unique(folds):
        rows, own = design[folds == fold], targets[folds == fold]
        errors = own - rows @ np.linalg.solve(gram - rows.T @ rows, moments - rows.T @ own)
        savings.append(own @ own - errors @ errors)
    # The sum exceeds the norm just if the mean exceeds its standard error. It must also be no trifle beside the fit.
    return bool(sum(savings) > max(np.linalg.norm(savings), explained / FOLDS))


def _weighted_rows(series: Series, frequency: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The design of a constant and `count` sinusoids, and the targets, both times the roots of the weights."""
    # The powers of exp(iφ), seen as real numbers, are cos φ, sin φ, cos 2φ, sin 2φ and so on.
    waves = np.exp(2j * np.pi * frequency * series.places)[:, None].repeat(count, 1).cumprod(1).view(float)
    roots = np.sqrt(series.weights / series.weights.sum())
    return np.hstack([roots[:, None], roots[:, None] * waves]), roots * series.residuals
