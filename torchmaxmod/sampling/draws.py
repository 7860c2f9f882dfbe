"""A set of draws, and how well Markov chains mix, after Gelman et al., Bayesian Data Analysis, chapter 11."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import UNBOUNDED, value_limits
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.gp.mapped import Mapped
from torchmaxmod.paths.paths import Paths
from torchmaxmod.paths.tails import Tails
from torchmaxmod.sampling.diagnostics import Diagnostics


@dataclass(frozen=True)
class Draws:
    """Coefficient draws, `count x size`, each checked against every inequality of `system`, on whose basis they are.

    Under `Unimodal`, `system` has the commonest turn, and each other draw was checked with its own.
    """

    coefficients: Tensor
    system: InequalitySystem
    diagnostics: Diagnostics
    noise_share: float = 1.0  # Of the fitted noise, for new rows. The draws may hold some, or it may be too low.
    moved_mean: Tensor | None = None  # Their mean with the shape, if it need not have that by itself.
    offsets: Tensor | None = None  # What each adds to its response, after the link.
    tails: Tails | None = None
    mapped: Mapped | None = None  # The solution's, on their basis.

    @classmethod
    def of(
        cls,
        coefficients: Tensor,
        system: InequalitySystem,
        diagnostics: Diagnostics,
        noise_share: float = 1.0,
        moved_mean: Tensor | None = None,
    ) -> "Draws":
        """Laid out for evaluation."""
        return cls(coefficients.mT.contiguous().mT, system, diagnostics, noise_share, moved_mean)

    @property
    def basis(self) -> HatBasis:
        return self.system.basis

    def paths(self, of_mode: Paths) -> Paths:
        """The map from these coefficients to what `of_mode` gives for the MAP's."""
        tails, fibres = of_mode.tails and self.tails, None if self.mapped is None else self.mapped.fibres
        # Lines that go on past the domain are not cut off at the bounds, so nothing would keep an offset within those.
        is_loose = of_mode.limits == UNBOUNDED and value_limits(self.system.constraints) != UNBOUNDED
        drawn = dataclasses.replace(of_mode, basis=self.basis, is_drawn=True)
        return dataclasses.replace(drawn, tails=tails, fibres=fibres, offsets=None if is_loose else self.offsets)


def normal(count: int, width: int, generator: torch.Generator) -> Tensor:
    """Standard normal points, on the generator's device."""
    return torch.randn(count, width, generator=generator, dtype=torch.float64, device=generator.device)


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The effective sample size and split R-hat of each column of `steps x chains x columns`."""
    half = len(draws) // 2
    split = torch.cat([draws[:half], draws[half : 2 * half]], 1)
    means = split.mean(0)
    spectrum = torch.fft.rfft(split - means, n=2 * half, dim=0)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariance = torch.fft.irfft(power, n=2 * half, dim=0)[:half] / half
    within = covariance[0] * half / (half - 1)
    pooled = covariance[0] + means.var(0)
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's rule: add pairs of lags while their sums stay positive and falling.
    pairs = correlation[: half // 2 * 2].unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp_min(0)
    total = half * split.shape[1]
    return total / (2 * pairs.sum(0) - 1).clamp_min(1), (pooled / within).sqrt()
