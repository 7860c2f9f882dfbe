"""What the pilot's posterior mean does along each input, and along each pair."""

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.gaussian import FunctionSpace
from torchmaxmod.inference.prior import build_prior
from torchmaxmod.maxmod.pilot import Pilot

PROBES = 128


class Effects:
    """The mean `Σ_i w_i Π_j k_j(x_j, X_ij)` of each block, probed around some of the data rows."""

    def __init__(self, pilot: Pilot, layout: Layout, data: Data) -> None:
        self.layout, self.data, self.noise = layout, data, pilot.noise
        self.prior = build_prior(layout, pilot.domain, pilot.kernel, pilot.mean)
        gaussian = FunctionSpace(self.prior, data, pilot.raw_noise.exp())
        self.weights = torch.cholesky_solve(gaussian.centred[:, None], gaussian.triangle)[:, 0]
        self.probes = torch.arange(min(PROBES, data.count), device=self.weights.device)

    def _factors(self, block: int, rows: Tensor) -> Tensor:
        """Each input's kernel between `rows` and all rows: `probes x d x n`."""
        factors = []
        for dims, matrix in self.prior.factors[block]:
            features = self.data.features(self.layout, dims)
            factors.append(features[rows] @ matrix @ features.mT)
        stack = torch.stack(factors, 1)
        return stack.where(stack != 0, 1e-30)

    def second_moments(self) -> dict[int, Tensor]:
        """For each input, `E[f(s) f(t)]` between its knots, over the other inputs of its block.

        The mean alone is too smooth where data are few, so a share of the prior is added.
        """
        moments = {}
        for index, block in enumerate(self.prior.factors):
            factors = self._factors(index, self.probes if len(block) > 1 else self.probes[:1])
            product = self.weights * factors.prod(1)
            for axis, (dims, matrix) in enumerate(block):
                features = self.data.features(self.layout, dims)
                mass, slices = features.mean(0), product / factors[:, axis] @ features @ matrix
                slices = slices - (slices @ mass)[:, None]
                moment = slices.mT @ slices / len(slices)
                spread = (mass @ matrix.diagonal() - mass @ matrix @ mass).clamp_min(1e-12 * matrix[0, 0])
                share = 0.2 * mass @ moment.diagonal() + 3 * self.noise / self.data.count
                moments[dims[0]] = moment + share / spread * matrix
        return moments

    def interactions(self) -> Tensor:
        """For each pair of inputs of the first block, the mean squared mixed difference between two rows."""
        factors = self._factors(0, self.probes)
        ratios = 1 - self._factors(0, (self.probes + self.data.count // 2) % self.data.count) / factors
        return ((ratios * (self.weights * factors.prod(1))[:, None]) @ ratios.mT).square().mean(0) / 4
