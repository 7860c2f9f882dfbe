"""The knots of one input, and how values between them are interpolated."""

import math
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.basis import spline


class Axis:
    """Sorted knots with hats, or with a cubic spline if `smooth`. It never changes, so layouts share it."""

    def __init__(self, knots: Tensor, smooth: bool = False) -> None:
        self.knots, self.smooth = knots, smooth
        self.curved = smooth and len(knots) > 2  # on two knots a spline is a line

    def __len__(self) -> int:
        return len(self.knots)

    @property
    def breaks(self) -> Tensor:
        """The ends of the polynomial pieces. A spline has none at its second knot from either end."""
        return torch.cat([self.knots[:1], self.knots[2:-2], self.knots[-1:]]) if self.curved else self.knots

    def halved(self) -> "Axis":
        """With a knot in the middle of each cell."""
        return Axis(torch.cat([self.knots, (self.knots[:-1] + self.knots[1:]) / 2]).unique(), self.smooth)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The cell of each `x`, and its position there: from 0 to 1, or beyond past the outer knots."""
        cell = torch.searchsorted(self.knots[1:-1], x.detach().contiguous(), right=True)
        left = self.knots[cell]
        return cell, (x - left) / (self.knots[cell + 1] - left)

    def features(self, x: Tensor) -> Tensor:
        """The weight of each knot's value at `x`, flat past the ends: `... -> ... x k`."""
        cell, position = self.locate(x)
        position, ends = position.clamp(0, 1), torch.stack([cell, cell + 1], -1)
        blank = position.new_zeros(*x.shape, len(self))
        hats = blank.scatter(-1, ends, sides := torch.stack([1 - position, position], -1))
        if not self.curved:
            return hats
        bends = spline.cubic_weights(sides, False) * (self.knots.diff().square() / 6)[cell, None]
        return hats + blank.scatter(-1, ends, bends) @ self.second_derivatives

    def derivatives(self, x: Tensor, order: int) -> Tensor:
        """The weight of each knot's value in the first or second derivative at `x`; past the ends, in that there."""
        cell, position = self.locate(x)
        position, ends = position.clamp(0, 1), torch.stack([cell, cell + 1], -1)
        blank, width = position.new_zeros(*x.shape, len(self)), self.knots.diff()[cell, None]
        sides, signs = torch.stack([1 - position, position], -1), position.new_tensor([-1.0, 1.0])
        chord = blank.scatter(-1, ends, signs / width) if order == 1 else blank
        if not self.curved:
            return chord
        bends = signs * (3 * sides * sides - 1) * width / 6 if order == 1 else sides
        return chord + blank.scatter(-1, ends, bends) @ self.second_derivatives

    def slopes(self, x: Tensor, extrapolate: bool = False) -> Tensor:
        """The first `derivatives`, which are zero past the ends unless the function is to `extrapolate`."""
        return self.derivatives(x, 1) * (((x >= self.knots[0]) & (x <= self.knots[-1])) | extrapolate)[..., None]

    def bernstein(self, order: int) -> Tensor:
        """The map from values to the Bernstein coefficients of a derivative, piece by piece; they enclose it.

        All orders have the degree of the function itself, so their coefficients can be added up.
        """
        degree = min(len(self) - 1, 3) if self.curved else 1
        breaks = self.breaks
        powers = torch.arange(degree + 1, dtype=breaks.dtype, device=breaks.device)
        nodes = (powers[:, None] + 0.5) / (degree + 1)
        counts = breaks.new_tensor([math.comb(degree, power) for power in range(degree + 1)])
        x = breaks[:-1, None].lerp(breaks[1:, None], nodes.mT)
        values = self.derivatives(x, order) if order else self.features(x)
        pieces = torch.linalg.inv(counts * nodes**powers * (1 - nodes) ** (degree - powers)) @ values
        # The pieces of a spline agree where they meet; the slopes of hats do not.
        return torch.cat([pieces[0, :1], pieces[:, 1:].flatten(0, 1)]) if self.curved else pieces.flatten(0, 1)

    def resample(self, values: Tensor, axis: int, x: Tensor) -> Tensor:
        """Interpolate `values`, given at the knots along `axis`, at the points `x`."""
        values = values.movedim(axis, -1)
        if self.curved:
            return (values @ self.features(x).mT.to(values)).movedim(-1, axis)
        cell, position = self.locate(x)
        return torch.lerp(values[..., cell], values[..., cell + 1], position.clamp(0, 1).to(values)).movedim(-1, axis)

    @cached_property
    def second_derivatives(self) -> Tensor:
        """The map from the values of a `curved` axis to the second derivatives at its knots."""
        with torch.inference_mode(False):  # it is kept, and later calls may want gradients
            return spline.second_derivatives(self.knots)

    @cached_property
    def polygon(self) -> tuple[Tensor, Tensor, Tensor]:
        """The control polygon's places, the map from values to control points, and its inverse."""
        with torch.inference_mode(False):
            if not self.curved:
                identity = torch.eye(len(self), dtype=self.knots.dtype, device=self.knots.device)
                return self.knots, identity, identity
            places, matrix = self.polygon_between(self.knots[0], self.knots[-1])
            return places, matrix, torch.linalg.inv(matrix)

    def polygon_between(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """For a stretch of a `curved` axis, the control polygon's places and the map from values to its points."""
        places, collocation = spline.control_polygon(self.knots, low, high)
        return places, torch.linalg.solve(collocation, self.features(places))

    @cached_property
    def overshoot(self) -> float:
        """The Lebesgue constant, as the middles of the cells show it: how far interpolation can magnify values."""
        middles = (self.knots[:-1] + self.knots[1:]) / 2
        return float(self.features(middles).abs().sum(1).max()) if self.curved else 1.0

    @cached_property
    def masses(self) -> Tensor:
        """The mean of each basis function over the knots' range."""
        half = self.knots.diff() / (2 * (self.knots[-1] - self.knots[0]))
        masses = _to_both_ends(half, half)
        if self.curved:
            bend = half * self.knots.diff().square() / 12
            masses = masses - _to_both_ends(bend, bend) @ self.second_derivatives
        return masses

    def apply_gram(self, values: Tensor, axis: int) -> Tensor:
        """Multiply along `axis` by the means of the products of two basis functions."""
        values = values.movedim(axis, -1)
        if self.curved:
            points, weights = quadrature(self.knots)
            features = self.features(points)
            return (values @ (features.mT * weights @ features)).movedim(-1, axis)
        sixth = self.knots.diff() / (6 * (self.knots[-1] - self.knots[0]))
        left, right = values[..., :-1], values[..., 1:]
        return _to_both_ends(sixth * (2 * left + right), sixth * (left + 2 * right)).movedim(-1, axis)


def quadrature(knots: Tensor) -> tuple[Tensor, Tensor]:
    """Points and weights that average a product of two splines on `knots` exactly."""
    width = knots.diff()[:, None]
    nodes, weights = map(knots.new_tensor, _gauss_legendre())
    points = knots[:-1, None] + width * (nodes + 1) / 2
    return points.flatten(), (width * weights / 2).flatten() / width.sum()


@cache
def _gauss_legendre() -> list[list[float]]:
    """Four nodes on -1 to 1 with their weights, which are exact for a product of two cubics."""
    return [part.tolist() for part in np.polynomial.legendre.leggauss(4)]


def differences(knots: Tensor) -> Tensor:
    """The `(k - 1) x k` matrix of first differences."""
    return torch.eye(len(knots), dtype=knots.dtype, device=knots.device).diff(dim=0)


def _to_both_ends(left: Tensor, right: Tensor) -> Tensor:
    """For each knot, the sum of what the cells on either side give it."""
    return torch.nn.functional.pad(left, (0, 1)) + torch.nn.functional.pad(right, (1, 0))
