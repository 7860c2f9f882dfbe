"""A quick guess at the best knots for a partition and a budget, from the pilot alone.

It lets partitions be compared as they could be built, not as they would be with unlimited knots.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.inference.data import Data
from torchmaxmod.maxmod.effects import Effects
from torchmaxmod.maxmod.pilot import Pilot


class Ladder:
    """For each count, the best subset of one input's fine knots and its expected squared error."""

    def __init__(self, knots: Tensor, covariance: Tensor, mass: Tensor) -> None:
        self.knots = knots
        t, K, mass_ = (v.cpu().numpy() for v in (knots, covariance, mass))
        a, b, r = np.ogrid[: len(t), : len(t), : len(t)]
        w = (t[r] - t[a]) / np.where(b > a, t[b] - t[a], 1)
        surplus = K[r, r] + (1 - w) ** 2 * K[a, a] + w**2 * K[b, b]
        surplus = surplus + 2 * (w * (1 - w) * K[a, b] - (1 - w) * K[a, r] - w * K[b, r])
        surplus = surplus / 6  # a least-squares line misses a parabola by a sixth of what its chord does
        cell = np.where((b > a)[..., 0], (surplus * mass_ * ((a < r) & (r < b))).sum(2), np.inf)
        self.errors = [math.inf, max(float(mass_ @ K.diagonal() - mass_ @ K @ mass_), 0.0), cell[0, -1]]
        self._previous, best = [], cell[0]
        for _ in range(len(t) - 2):  # the cheapest path from the first knot, one cell longer each time
            self._previous.append((best[:, None] + cell).argmin(0))
            best = (best[:, None] + cell).min(0)
            self.errors.append(best[-1])

    def subset(self, count: int) -> Tensor:
        """The best `count` knots."""
        chosen = [len(self.knots) - 1]
        for previous in reversed(self._previous[: count - 2]):
            chosen.append(int(previous[chosen[-1]]))
        return self.knots[[0, *reversed(chosen)]]


def ladders(pilot: Pilot, fine: Layout, data: Data) -> dict[int, Ladder]:
    """A ladder for each input of `fine`, counting its interactions within its block."""
    moments = Effects(pilot, fine, data).second_moments()
    return {dim: Ladder(fine.knots[dim], moments[dim], data.features(fine, (dim,)).mean(0)) for dim in moments}


def sketch(
    blocks: Sequence[Sequence[int]], steps: Mapping[int, Ladder], least: Mapping[int, int], budget: int, enough: float
) -> Layout:
    """Hand out knots by the error that they remove for their number, while that error exceeds `enough`.

    An input with a `least` count of 1 may stay out.
    """
    counts = {dim: least[dim] for block in blocks for dim in block}
    sizes = [math.prod(counts[dim] for dim in block) for block in blocks]
    while True:
        room, offers = budget - sum(sizes), []
        for index, block in enumerate(blocks):
            for dim in block:
                errors, count = steps[dim].errors, counts[dim]
                for more in range(1, min(3, len(errors) - count)):  # one knot alone can seem useless
                    gain, added = errors[count] - errors[count + more], more * sizes[index] // count
                    if added <= room and (gain > enough or count == 1):
                        offers.append((gain / added, dim, index, more, added))
        if not offers:
            knots = {dim: Axis(steps[dim].subset(count)) for dim, count in counts.items() if count > 1}
            return Layout([[dim for dim in block if dim in knots] for block in blocks], knots)
        _, dim, index, more, added = max(offers)
        counts[dim] += more
        sizes[index] += added
