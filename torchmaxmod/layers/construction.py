"""Feasible coefficients in closed form. For a cubic input, the parameters stand for its control points."""

from dataclasses import dataclass

import torch
from torch import Tensor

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
from torchmaxmod.layers.envelopes import Envelopes, released, shrunk
from torchmaxmod.layers.increments import Increments


@dataclass(frozen=True)
class Construction:
    """A map for each block, and then clipping or shrinking for the bounds.

    Attributes:
        layout: The knots.
        maps: One for each block.
        limits: The bounds.
        from_control: For each cubic input, the map from control points to values.
        is_trained: Whether gradients also lead stray parameters back in; if not, they are those of the map itself.
    """

    layout: Layout
    maps: list[Increments | Envelopes]
    limits: tuple[float, float]
    from_control: dict[int, Tensor]
    is_trained: bool = True

    @classmethod
    def of(cls, layout: Layout, constraints: Constraints, increments: bool = True) -> "Construction | None":
        """The construction, if there is one for these constraints. Without `increments`, parameters are values."""
        known = (Increasing, Decreasing, Convex, Concave, Slope, Bounded)
        overlaps = layout.gridless or any(len(homes) > 1 for homes in layout.homes.values())
        if overlaps or any(type(c) not in known for c in constraints):
            return None
        shapes = {dim: _shape_along(dim, axis, constraints) for dim, axis in layout.axes.items()}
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
                found = Increments.of(shaped[0] + 1, *along[shaped[0]])
            if (found := found or Envelopes.of(places, slopes, curvatures)) is None:
                return None
            if increments and isinstance(found, Envelopes) and any(found.stretches):
                return None  # Layers project on these shapes, and the weights that they saved depend on it.
            maps.append(found)
        from_control = {dim: axis.polygon[2] for dim, axis in layout.axes.items() if axis.curved}
        return cls(layout, maps, limits, from_control)

    def to(self, dtype: torch.dtype) -> "Construction":
        from_control = {dim: matrix.to(dtype) for dim, matrix in self.from_control.items()}
        return Construction(
            self.layout, [part.to(dtype) for part in self.maps], self.limits, from_control, self.is_trained
        )

    def __call__(self, raw: Tensor) -> Tensor:
        """`outputs x size` coefficients."""
        grids = self.layout.grids(raw)
        parts = [shaped(grid).flatten(1) for shaped, grid in zip(self.maps, grids, strict=True)]
        first, release = self.maps[0], released if self.is_trained else lambda raw, feasible: feasible
        if self.limits == UNBOUNDED:
            triples = zip(self.maps, grids, parts, strict=True)
            parts = [
                release(grid.flatten(1), part) if isinstance(shaped, Envelopes) else part
                for shaped, grid, part in triples
            ]
            control = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        elif len(parts) == 1 and isinstance(first, Envelopes) and not first.curved:
            control = release(raw, parts[0].clamp(*self.limits))
        else:
            control = release(raw, shrunk(parts, *self.limits))
        return self.layout.along_axes(self.from_control, control)

    def inverse(self, coefficients: Tensor) -> Tensor:
        """Parameters that give feasible `coefficients`."""
        to_control = {dim: self.layout.axes[dim].polygon[1] for dim in self.from_control}
        pairs = zip(self.maps, self.layout.grids(self.layout.along_axes(to_control, coefficients)), strict=True)
        return torch.cat(
            [(shaped.inverse(grid) if isinstance(shaped, Increments) else grid).flatten(1) for shaped, grid in pairs], 1
        )


def _shape_along(dim: int, axis: Axis, constraints: Constraints) -> tuple[Tensor, tuple[Tensor, Tensor], int] | None:
    """An input's places, the limits of its slope in each cell and the sign of its curvature, if those say it all."""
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
    if len(signs) > 1 or (signs and places.diff().min() < SLIVER * (places[-1] - places[0])):
        return None
    return places, (lower, upper), sum(signs)
