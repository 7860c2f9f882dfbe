"""The splines of a ridge fit, and what each row would observe of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.data import Data

REACH = 4.0  # An index starts with an sd of 1, and the knots of its ridge lie within this distance of its mean.


def from_slopes(axis: Axis) -> Tensor:
    """The `k x (k - 1)` map from the slopes of the control polygon, over a range of 1, to the values at the knots."""
    places, _, from_control = axis.polygon
    return from_control @ (places.diff() / (places[-1] - places[0])).expand(len(axis), -1).tril(-1)


def _halved(axes: Mapping[int, Axis], kept: Collection[int]) -> dict[int, Axis]:
    return {dim: axis if dim in kept else axis.halved() for dim, axis in axes.items()}


@dataclass(frozen=True)
class Design:
    """What stays fixed: the rows, the axes of the `a_j`, the `h_rj` and the `g_r`, and each input's direction."""

    data: Data
    additive_axes: Mapping[int, Axis]
    inner_axes: Mapping[int, Axis]
    signs: Mapping[int, int]
    centre: Tensor  # The rows at which each spline has a mean of zero.
    outer_axis: Axis

    @classmethod
    def of(cls, data: Data, axes: Mapping[int, Axis], signs: Mapping[int, int], discrete: Collection[int]) -> "Design":
        """The inputs of `signs` enter the indices. The axes of `discrete` inputs are never refined."""
        knots = torch.linspace(-REACH, REACH, settings.FEW_KNOTS, dtype=data.y.dtype, device=data.y.device)
        inner = {dim: axis for dim, axis in axes.items() if dim in signs}
        return cls(data, _halved(axes, discrete), inner, signs, data.X, Axis(knots, True))

    def finer(self, discrete: Collection[int]) -> "Design":
        """With every cell halved."""
        additive, inner = _halved(self.additive_axes, discrete), _halved(self.inner_axes, discrete)
        return Design(self.data, additive, inner, self.signs, self.centre, self.outer_axis.halved())

    def table(self, dim: int, axis: Axis) -> Tensor:
        """The map from a spline's parameters to its values."""
        values = (self.signs.get(dim) or 1) * from_slopes(axis)
        return values - axis.features(self.centre[:, dim]).mean(0) @ values

    @property
    def rows(self) -> Data:
        """Each value and each slope."""
        return self.data.stacked

    @property
    def has_slopes(self) -> bool:
        return self.rows is not self.data

    def _observed(self, axes: Mapping[int, Axis]) -> Tensor:
        """What each of `rows` would observe of the splines on `axes`."""
        layout = Layout(zip(axes), axes)
        return torch.cat([self.rows.factors(layout, [(dim,)])[0] @ self.table(dim, axes[dim]) for dim in axes], 1)

    @cached_property
    def additive(self) -> Tensor:
        return torch.cat([self.rows.of_constant[:, None], self._observed(self.additive_axes)], 1)

    @cached_property
    def inner(self) -> Tensor:
        """The features of an index at the point of each of `rows`."""
        X = self.rows.X
        return torch.cat([axis.features(X[:, dim]) @ self.table(dim, axis) for dim, axis in self.inner_axes.items()], 1)

    @cached_property
    def inner_slopes(self) -> Tensor:
        """Their slopes, for those of `rows` that are slopes, and else zero."""
        return self._observed(self.inner_axes) * (1 - self.rows.of_constant[:, None])

    @cached_property
    def inner_owners(self) -> Tensor:
        """For each parameter of an index, the place of its input."""
        return torch.repeat_interleave(self.inner.new_tensor([len(a) - 1 for a in self.inner_axes.values()]).long())

    @cached_property
    def outer_table(self) -> Tensor:
        values = 2 * REACH * from_slopes(self.outer_axis)
        return values - self.outer_axis.features(values.new_zeros(1)) @ values

    def outer(self, inner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `ridges x p` parameters of indices, three tables of `rows x ridges x k`.

        They hold what each row would observe of the features of the `g_r`, and the derivatives of that in the index
        and in the index's slope. A value observes `g(u)`, and a slope `g'(u) u'`.
        """
        indices, axis = self.inner @ inner.mT, self.outer_axis
        inside = indices.clamp(-REACH, REACH)
        slopes = axis.derivatives(inside, 1) @ self.outer_table
        values = axis.features(inside) @ self.outer_table + slopes * (indices - inside)[..., None]
        if not self.has_slopes:
            return values, slopes, slopes
        bends = axis.derivatives(inside, 2) @ self.outer_table * (indices == inside)[..., None]
        is_value, rates = self.rows.of_constant[:, None, None], (self.inner_slopes @ inner.mT)[..., None]
        return is_value * values + rates * slopes, is_value * slopes + rates * bends, slopes
