"""The not-a-knot spline through values at knots: a line on 2 knots, a parabola on 3, and cubic from 4 on."""

import torch
from torch import Tensor


def second_derivatives(knots: Tensor) -> Tensor:
    """The `k x k` map from the values at 3 or more knots to the spline's second derivatives there."""
    count, width = len(knots), knots.diff()
    identity = torch.eye(count, dtype=knots.dtype, device=knots.device)
    span = (width[:-1] + width[1:])[:, None]
    bends = (identity.diff(dim=0) / width[:, None]).diff(dim=0) / span
    if count == 3:
        return 2 * bends.expand(3, -1)
    # Slopes agree at each inner knot, and third derivatives at the second knot from either end.
    inner = (width[:-1, None] * identity[:-2] + width[1:, None] * identity[2:]) / span + 2 * identity[1:-1]
    jumps = (width[:-1, None] * identity[2:] + width[1:, None] * identity[:-2]) / span - identity[1:-1]
    matrix = torch.cat([jumps[:1], inner, jumps[-1:]])
    return without_far_weights(torch.linalg.solve(matrix, torch.nn.functional.pad(6 * bends, (0, 0, 1, 1))))


def without_far_weights(weights: Tensor) -> Tensor:
    """`weights` of a spline's knots, `... x k`, with zeros for those that lie far below the rounding of their row.

    They fall by a factor of about four from knot to knot. On a few hundred knots they and their products would be
    subnormal numbers, on which some processors are many times slower.
    """
    sizes = weights.abs()
    return weights.masked_fill(sizes < torch.finfo(weights.dtype).eps ** 4 * sizes.amax(-1, keepdim=True), 0.0)


def cubic_weights(sides: Tensor, extrapolate: bool) -> Tensor:
    """What the second derivatives at a cell's ends add to its chord, over a sixth of its squared width.

    `sides` holds the chord's own `... x 2` weights. With `extrapolate`, a point outside the cell lies on the tangent at
    the nearer end.
    """
    if not extrapolate:
        return sides * sides * sides - sides
    inside = sides.clamp(0, 1)
    return inside * inside * inside - inside + (3 * inside * inside - 1) * (sides - inside)


def control_polygon(knots: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The B-splines that span the spline from `low` to `high`: their Greville points, and their values there.

    The polygon through a spline's control points, placed at those points, bounds it: the spline lies between
    its extremes, has slopes between its slopes, and is convex if the polygon is.
    """
    degree, breaks = min(len(knots) - 1, 3), knots[2:-2]
    ends = degree + 1
    t = torch.cat([low.expand(ends), breaks[(breaks > low) & (breaks < high)], high.expand(ends)])
    points = low + (t[1:-1] - low).unfold(0, degree, 1).mean(1)
    points[-1] = high
    cell = torch.searchsorted(t, points, right=True).clamp_max(len(t) - ends) - 1
    values = torch.nn.functional.one_hot(cell, len(t) - 1).to(t)
    for order in range(1, ends):  # the recursion of Cox and de Boor
        reach = t[order:] - t[:-order]
        rise = (points[:, None] - t[:-order]) / reach.where(reach > 0, 1.0)
        values = values[:, :-1] * rise[:, :-1] + values[:, 1:] * (1 - rise[:, 1:])
    return points, values
