"""Which part of a shape a basis keeps by inequalities on its coefficients, and which by a map on its values.

Inequalities come first. But no inequality limits a block without a grid, or pins a face of a sum. Bounds are then kept
by clipping, and any other shape along *fibres*: the grids of the few inputs that it speaks of.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints, moved_axis
from torchmaxmod.constraints.gridless import keeps_shape
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.shapes import Bounded, Derivative, built_in, value_limits
from torchmaxmod.shaping.construction import THINNEST
from torchmaxmod.shaping.pins import NoClosedFormError, can_be_clipped
from torchmaxmod.shaping.shape_map import ShapeMap

MOST_INPUTS = 3  # Of a fibre. Each multiplies the work at a point by its number of knots.
WIDEST = 6  # A loop may have so many, on two or three knots each. Its optimum most often lies at their ends.
MOST_KNOTS = 4_096  # Of a fibre's grid.


class Split(NamedTuple):
    """The constraints that are `stated` as inequalities, and those that are `mapped` on the grid of a `fibre`."""

    stated: Constraints
    mapped: Constraints = ()
    fibre: Layout = Layout([], {})


def split_shape(layout: Layout, constraints: Constraints) -> Split:
    """If no map can help, all constraints are stated, and their system says what is wrong."""
    curves = layout.curves
    faces = [c for c in constraints if isinstance(c, Through) and not c.by_number().keys() >= set(layout.active_dims)]

    def can_state(some: Constraints) -> bool:
        is_one_grid = len(layout.blocks) == 1 and not layout.gridless
        return (is_one_grid or not faces) and all(keeps_shape(block, some) for block in layout.gridless)

    if curves is None:  # Curves always go by fibres, since all points of a run then share most of the work.
        if can_state(constraints):
            return Split(constraints)
        if (others := without_clipped(constraints)) != constraints and can_state(others):
            return Split(others, tuple(c for c in constraints if isinstance(c, Bounded)))
    dims = fibre_dims(constraints, layout.active_dims, () if curves is None else (curves.axis,), WIDEST)
    if dims is None or any(set(dims) & set(block.dims) for block in layout.gridless if not block.has_fibres):
        return Split(constraints)
    fibre = _fibre(layout, dims, constraints)
    return Split((), constraints, fibre) if not dims or can_map(fibre, constraints) else Split(constraints)


def without_clipped(constraints: Constraints) -> Constraints:
    """Without each bound to which clipping keeps the rest of the shape."""
    others, (lower, upper) = tuple(c for c in constraints if not isinstance(c, Bounded)), value_limits(constraints)
    if not all(isinstance(c, Derivative) or vars(type(c)).get("passes_links") for c in others):
        return constraints
    sides = [(lower, math.inf), (-math.inf, upper)]
    return (*others, *(Bounded(*side) for side in sides if not can_be_clipped(others, side)))


def fibre_dims(
    constraints: Constraints, dims: Sequence[int], more: Sequence[int] = (), most: int = MOST_INPUTS
) -> list[int] | None:
    """Those of `dims` that the constraints speak of, and some `more`; `None` if they are too many for a fibre."""
    shapes = built_in(constraints)
    pinned = {dim for c in shapes if isinstance(c, Through) for dim in c.by_number()}
    found = [dim for dim in dims if dim in pinned or dim in more or any(c.covers(dim) for c in shapes)]
    return found if len(found) <= most and len(shapes) == len(constraints) else None


def can_map(fibre: Layout, constraints: Constraints) -> bool:
    """Whether a `ShapeMap` and clipping can give functions on one grid the shape."""
    try:
        ShapeMap(fibre, without_clipped(constraints), increments=False)
    except NoClosedFormError:
        return False
    return True


def trial_fibre(domain: Tensor, dims: Sequence[int], constraints: Constraints) -> Layout:
    """A small grid on `dims`, to ask `can_map` before there are knots."""
    shares = domain.new_tensor([0, 1 / 2, 1])
    axes = {dim: Axis(domain[0, dim].lerp(domain[1, dim], shares), may_be_cubic(constraints, dim)) for dim in dims}
    return Layout([dims], axes)


def may_be_cubic(constraints: Constraints, dim: int) -> bool:
    """A spline's control points do not end where a stretch does."""
    return not any(isinstance(c, Derivative) and c.on and c.covers(dim) for c in constraints)


def _fibre(layout: Layout, dims: Sequence[int], constraints: Constraints) -> Layout:
    """Each input has the finest axis of any block, without slivers of cells, and thinned if all are too many."""
    axes = {}
    for dim in dims:
        axis = max([layout.axes[dim], *(block.axes[dim] for block in layout.gridless if dim in block.axes)], key=len)
        if any(shape.limits_curvature and shape.covers(dim) for shape in built_in(constraints)):
            gaps = torch.minimum(axis.knots.diff()[:-1], axis.knots[-1] - axis.knots[1:-1])
            axis = _with_inner(axis, axis.knots[1:-1][gaps > 10 * THINNEST * (axis.knots[-1] - axis.knots[0])])
        axes[dim] = axis if may_be_cubic(constraints, dim) else Axis(axis.knots)
    while math.prod(map(len, axes.values())) > MOST_KNOTS:
        dim = max(axes, key=lambda dim: len(axes[dim]))
        axes[dim] = _with_inner(axes[dim], axes[dim].knots[2:-1:2])
    return Layout([dims], axes)


def _with_inner(axis: Axis, inner: Tensor) -> Axis:
    return (
        axis if len(inner) == len(axis) - 2 else moved_axis(axis, torch.cat([axis.knots[:1], inner, axis.knots[-1:]]))
    )
