"""Shapes that tie inputs together.

Their inequalities combine several derivatives. On each piece those are written in one Bernstein basis, whose
coefficients enclose them, so a limit on the coefficients holds at every point.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import scipy.spatial
from torch import Tensor

from torchmaxmod.basis.axis import Axis, differences
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import size_limits
from torchmaxmod.constraints.base import Rows
from torchmaxmod.constraints.inequalities import Inequalities
from torchmaxmod.constraints.products import Products, SumOfLeast
from torchmaxmod.constraints.shapes import BuiltIn, Concave, Convex, as_dims
from torchmaxmod.errors import ConstraintError

DIRECTIONS = 12  # in a plane; a Hessian of rank one between two of them needs 1.7% of its size added across


class Joint(BuiltIn):
    """A constraint whose inequalities are no stencils along one input."""

    def __init__(self, *dims: int | str) -> None:
        self.dims = as_dims(self, dims)
        self.check_distinct()

    def check_distinct(self) -> None:
        if len(set(self.dims)) < len(self.dims):
            raise ConstraintError(f"{self} names an input twice. Name different ones.")

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        return ()

    @abstractmethod
    def inequalities(self, basis: HatBasis) -> list[Inequalities]:
        """The inequalities `a·control >= 0`."""


class Dominates(Joint):
    """`∂f/∂x_first >= ∂f/∂x_second` everywhere, in the user's units: a unit of the first adds at least as much."""

    passes_links = True

    def __init__(self, first: int | str, second: int | str) -> None:
        super().__init__(first, second)

    def required_dims(self) -> Sequence[int]:
        return self.dims

    def inequalities(self, basis: HatBasis) -> list[Inequalities]:
        unit = min(_span(basis.axes[dim]) for dim in self.dims)
        parts = []
        for index, block in enumerate(basis.blocks):
            if own := [dim for dim in self.dims if dim in block]:
                terms = [_derivative(basis, own, [dim]) for dim in own]
                mix = [[unit / _span(basis.axes[dim]) * (1 if dim == self.dims[0] else -1) for dim in own]]
                parts.append(Products(repr(self), basis, index, terms, mix))
        return [parts[0] if len(parts) == 1 else SumOfLeast(repr(self), parts)]


class Mixed(Joint):
    """A sign of the mixed derivative."""

    sign: ClassVar[int]

    def __init__(self, first: int | str, second: int | str) -> None:
        super().__init__(first, second)

    @property
    def by_order(self) -> bool:
        return True

    def inequalities(self, basis: HatBasis) -> list[Inequalities]:
        # Two inputs share one block at most, and only there do they interact.
        if (block := basis.block_with(self.dims)) is None:
            return []
        steps = {dim: differences(basis.knots[dim]) for dim in self.dims}
        return [Products(repr(self), basis, block, [steps], [[self.sign]])]


class Complements(Mixed):
    """`∂²f/∂x_first ∂x_second >= 0`: more of one input never makes the other worth less."""

    sign = 1


class Substitutes(Mixed):
    """`∂²f/∂x_first ∂x_second <= 0`: more of one input never makes the other worth more."""

    sign = -1


class Jointly(Joint):
    """A sign of the curvature along every line in some inputs."""

    sign: ClassVar[int]
    names_all = needs_cubic = True

    @property
    def limits_curvature(self) -> bool:
        return True

    def rows(self, basis: HatBasis) -> Sequence[Rows]:
        # The Hessian's inequalities say this too, but only for inputs that share their block with another.
        along = (Convex if self.sign > 0 else Concave)(*self.dims)
        alone = [dim for dim, homes in basis.homes.items() if all(len(self._own(basis, home)) < 2 for home in homes)]
        return [rows for dim in alone if self.covers(dim) for rows in along.rows_along(dim, basis.axes[dim])]

    def inequalities(self, basis: HatBasis) -> list[Inequalities]:
        kinds: list[Inequalities] = []
        owns = [self._own(basis, index) for index in range(len(basis.blocks))]
        joined = {dim for own in owns if len(own) > 1 for dim in own}
        for index, own in enumerate(owns):
            if joined.intersection(own):
                count = len(own) * 2 ** (len(own) - 1) * basis.sizes[index]
                size_limits.check(count, size_limits.KNOTS, f"The number of rows of {self}", "Use smaller blocks.")
                terms = [_derivative(basis, own, pair) for pair in itertools.combinations_with_replacement(own, 2)]
                kinds.append(Products(repr(self), basis, index, terms, (self.sign * _facets(len(own))).tolist()))
        return kinds

    def _own(self, basis: HatBasis, block: int) -> list[int]:
        return [dim for dim in basis.blocks[block] if self.covers(dim)]


class JointlyConvex(Jointly):
    """The function is convex along every line in `dims`, or in all inputs. They become cubic."""

    sign = 1


class JointlyConcave(Jointly):
    """The function is concave along every line in `dims`, or in all inputs. They become cubic."""

    sign = -1


def _span(axis: Axis) -> float:
    return float(axis.knots[-1] - axis.knots[0])


def _derivative(basis: HatBasis, dims: Sequence[int], along: Sequence[int]) -> Mapping[int, Tensor]:
    """For each of `dims`, its factor in the derivative `along` some of them, with each input scaled to a unit range."""
    axes = {dim: (basis.axes[dim], along.count(dim)) for dim in dims}
    return {dim: axis.bernstein(order) * _span(axis) ** order @ axis.polygon[2] for dim, (axis, order) in axes.items()}


@functools.cache
def _facets(count: int) -> np.ndarray:
    """Inequalities on a Hessian's upper triangle that make it a sum of `vvᵀ`, for `v` among fixed directions.

    Past three inputs those facets are too many, and the directions have two inputs at most: the diagonal dominates.
    """
    rows, columns = np.triu_indices(count)
    if count not in (2, 3):
        signs = [v for v in itertools.product((1.0, -1.0), repeat=count) if v[0] > 0]
        products = np.array(signs)[:, rows] * np.array(signs)[:, columns]
        return np.concatenate([products * ((rows == own) | (columns == own)) for own in range(count)])
    angles = np.arange(DIRECTIONS) * math.pi / DIRECTIONS
    cube = [v for v in itertools.product((1.0, 0.0, -1.0), repeat=3) if v > (0, 0, 0)]
    directions = np.stack([np.cos(angles), np.sin(angles)], 1) if count == 2 else np.array(cube)
    rays = directions[:, rows] * directions[:, columns] / np.square(directions).sum(1, keepdims=True)
    planes = scipy.spatial.ConvexHull(np.concatenate([rays, 0 * rays[:1]])).equations
    planes = -planes[np.abs(planes[:, -1]) < 1e-9, :-1]
    return planes[np.unique(planes.round(8) + 0.0, axis=0, return_index=True)[1]]
