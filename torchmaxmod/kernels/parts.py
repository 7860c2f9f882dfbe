"""The pieces of one input's correlation `c_j`, for `d` inputs with `k` points each at once.

Each piece has its `value`, `d x k x k`, and gives its derivatives in the raw parameters by their numbers.
"""

import math

import torch
from torch import Tensor

from torchmaxmod.kernels.parameters import BLEND, LENGTH, RANK, STEP, TREND, WARP
from torchmaxmod.kernels.placement import Coordinates

CENTRING = 16  # An effect is centred over this many points.
FAR = 50.0  # Past this exponent a correlation rounds to 0, and the exponential turns slow.


class Correlation:
    """A mix of a curve and a straight line, in the places where the kernel sees the points.

    The levels of a category are instead independent of each other.
    """

    def __init__(self, raw: Tensor, coordinates: Coordinates, warps_ranks: bool) -> None:
        self._places, self._is_category = Places(raw, coordinates, warps_ranks), coordinates.is_category[..., None]
        self._curve, self._line = Curve(self._places.value, raw), Line(self._places.value)
        self._trend = raw[TREND, :, None, None].sigmoid()
        is_same = coordinates.values[:, :, None] == coordinates.values[:, None, :]
        mix = torch.lerp(self._curve.value, self._line.value, self._trend)
        self.value = torch.where(self._is_category, is_same.to(mix), mix)

    def derivatives(self) -> dict[int, Tensor]:
        moves, trend = self._places.derivatives(), self._trend * ~self._is_category
        share_of_curve = (1 - self._trend) * ~self._is_category
        found = {name: share_of_curve * change for name, change in self._curve.derivatives(moves).items()}
        for name, change in self._line.derivatives(moves).items():
            found[name] = found[name] + trend * change
        return found | {TREND: trend * share_of_curve * (self._line.value - self._curve.value)}


class Places:
    """Where the kernel sees the points, `d x k`: at a mix of their values and their ranks, both warped.

    The warp lets one end of an input vary faster. Past the data it goes on at that end's slope, ever more slowly.
    """

    def __init__(self, raw: Tensor, coordinates: Coordinates, warps_ranks: bool) -> None:
        self._coordinates, self._warps_ranks = coordinates, warps_ranks
        self._warp, self._odds = raw[WARP, :, None], raw[RANK, :, None]
        self._share = self._odds.sigmoid() * coordinates.is_skewed
        self._values, self._ranks = self._warped(self._warp)
        self.value = torch.lerp(self._values, self._ranks, self._share)

    def derivatives(self) -> dict[int, Tensor]:
        by_warp = (torch.lerp(*self._warped(self._warp + STEP), self._share) - self.value) / STEP
        return {WARP: by_warp, RANK: self._share * (-self._odds).sigmoid() * (self._ranks - self._values)}

    def _warped(self, warp: Tensor) -> tuple[Tensor, Tensor]:
        stretch, both = warp.exp(), torch.stack([self._coordinates.values, self._coordinates.ranks])
        inside = both.clamp(0, 1)
        denominator = 1 + inside * (stretch - 1)
        values, ranks = (
            inside * stretch / denominator + torch.asinh((both - inside) * stretch / denominator.square())
        ).unbind()
        return values, ranks if self._warps_ranks else self._coordinates.ranks


class Curve:
    """A blend of the RBF and the Matérn 5/2 correlation, less its means over the unit interval, with a variance of 1.

    It works with *gaps*, which are one minus a correlation, since those keep their digits however long the lengthscale.
    With `g` the gaps, `m` their mean over the second point and `M` that over both, the value is `(m + mᵀ - M - g) / M`.
    """

    def __init__(self, places: Tensor, raw: Tensor) -> None:
        nodes = (torch.arange(CENTRING, dtype=raw.dtype, device=raw.device) + 0.5) / CENTRING
        self._count, self._blend = places.shape[-1], raw[BLEND, :, None, None].exp()
        self._unit = math.sqrt(5) / raw[LENGTH, :, None].exp()
        self._offsets = differences(torch.cat([places, nodes.expand(len(places), -1)], -1) * self._unit)
        self._distances, squares = self._offsets.abs(), self._offsets.square()
        fall = torch.expm1(-self._distances.clamp_max(FAR))
        self._decay, self._rbf = 1 + fall, -torch.expm1((squares / -10).clamp_min(-FAR))
        self._matern = -fall - self._decay * (self._distances + squares / 3)
        centred, self._mean_gap = self._centred(torch.lerp(self._rbf, self._matern, self._blend))
        self.value = centred / self._mean_gap

    def derivatives(self, moves: dict[int, Tensor]) -> dict[int, Tensor]:
        """In its own parameters, and in those that make the places move so."""
        # This is the derivative of the gaps in the offsets.
        slopes = torch.lerp((1 - self._rbf) / 5, self._decay * (1 + self._distances) / 3, self._blend) * self._offsets
        of_gaps = {LENGTH: -slopes * self._offsets, BLEND: self._blend * (self._matern - self._rbf)}
        for name, move in moves.items():
            of_gaps[name] = slopes * differences(torch.nn.functional.pad(move * self._unit, (0, CENTRING)))
        centred, mean_gaps = self._centred(torch.stack(list(of_gaps.values())))
        return dict(zip(of_gaps, ((centred - self.value * mean_gaps) / self._mean_gap).unbind(), strict=True))

    def _centred(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """`m + mᵀ - M - g` and `M`, from gaps among the places and then the centring points."""
        count, means = self._count, gaps[..., self._count :].mean(-1)
        overall, means = means[..., count:].mean(-1)[..., None, None], means[..., :count]
        return means[..., :, None] + (means[..., None, :] - overall) - gaps[..., :count, :count], overall


class Line:
    """The correlation of a straight line with a variance of 1 over the unit interval."""

    def __init__(self, places: Tensor) -> None:
        self._line = (places - 0.5) * math.sqrt(12)
        self.value = self._line[..., :, None] * self._line[..., None, :]

    def derivatives(self, moves: dict[int, Tensor]) -> dict[int, Tensor]:
        """In the parameters that make the places move so."""
        halves = {name: (math.sqrt(12) * move)[..., :, None] * self._line[..., None, :] for name, move in moves.items()}
        return {name: half + half.mT for name, half in halves.items()}


class PlainCorrelation:
    """The RBF correlation of the values alone, in place of a `Correlation`. The levels of a category lie 1 apart."""

    def __init__(self, raw: Tensor, coordinates: Coordinates) -> None:
        distances = differences(coordinates.values)
        distances = torch.where(coordinates.is_category[..., None], distances.sign(), distances)
        self._squares = (distances / raw[LENGTH, :, None, None].exp()).square()
        self.value = (self._squares / -2).clamp_min(-FAR).exp()

    def derivatives(self) -> dict[int, Tensor]:
        return dict.fromkeys((WARP, RANK, TREND, BLEND), 0 * self.value) | {LENGTH: self.value * self._squares}


def cycles(values: Tensor, frequencies: Tensor, shares: Tensor) -> Tensor:
    """The covariance of some sinusoids that drift slowly, between `k` values of one input."""
    # Since cos(a - b) = cos a cos b + sin a sin b, the sum over all of them takes one matrix product.
    phases = 2 * math.pi * values[:, None] * frequencies
    waves = torch.cat([phases.cos(), phases.sin()], 1)
    return (differences(values).square() / -2).clamp_min(-FAR).exp() * (waves * shares.repeat(2) @ waves.mT)


def differences(places: Tensor) -> Tensor:
    return places[..., :, None] - places[..., None, :]
