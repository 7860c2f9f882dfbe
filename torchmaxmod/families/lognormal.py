"""Relative noise."""

import torch
from torch import Tensor

from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.families.base import refuse_rows
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal


class Lognormal(Normal):
    """`log y` is normal with variance `dispersion`. A y that is negative throughout is mirrored."""

    name, link_name = "lognormal", "log"
    may_shift, auto_links = False, ("log",)

    @classmethod
    def link_for(cls, name: str, y: Tensor, group: Group) -> Link:
        return Link(name, -1.0 if total(y.sign().sum(), group) < 0 else 1.0)

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        remedy = 'A lognormal y is positive throughout, or negative throughout. Use family="gaussian".'
        refuse_rows(link.sign * y <= 0, y, remedy)

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        return super().log_density(y.sign() * y.abs().log(), latent) + self.log_jacobian(y)

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        return super().derivatives(y.sign() * y.abs().log(), latent)

    def censored(self, y: Tensor, latent: Tensor, sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return super().censored(y.sign() * y.abs().log(), latent, sides)

    def shift(self, link: Link) -> Tensor:
        return link.sign * self.dispersion / self.weights / 2

    @classmethod
    def log_jacobian(cls, y: Tensor) -> Tensor:
        return -y.abs().log()

    @classmethod
    def link_variance(cls, variance: Tensor, expected: Tensor) -> Tensor:
        return torch.log1p(variance / expected.square())

    def variance(self, expected: Tensor) -> Tensor:
        return expected.square() * self.dispersion.expm1()

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        sign = _sign(expected[0])
        medians = sign * (torch.log(sign * expected) - self.dispersion / 2)
        return sign * torch.exp(sign * super().quantiles(medians, levels))

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return expected * torch.exp(_sign(expected) * self.dispersion.sqrt() * scores - self.dispersion / 2)


def _sign(expected: Tensor) -> Tensor:
    """1 or -1, also for a response that has rounded to zero."""
    return torch.ones_like(expected).copysign(expected.detach())
