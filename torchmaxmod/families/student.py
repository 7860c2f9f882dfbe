"""Noise with gross outliers."""

import math

import torch
from torch import Tensor

from torchmaxmod.common.types import Group
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal, moments


class Student(Normal):
    """Student's t with four degrees of freedom, whose squared scale is `dispersion`.

    Four discount gross outliers, lose about a tenth of the information on normal noise, and give the distribution
    function and its inverse closed forms (Shaw, 2006).
    """

    name, is_conjugate, is_log_concave = "student", False, False
    auto_charge = 0.15  # Real noise is never quite normal, and a little in the tails is no reason to discount rows.

    @classmethod
    def link_for(cls, name: str, y: Tensor, group: Group) -> Link:
        return super().link_for(name, y.sign(), group)  # Most rows decide on the sign, and not the largest.

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        """The mean and sd of `y` with its outliers pulled in to 2.5 sds, again and again."""
        first = mean, sd = moments(y, group)
        for _ in range(100):
            old, (mean, sd) = sd, moments(y.clamp(mean - 2.5 * sd, mean + 2.5 * sd), group)
            if sd > 0.99 * old:
                return mean, sd
        return first  # nearly all targets are equal

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        # The true curvature is negative at an outlier. This one is the EM algorithm's, whose steps never overshoot.
        precision = 5 / (4 * self.dispersion / self.weights + (y - latent).square())
        return precision * (y - latent), precision

    def information(self, y: Tensor, latent: Tensor) -> Tensor:
        """Fisher's: (ν + 1) / (ν + 3) over the squared scale."""
        return (5 / 7 * self.weights / self.dispersion).expand_as(y)

    def working_rows(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        return y, self.derivatives(y, latent)[1]

    def variance(self, expected: Tensor) -> Tensor:
        return (2 * self.dispersion).expand_as(expected)

    @staticmethod
    def cdf(scores: Tensor) -> Tensor:
        ratio = scores / (scores.square() + 4).sqrt()
        return 0.5 + ratio * (3 - ratio.square()) / 4

    @staticmethod
    def log_cdf(scores: Tensor) -> Tensor:
        # With r as in `cdf` it is (1 + r)² (2 - r) / 4, and 1 + r is written so that it keeps its digits in the tail.
        root = (scores.square() + 4).sqrt()
        far = root + scores.abs()
        rise = torch.where(scores < 0, 4 / far, far) / root
        return 2 * rise.log() + ((3 - rise) / 4).log()

    @staticmethod
    def tail_curvature(scores: Tensor, hazard: Tensor) -> Tensor:
        # The true one is negative far on the wrong side. The floor there makes the row count as an outlier does.
        return hazard * torch.maximum(hazard + 5 * scores / (4 + scores.square()), hazard / 4)

    @staticmethod
    def log_pdf(scores: Tensor) -> Tensor:
        return math.log(3 / 8) - 2.5 * torch.log1p(scores.square() / 4)

    @staticmethod
    def inverse_cdf(levels: Tensor) -> Tensor:
        ratio = 2 * torch.sin(torch.asin(2 * levels - 1) / 3)
        return 2 * ratio / (1 - ratio.square()).clamp_min(1e-30).sqrt()

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected + self.dispersion.sqrt() * self.inverse_cdf(torch.special.ndtr(scores))
