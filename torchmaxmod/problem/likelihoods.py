"""The families that are not Gaussian, as functions of the latent value at each row.

Laplace's method replaces each by a Gaussian observation with the same slope: a working target and a precision.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

FREEDOM = 4.0  # of Student's t: it discounts gross outliers, and loses about a tenth of the rows' worth on clean data
LEAST_PRECISION = 1e-9  # of a row that says next to nothing, such as a zero where the rate has vanished


@dataclass(frozen=True)
class Likelihood(ABC):
    """Of observations `y`, whose trials or exposures are `sizes`; latent values broadcast against them.

    Attributes:
        y: The observations.
        sizes: Trials or exposures; or ones.
        weights: Precisions: how much each row counts.
        dispersion: Student's squared scale; the variance of the negative binomial's random factor; or for the
            binomial and the Poisson, how many times their own variance the counts have.
    """

    y: Tensor
    sizes: Tensor
    weights: Tensor
    dispersion: Tensor | float

    @abstractmethod
    def log_density(self, latent: Tensor) -> Tensor:
        """For each row, up to what depends on neither the latent value nor a dispersion that is trained."""

    @abstractmethod
    def slopes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The derivative of `log_density`, and a positive curvature."""

    def working(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The targets and precisions of Gaussian rows that imitate these around `latent`."""
        slope, curvature = self.slopes(latent)
        curvature = curvature + LEAST_PRECISION * slope.abs() + 1e-300
        return latent + slope / curvature, curvature


class Student(Likelihood):
    def log_density(self, latent: Tensor) -> Tensor:
        variance = self.dispersion / self.weights
        constant = math.lgamma((FREEDOM + 1) / 2) - math.lgamma(FREEDOM / 2) - math.log(math.pi * FREEDOM) / 2
        return (
            constant
            - variance.log() / 2
            - (FREEDOM + 1) / 2 * torch.log1p((self.y - latent).square() / (FREEDOM * variance))
        )

    def slopes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        # The true curvature is negative at an outlier. This one is the EM algorithm's, whose steps never overshoot.
        precision = (FREEDOM + 1) / (FREEDOM * self.dispersion / self.weights + (self.y - latent).square())
        return precision * (self.y - latent), precision

    def working(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        return self.y, self.slopes(latent)[1]


class Binomial(Likelihood):
    def log_density(self, latent: Tensor) -> Tensor:
        return (
            self.weights / self.dispersion * (self.y * logsigmoid(latent) + (self.sizes - self.y) * logsigmoid(-latent))
        )

    def slopes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        chance, rest, share = latent.sigmoid(), (-latent).sigmoid(), self.weights / self.dispersion
        return share * (self.y * rest - (self.sizes - self.y) * chance), share * self.sizes * chance * rest


class Poisson(Likelihood):
    def log_density(self, latent: Tensor) -> Tensor:
        return self.weights / self.dispersion * (self.y * latent - self.sizes * latent.exp())

    def slopes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        mean, share = self.sizes * latent.exp(), self.weights / self.dispersion
        return share * (self.y - mean), share * mean


class NegativeBinomial(Likelihood):
    def log_density(self, latent: Tensor) -> Tensor:
        shape = torch.as_tensor(self.dispersion, dtype=self.y.dtype, device=self.y.device).reciprocal()
        odds = latent + (self.sizes / shape).log()
        return self.weights * (
            (self.y + shape).lgamma() - shape.lgamma() + self.y * logsigmoid(odds) + shape * logsigmoid(-odds)
        )

    def slopes(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.sizes * latent.exp()
        spread = 1 + self.dispersion * mean
        return self.weights * (self.y - mean) / spread, self.weights * mean * (
            1 + self.dispersion * self.y
        ) / spread.square()


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "student": Student,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
