"""New observations, given draws of their expected value. Draws run along the first axis."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchmaxmod._modules import is_differentiated
from torchmaxmod.problem.likelihoods import FREEDOM

COUNT_DRAWS = 64  # evenly ranked draws, which place a whole number well enough


@dataclass(frozen=True)
class Outcome(ABC):
    """The distribution of an observation. Its one tensor, `size`, has a value for each point."""

    size: Tensor

    def sized(self, size: Tensor) -> Self:
        """For other points."""
        return dataclasses.replace(self, size=size)

    def mean(self, expected: Tensor) -> Tensor:
        """For each draw."""
        return expected

    @abstractmethod
    def variance(self, expected: Tensor) -> Tensor:
        """For each draw."""

    @abstractmethod
    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        """Of the mixture over the draws: `levels x ...`."""

    @abstractmethod
    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        """For each draw, the observation whose rank is that of a standard normal score."""


@dataclass(frozen=True)
class Normal(Outcome):
    """Noise of variance `size`."""

    def variance(self, expected: Tensor) -> Tensor:
        return self.size.expand_as(expected)

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        plain, sd = quantiles(expected, levels), self.size.clamp_min(1e-300).sqrt()
        noisy = [self._mixture_quantile(expected, sd, level, start) for level, start in zip(levels, plain, strict=True)]
        return torch.stack(noisy).where(self.size > 0, plain)

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected + self.size.sqrt() * scores

    @staticmethod
    def cdf(scores: Tensor) -> Tensor:
        return torch.special.ndtr(scores)

    @staticmethod
    def log_density(scores: Tensor) -> Tensor:
        return -(scores.square() + math.log(2 * math.pi)) / 2

    @staticmethod
    def inverse_cdf(levels: Tensor) -> Tensor:
        return torch.special.ndtri(levels)

    def _mixture_quantile(self, draws: Tensor, sd: Tensor, level: Tensor, start: Tensor) -> Tensor:
        """Solve `mean(cdf((x - draws) / sd)) = level` by Newton steps, kept inside a bracket."""
        with torch.no_grad():
            shift = sd * self.inverse_cdf(level)
            low, high, x = draws.amin(0) + shift, draws.amax(0) + shift, start + shift
            for _ in range(60):
                scores = (x - draws) / sd
                miss = self.cdf(scores).mean(0) - level
                if not (miss.abs() > 1e-11).any():
                    break
                low, high = x.where(miss < 0, low), x.where(miss > 0, high)
                newton = x - miss * sd / self.log_density(scores).exp().mean(0)
                x = newton.where((newton >= low) & (newton <= high), (low + high) / 2)
        # Each Newton step from the root doubles the number of derivatives that are right, and leaves the value.
        for _ in range(2 * is_differentiated(draws)):
            scores = (x - draws) / sd
            miss = self.cdf(scores).mean(0) - level
            x = x - sd * (miss - miss.detach()) / self.log_density(scores).exp().mean(0).clamp_min(1e-100)
        return x


@dataclass(frozen=True)
class Lognormal(Outcome):
    """Noise of variance `size` in the logarithm."""

    sign: float

    def variance(self, expected: Tensor) -> Tensor:
        return expected.square() * self.size.expm1()

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        medians = self.sign * (torch.log(self.sign * expected) - self.size / 2)
        return self.sign * torch.exp(self.sign * Normal(self.size).quantiles(medians, levels))

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected * torch.exp(self.sign * self.size.sqrt() * scores - self.size / 2)


@dataclass(frozen=True)
class StudentT(Normal):
    """Student's t, whose squared scale is `size`. Its four degrees of freedom give it closed forms."""

    def variance(self, expected: Tensor) -> Tensor:
        return (FREEDOM / (FREEDOM - 2) * self.size).expand_as(expected)

    @staticmethod
    def cdf(scores: Tensor) -> Tensor:
        ratio = scores / (scores.square() + 4).sqrt()
        return 0.5 + ratio * (3 - ratio.square()) / 4

    @staticmethod
    def log_density(scores: Tensor) -> Tensor:
        return math.log(3 / 8) - 2.5 * torch.log1p(scores.square() / 4)

    @staticmethod
    def inverse_cdf(levels: Tensor) -> Tensor:
        ratio = 2 * torch.sin(torch.asin(2 * levels - 1) / 3)
        return 2 * ratio / (1 - ratio.square()).clamp_min(1e-30).sqrt()

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected + self.size.sqrt() * self.inverse_cdf(torch.special.ndtr(scores))


@dataclass(frozen=True)
class Counts(Outcome):
    """Successes out of `size` trials, or events in an exposure of `size`."""

    family: str
    dispersion: float

    def mean(self, expected: Tensor) -> Tensor:
        return expected * self.size

    def variance(self, expected: Tensor) -> Tensor:
        mean = self.mean(expected)
        if self.family == "negative_binomial":
            return mean * (1 + self.dispersion * mean)
        return self.dispersion * mean * (1 - expected if self.family == "binomial" else 1)

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        few = quantiles(
            expected.detach(), (torch.arange(COUNT_DRAWS, device=expected.device).to(expected) + 0.5) / COUNT_DRAWS
        )
        return torch.stack([self._least(few, level.expand(few.shape[1:]), True) for level in levels])

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return self._least(expected.detach(), torch.special.ndtr(scores).expand_as(expected), False).to(expected)

    def _least(self, expected: Tensor, levels: Tensor, mixed: bool) -> Tensor:
        """The least count whose distribution function reaches `levels`, by bisection; `mixed` pools the draws."""
        reach = self.mean(expected) + (self.variance(expected) / (1 - levels).clamp_min(1e-12)).sqrt()  # by Cantelli
        high = (reach.amax(0) if mixed else reach).ceil()
        high = torch.minimum(high, self.size) if self.family == "binomial" else high
        value, size, wanted, top = (t.detach().double().cpu().numpy() for t in (expected, self.size, levels, high))
        below = np.full_like(top, -1.0)
        while (top - below > 1).any():
            middle = np.maximum((below + top) // 2, 0)
            chance = self._cdf(middle, value, size)
            enough = (chance.mean(0) if mixed else chance) >= wanted
            below, top = np.where(enough, below, np.minimum(middle, top)), np.where(enough, middle, top)
        return torch.from_numpy(np.asarray(top)).to(expected)

    def _cdf(self, count: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Counts that scatter more than a binomial or a Poisson count as fewer, larger events."""
        spread = self.dispersion
        if self.family == "negative_binomial":
            return scipy.special.betainc(1 / spread, count + 1, 1 / (1 + spread * size * expected))
        events = (count + 0.5) / spread + 0.5
        if self.family == "poisson":
            return scipy.special.gammaincc(events, size * expected / spread)
        rest = np.maximum(size - count - 0.5, 0) / spread + 0.5
        return np.where(count >= size, 1.0, scipy.special.betainc(rest, events, 1 - expected))


def quantiles(values: Tensor, levels: Tensor) -> Tensor:
    """Quantiles over the first axis of `values`: `levels x ...`."""
    ordered = values.movedim(0, -1).sort().values.movedim(-1, 0)
    place = (levels * len(values) - 0.5).clamp(0, len(values) - 1)
    below, above = ordered[place.floor().long()], ordered[place.ceil().long()]
    return torch.lerp(below, above, place.frac().reshape(-1, *[1] * (values.ndim - 1)))
