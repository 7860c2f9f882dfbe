"""Which inputs a block without a grid may hold, so that every stated shape still holds at every point.

A block cannot change the derivatives along an input that it does not hold, nor the curvature along one on which it is
straight. Ridges may also hold a monotone input, if they are monotone in it themselves. Nothing limits such a block's
values, so none goes with `Bounded` or a pinned face, or with a constraint of the user's own, which might speak of
anything. `shaping/split.py` says where a map can keep such a shape in the block's place.
"""

from collections.abc import Sequence

from torchmaxmod.basis.gridless import Gridless, KernelBlock, RidgeBlock
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.landmarks import Face, Through
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, Derivative


def direction(constraints: Sequence[ShapeConstraint], dim: int) -> int | None:
    """0 if no constraint reaches an input; 1 or -1 if it only has to rise, or to fall, throughout; else `None`."""
    signs = set()
    for constraint in constraints:
        if not isinstance(constraint, BuiltIn) or isinstance(constraint, Bounded):
            return None
        if isinstance(constraint, Through) and isinstance(constraint.x, Face):
            return None
        if constraint.covers(dim):
            if not constraint.is_monotonicity:
                return None
            signs.add(constraint.direction(dim))
    return sum(signs)


def only_bends(constraints: Sequence[ShapeConstraint], dim: int) -> bool:
    """Whether all that reaches an input are limits on its curvature, which no straight line changes."""
    others = [c for c in constraints if not (isinstance(c, Derivative) and c.order == 2)]
    return direction(others, dim) == 0


def keeps_shape(block: Gridless, constraints: Sequence[ShapeConstraint]) -> bool:
    """Whether `block` can stand beside grids that have the shape."""
    for dim in block.dims:
        if isinstance(block, KernelBlock) and len(block.axes[dim]) == 2 and only_bends(constraints, dim):
            continue
        sign = direction(constraints, dim)
        if sign is None or (sign and not (isinstance(block, RidgeBlock) and block.is_monotone(dim, sign))):
            return False
    return True


def must_rise(block: Gridless, constraints: Sequence[ShapeConstraint]) -> bool:
    """Whether the ridges of a block that `keeps_shape` must each be increasing in their index."""
    return any(direction(constraints, dim) for dim in block.dims)
