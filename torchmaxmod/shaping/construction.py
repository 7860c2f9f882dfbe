"""Feasible coefficients in closed form. For a cubic input, the parameters stand for its control points."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import (
    SLIVER,
    UNBOUNDED,
    Bounded,
    Concave,
    Convex,
    Decreasing,
    Derivative,
    Increasing,
    Slope,
    value_limits,
)
from torchmaxmod.shaping.envelopes import Envelopes, released, shrunk
from torchmaxmod.shaping.increments import NUDGE, Increments

THINNEST = 1e-8  # The least share of a range that a curved cell may have, in float64. Layers may be in float32.


class Construction(nn.Module):
    """A map for each block, and then clipping or shrinking for the bounds.

    Args:
        layout: The knots.
        maps: One for each block.
        limits: The bounds.

    Attributes:
        is_trained: Whether gradients also lead stray parameters back in; if not, they are those of the map itself.
    """

    def __init__(self, layout: Layout, maps: list[Increments | Envelopes], limits: tuple[float, float]) -> None:
        super().__init__()
        self.layout, self.limits, self.is_trained = layout, limits, True
        self.maps: Any = nn.ModuleList(maps)

    @classmethod
    def of(
        cls, layout: Layout, constraints: Constraints, increments: bool = True, scale: float = 1.0
    ) -> "Construction | None":
        """The construction, if there is one for these constraints. Without `increments`, parameters are values.

        They are in units of `scale`.
        """
        known = (Increasing, Decreasing, Convex, Concave, Slope, Bounded)
        overlaps = layout.gridless or any(len(homes) > 1 for homes in layout.homes.values())
        if overlaps or any(type(c) not in known for c in constraints):
            return None
        shapes = {
            dim: shape_along(dim, axis, constraints, SLIVER if increments else THINNEST)
            for dim, axis in layout.axes.items()
        }
        limits, maps = value_limits(constraints), list[Increments | Envelopes]()
        for block in layout.blocks:
            along = [shape for dim in block if (shape := shapes[dim]) is not None]
            if len(along) < len(block):
                return None
            places, slopes, curvatures = [s[0] for s in along], [s[1] for s in along], [s[2] for s in along]
            if limits != UNBOUNDED and any((lower > 0).any() or (upper < 0).any() for lower, upper in slopes):
                return None  # flattening the function into its bounds would break those limits
            shaped = [i for i in range(len(block)) if curvatures[i] or torch.cat(slopes[i]).isfinite().any()]
            found: Increments | Envelopes | None = None
            if increments and len(shaped) == 1 and limits == UNBOUNDED:
                own, (lower, upper), bend = along[shaped[0]]
                found = Increments.of(shaped[0] + 1, own, (lower / scale, upper / scale), bend)
            if (found := found or Envelopes.of(places, slopes, curvatures)) is None:
                return None
            if increments and isinstance(found, Envelopes) and any(found.stretches):
                return None  # Layers project on these shapes, and the weights that they saved depend on it.
            maps.append(found)
        return cls(layout, maps, limits)

    def forward(self, raw: Tensor, level: Tensor | float = 0.0, scale: Tensor | float = 1.0) -> Tensor:
        """The control points for `S x size` parameters. The `scale` is the one that it was made for."""
        release, parts, moved = released if self.is_trained else lambda raw, feasible: feasible, [], []
        for shaped, grid in zip(self.maps, self.layout.grids(raw), strict=True):
            if isinstance(shaped, Increments):
                parts.append((level + scale * shaped(grid)).flatten(1))
            else:
                moved.append((grid := level + scale * grid).flatten(1))
                part, is_last = shaped(grid).flatten(1), self.limits == UNBOUNDED and not shaped.is_free
                parts.append(release(moved[-1], part) if is_last else part)
            level = 0.0
        if self.limits == UNBOUNDED:
            return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        if len(parts) == 1 and not len(self.maps[0].curved):
            return release(moved[0], parts[0].clamp(*self.limits))
        return release(torch.cat(moved, 1), shrunk(parts, *self.limits))

    def coefficients(self, raw: Tensor) -> Tensor:
        """The values at the knots."""
        return self.layout.along_axes(polygon_maps(self.layout, 2), self(raw))

    def inverse(self, coefficients: Tensor, nudge: float = NUDGE) -> Tensor:
        """Parameters that give feasible `coefficients`, once those are standardised as the parameters are."""
        grids = self.layout.grids(self.layout.along_axes(polygon_maps(self.layout, 1), coefficients))
        pairs = zip(self.maps, grids, strict=True)
        parts = [shaped.inverse(grid, nudge) if isinstance(shaped, Increments) else grid for shaped, grid in pairs]
        return torch.cat([part.flatten(1) for part in parts], 1)


def polygon_maps(layout: Layout, way: int) -> dict[int, Tensor]:
    """For each cubic input, the map from values to control points if `way` is 1, or back if it is 2."""
    return {dim: axis.polygon[way] for dim, axis in layout.axes.items() if axis.curved}


def shape_along(
    dim: int, axis: Axis, constraints: Constraints, least: float = SLIVER
) -> tuple[Tensor, tuple[Tensor, Tensor], int] | None:
    """An input's places, the limits of its slope in each cell and the sign of its curvature, if those say it all.

    Curvature needs each cell to be at `least` that share of the range.
    """
    places, signs = axis.polygon[0] if axis.curved else axis.knots, set()
    lower, upper = (torch.full_like(places[1:], limit) for limit in UNBOUNDED)
    for constraint in (c for c in constraints if isinstance(c, Derivative) and c.covers(dim)):
        if constraint.on and (axis.curved or constraint.order == 2):
            return None
        if constraint.order == 2:
            signs |= {1 if isinstance(constraint, Convex) else -1} if len(places) > 2 else set()
        else:
            inside = (places[1:] > constraint.stretch[0]) & (places[:-1] < constraint.stretch[1])
            lower, upper = (
                lower.clamp_min(constraint.limits[0]).where(inside, lower),
                upper.clamp_max(constraint.limits[1]).where(inside, upper),
            )
    if len(signs) > 1 or (signs and places.diff().min() < least * (places[-1] - places[0])):
        return None
    return places, (lower, upper), sum(signs)
