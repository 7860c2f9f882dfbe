"""The seasons of a curve as sinusoids, which can go on past its end."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

RECENT = 6  # A season's size and phase drift, so they are read from this many of the last periods.
POINTS = 4_096  # The curve is read at no more points than this, and at eight in each of the shortest period.


class Waves(NamedTuple):
    """`Σ_k sizes_k cos(rates_k d + phases_k)` for each of `S` curves, at a distance d past the end."""

    rates: Tensor
    phases: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, curves: Callable[[Tensor], Tensor], periods: Sequence[float], like: Tensor) -> "Waves":
        """By least squares beside a cubic trend. `curves` gives `S x n` values at distances from -1 to 0."""
        length = min(RECENT * max(periods), 1.0)
        count = min(math.ceil(8 * length / min(periods)) + 8, POINTS)
        back = torch.linspace(-1, 0, count, dtype=like.dtype, device=like.device)
        rates = 2 * math.pi / like.new_tensor(periods).repeat(2)
        phases = like.new_tensor([0.0, math.pi / 2]).repeat_interleave(len(periods))
        design = torch.cat([(length * back[:, None] * rates + phases).cos(), torch.vander(2 * back + 1, 4)], 1)
        # Two periods that the window cannot tell apart must share their sinusoid, and not cancel in a huge one.
        return cls(rates, phases, curves(length * back) @ torch.linalg.pinv(design, rtol=0.03)[: len(rates)].mT)

    def values(self, distances: Tensor) -> Tensor:
        """The change from the end on: `n -> S x n`."""
        angles = self.rates[:, None] * distances + self.phases[:, None]
        return self.sizes @ (angles.cos() - self.phases.cos()[:, None])

    def slopes(self, distances: Tensor) -> Tensor:
        return -(self.sizes * self.rates) @ (self.rates[:, None] * distances + self.phases[:, None]).sin()

    def steepest(self) -> Tensor:
        """A bound on the size of each curve's slope, `S x 1`."""
        return torch.linalg.vector_norm((self.sizes * self.rates).unflatten(1, (2, -1)), dim=1).sum(1, keepdim=True)
