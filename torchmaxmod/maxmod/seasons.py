"""The test for a season along one input: a period, with all its overtones at once.

A jagged season, such as a peak in one month, spreads its variance over many overtones, and none need stand out alone.
But the periodogram's highest peak is nearly always one of them. So each period that has this peak as an overtone is
tried, by least squares on its first few overtones together (Schwarzenberg-Czerny, 1996).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.special

from torchmaxmod import _settings as settings

PADDING = settings.CELLS_FOR_A_CYCLE + 1  # The periodogram has this many frequencies from one whole one to the next.
LOWEST = settings.CELLS_FOR_A_CYCLE - 1 / PADDING  # From the first row to the last, three whole periods lack one step.


class Series(NamedTuple):
    """Residuals of mean zero with their weights, at distinct `places` from 0 to 1."""

    places: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray

    @property
    def rows(self) -> float:
        """How many rows of equal weight they are worth. That is fewer if heavy rows are as noisy as the others."""
        weighted = self.weights * self.residuals
        return min(self.weights.sum() * (weighted @ self.residuals) / (weighted @ weighted + 1e-300), len(weighted))


class Season(NamedTuple):
    """Its periods from 0 to 1, the variance at each multiple of that frequency, and its log odds against noise."""

    frequency: float
    variances: np.ndarray
    log_odds: float


def find_season(series: Series, bins: int, highest: float, chance: float) -> Season | None:
    """The likeliest season with no overtone above the frequency `highest`, if it is significant at the level `chance`.

    The periodogram rounds each place to a multiple of `1 / bins`.
    """
    if (rows := series.rows) <= settings.CELLS_FOR_A_CYCLE**2:
        return None
    rivals = []
    for frequency in _candidates(series, bins, highest):
        counts = np.arange(1, np.clip(highest // frequency, 1, settings.OVERTONES) + 1, dtype=int)
        odds = _log_odds(_Regression(series, frequency, len(counts)).shares, counts, frequency, rows)
        rivals.append((odds.max(), frequency, int(counts[odds.argmax()])))
    if not rivals:
        return None
    _, frequency, count = max(rivals)
    frequency = _refined(series, frequency, count)
    fit = _Regression(series, frequency, count)
    log_odds = float(_log_odds(fit.shares[-1], np.array(count), frequency, rows))
    if frequency >= LOWEST and log_odds > -math.log(chance) and fit.predicts_better():
        return Season(frequency, fit.variances(), log_odds)
    return None


def _log_odds(shares: np.ndarray, counts: np.ndarray, frequency: np.ndarray | float, rows: float) -> np.ndarray:
    """Against normal noise, if `counts` sinusoids at the multiples of `frequency` explain these `shares` of the rows.

    Under noise such a share has a beta distribution, and this is Chernoff's bound on its tail. As with the grids, a
    higher frequency gets a smaller part of the level; so do more overtones, which also tell more frequencies apart.
    """
    expected = np.minimum(2 * counts / (rows - 1), 1 - settings.PRECISION)
    shares = np.maximum(np.minimum(shares, 1 - settings.PRECISION), expected)
    surprise = scipy.special.rel_entr(expected, shares) + scipy.special.rel_entr(1 - expected, 1 - shares)
    return (rows - 1) / 2 * surprise - 2 * np.log(frequency * counts)


def _candidates(series: Series, bins: int, highest: float) -> Iterator[float]:
    """Near the periodogram's highest peak, near half its frequency, a third and so on: the best frequency of each.

    Summed power is near what least squares explains, so a frequency that it makes no likelier than noise is left out.
    """
    places, residuals, weights = series
    sums, rows = np.bincount(np.rint(places * bins).astype(int), weights * residuals), series.rows
    power = np.abs(scipy.fft.rfft(sums, PADDING * bins)[: round(PADDING * highest) + 1]) ** 2
    shares = 2 * power / (weights.sum() * (weights @ residuals**2))
    peak = LOWEST + shares[round(PADDING * LOWEST) :].argmax() / PADDING
    for order in range(1, min(int((peak + 1 / 2) / LOWEST), settings.OVERTONES) + 1):
        # The peak is known to within half a period, and the last overtone must be hit as closely as the first.
        low, high = max((peak - 1 / 2) / order, LOWEST), (peak + 1 / 2) / order
        counts = np.arange(1, min(int(highest / low), settings.OVERTONES) + 1)
        frequencies = np.linspace(low, high, math.ceil(PADDING * len(counts) / order) + 1)[:, None]
        indices = np.rint(PADDING * frequencies * counts).astype(int)
        summed = np.where(indices < len(shares), shares.take(indices, mode="clip"), 0).cumsum(1)
        odds = _log_odds(summed, counts, frequencies, rows)
        if odds.max() > 0:
            yield float(frequencies[odds.max(1).argmax(), 0])


def _refined(series: Series, frequency: float, count: int) -> float:
    """The frequency near the given one at which so many sinusoids fit best."""
    reach = 1 / (2 * count)  # This moves the last overtone by half a period.
    found = scipy.optimize.minimize_scalar(
        lambda shift: -_Regression(series, frequency + reach * shift, count).shares[-1], bounds=(-1, 1)
    )
    return frequency + reach * float(found.x)


class _Regression:
    """Weighted least squares on a constant, and on the sinusoids at the first `count` multiples of `frequency`.

    Attributes:
        shares: Of the residuals' sum of squares, what the first sinusoid explains, the first two, and so on.
    """

    def __init__(self, series: Series, frequency: float, count: int) -> None:
        places, residuals, weights = series
        waves = np.exp(2j * np.pi * frequency * places)[:, None].repeat(count, 1).cumprod(1).view(float)
        roots = np.sqrt(weights / weights.sum())
        self._design, self._targets = roots[:, None] * np.c_[np.ones(len(places)), waves], roots * residuals
        # At two even steps a period, the sine is zero at every row. A small ridge keeps its coefficient at zero too.
        gram = self._design.T @ self._design + settings.PRECISION * np.eye(2 * count + 1)
        self._root = np.linalg.cholesky(gram)
        self._white = scipy.linalg.solve_triangular(self._root, self._design.T @ self._targets, lower=True)
        self.shares = (self._white**2).cumsum()[2::2] / (self._targets @ self._targets)

    def variances(self) -> np.ndarray:
        """What each sinusoid adds to the variance that those before it explain."""
        return (self._white[1:] ** 2).reshape(-1, 2).sum(1)

    def predicts_better(self) -> bool:
        """Whether its leave-one-out loss is a standard error below that of no season.

        The odds assume normal noise, and two outliers always lie some period apart. But they predict no third one.
        """
        basis = scipy.linalg.solve_triangular(self._root, self._design.T, lower=True)
        left_out = (self._targets - self._white @ basis) / (1 - (basis**2).sum(0)).clip(settings.PRECISION)
        savings = self._targets**2 - left_out**2
        return bool(savings.mean() > savings.std() / math.sqrt(len(savings)))
