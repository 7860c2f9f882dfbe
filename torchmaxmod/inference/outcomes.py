"""New observations, given draws of their expected value. Draws run along the first axis."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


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
        noisy = [_mixture_quantile(expected, sd, level, start) for level, start in zip(levels, plain, strict=True)]
        return torch.stack(noisy).where(self.size > 0, plain)

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected + self.size.sqrt() * scores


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


def quantiles(values: Tensor, levels: Tensor) -> Tensor:
    """Quantiles over the first axis of `values`: `levels x ...`."""
    ordered = values.movedim(0, -1).sort().values.movedim(-1, 0)
    place = (levels * len(values) - 0.5).clamp(0, len(values) - 1)
    below, above = ordered[place.floor().long()], ordered[place.ceil().long()]
    return torch.lerp(below, above, place.frac().reshape(-1, *[1] * (values.ndim - 1)))


def _mixture_quantile(draws: Tensor, sd: Tensor, level: Tensor, start: Tensor) -> Tensor:
    """Solve `mean(Φ((x - draws) / sd)) = level` by Newton steps, kept inside a bracket."""
    with torch.no_grad():
        shift = sd * torch.special.ndtri(level)
        low, high, x = draws.amin(0) + shift, draws.amax(0) + shift, start + shift
        for _ in range(60):
            scores = (x - draws) / sd
            miss = torch.special.ndtr(scores).mean(0) - level
            if not (miss.abs() > 1e-11).any():
                break
            low, high = x.where(miss < 0, low), x.where(miss > 0, high)
            newton = x - miss * sd * (2 * torch.pi) ** 0.5 / (-0.5 * scores.square()).exp().mean(0)
            x = newton.where((newton >= low) & (newton <= high), (low + high) / 2)
        shares = (-0.5 * scores.square()).softmax(0)
    # By the implicit function theorem, the quantile follows each draw by its share of the density.
    return x + (shares * (draws - draws.detach())).sum(0)
