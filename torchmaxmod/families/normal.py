"""Normal noise."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.links import Link
from torchmaxmod.families.quantiles import mixture_quantiles, quantiles


class Normal(Family):
    """`y = f + √(dispersion / weight) ε`, with ε standard normal. A subclass may give ε another distribution."""

    name, link_name = "gaussian", "identity"
    is_additive = is_conjugate = is_scale = may_scale = may_shift = True
    auto_links: ClassVar[tuple[str, ...]] = ("identity", "log")

    @classmethod
    def link_for(cls, name: str, y: Tensor, group: Group) -> Link:
        return Link(name, -1.0 if name == "log" and total(y.sum(), group) < 0 else 1.0)

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        return moments(link(y), group)

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        variance = self.dispersion / self.weights
        return self.log_pdf((y - latent) / variance.sqrt()) - variance.log() / 2

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        precision = (self.weights / self.dispersion).expand_as(y)
        return precision * (y - latent), precision

    def working_rows(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        slope, precision = self.derivatives(y, latent)
        return latent + slope / precision, precision

    def censored(self, y: Tensor, latent: Tensor, sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log chance of a value above `y` (a side of 1) or below it (-1), with its slope and curvature."""
        sd = (self.dispersion / self.weights).sqrt()
        scores = sides * (latent - y) / sd
        log_chance = self.log_cdf(scores)
        hazard = (self.log_pdf(scores) - log_chance).exp()
        return log_chance, sides * hazard / sd, self.tail_curvature(scores, hazard) / sd.square()

    def variance(self, expected: Tensor) -> Tensor:
        return self.dispersion.expand_as(expected)

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        sd, is_normal = self.dispersion.clamp_min(1e-300).sqrt(), self.cdf is Normal.cdf
        noisy = mixture_quantiles(self, expected, sd, levels, is_normal)
        return noisy if (self.dispersion > 0).all() else noisy.where(self.dispersion > 0, quantiles(expected, levels))

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected + self.dispersion.sqrt() * scores

    @staticmethod
    def cdf(scores: Tensor) -> Tensor:
        return (scores * math.sqrt(1 / 2)).erf_().mul(1 / 2).add_(1 / 2)  # It takes half the time of `ndtr`.

    @staticmethod
    def log_cdf(scores: Tensor) -> Tensor:
        return torch.special.log_ndtr(scores)

    @staticmethod
    def tail_curvature(scores: Tensor, hazard: Tensor) -> Tensor:
        """Minus the second derivative of `log_cdf`, whose first derivative is `hazard`."""
        return torch.where(scores < -1e3, 1.0, hazard * (hazard + scores))  # That far out the sum is all rounding.

    @staticmethod
    def log_pdf(scores: Tensor) -> Tensor:
        return torch.addcmul(scores.new_tensor(-math.log(2 * math.pi) / 2), scores, scores, value=-1 / 2)

    @staticmethod
    def inverse_cdf(levels: Tensor) -> Tensor:
        return torch.special.ndtri(levels)


def moments(y: Tensor, group: Group) -> tuple[float, float]:
    """The mean and sd of `y` over all ranks. Constant targets take their own size as the unit."""
    y, count = y.detach(), int(total(y.new_tensor(len(y)), group))
    mean = total(y.sum(), group) / count
    sd = (total((y - mean).square().sum(), group) / max(count - 1, 1)).sqrt()
    if not sd.isfinite():
        raise InputError("train_Y is too large to square in float64. Rescale it.")
    return float(mean), float(sd if sd > 1e-14 * mean.abs() else mean.abs() if mean != 0 else 1.0)
