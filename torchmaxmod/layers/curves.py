"""A curve along each input, for many sums at once: from free parameters to slopes that have the shape."""

import graphlib
import math

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import FAR
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.joint import Dominates
from torchmaxmod.constraints.landmarks import Periodic
from torchmaxmod.layers.pieces import Pieces
from torchmaxmod.shaping.construction import shape_along
from torchmaxmod.shaping.increments import product
from torchmaxmod.shaping.pins import NoClosedFormError

NUDGE = 1e-6  # Parameters of zero lie this far inside a limit, where their gradient is not zero.


class Slopes(nn.Module):
    """Maps `... x D x cells` increments to slopes on the unit cube, in units of `scale`. Short inputs are padded.

    The increments of a plain input are its slopes. Those of a curved one are one slope, and then its kinks. Each is
    mirrored at its limits, so that none can get stuck beyond one.

    Attributes:
        origin: The increments of the flattest curves.
        is_slope: Which increments are slopes, and not kinks or padding.
        places: For each input, the corners of its control polygon, from 0 to 1.
    """

    origin: Tensor
    is_slope: Tensor
    is_used: Tensor
    mirrors: Tensor
    directions: Tensor
    floors: Tensor
    lower: Tensor
    upper: Tensor
    build: Tensor
    spans: Tensor

    def __init__(self, basis: HatBasis, constraints: Constraints, scale: float) -> None:
        super().__init__()
        like, cells = next(iter(basis.knots.values())), max(map(len, basis.axes.values())) - 1
        self.places = list[Tensor]()
        lower, upper, is_slope, is_used = like.new_zeros(4, len(basis.axes), cells)
        builds: dict[int, Tensor] = {}
        for index, (dim, axis) in enumerate(basis.axes.items()):
            if (shape := shape_along(dim, axis, constraints)) is None:
                raise NoClosedFormError(f"the shapes along input {dim} do not go together")
            (places, limits, bend), span, own = shape, axis.knots[-1] - axis.knots[0], slice(len(axis) - 1)
            self.places.append((places - places[0]) / span)
            lower[index, own], upper[index, own] = (limit * span / scale for limit in limits)
            is_slope[index, own] = is_used[index, own] = 1
            if any(isinstance(c, Periodic) and c.covers(dim) for c in constraints):
                if bend or torch.cat(limits).isfinite().any():
                    raise NoClosedFormError(f"input {dim} is periodic and has another shape too")
                builds[index] = _closing(self.places[-1], axis)
            elif bend:
                builds[index] = _bending(self.places[-1], limits, bend, dim)
                lower[index, 1 : own.stop], upper[index, 1 : own.stop], is_slope[index, 1:] = 0, math.inf, 0
        has_lower, has_upper = (limit.isfinite() & (is_used > 0) for limit in (lower, upper))
        mirrors, directions = (
            lower.where(has_lower, upper.where(has_upper, 0.0)),
            1 - 2 * (has_upper & ~has_lower).to(like),
        )
        floors, self.has_limits = 1 - 2 * (has_lower | has_upper).to(like), bool((has_lower | has_upper).any())
        self.has_both, self.is_built = bool((has_lower & has_upper).any()), bool(builds)
        lower, upper = lower.where(is_used > 0, -FAR).clamp_min(-FAR), upper.where(is_used > 0, FAR).clamp_max(FAR)
        nudge = ((upper - lower) / 2).clamp_max(
            NUDGE * (1 + lower.abs().minimum(upper.abs())).where(lower * upper >= 0, 1)
        )
        build = torch.eye(cells * self.is_built, dtype=like.dtype, device=like.device).repeat(len(lower), 1, 1)
        for index, matrix in builds.items():
            build[index, : len(matrix), : len(matrix)] = matrix
        origin = torch.zeros_like(lower).clamp(lower + nudge, upper - nudge) - mirrors
        spans = torch.stack([knots[-1] - knots[0] for knots in basis.knots.values()])
        tables = {"origin": origin, "is_slope": is_slope, "is_used": is_used, "lower": lower, "upper": upper}
        tables |= {"mirrors": mirrors, "directions": directions, "floors": floors, "build": build, "spans": spans}
        for name, table in tables.items():
            self.register_buffer(name, table.clone())
        self.dominated = self._dominated(list(basis.axes), constraints)

    def forward(self, increments: Tensor) -> Tensor:
        """The increments count from their `mirrors`."""
        if self.has_limits:  # The sign needs no gradient, which makes this the cheapest way to take a size.
            signs = (increments.detach().sign() * self.directions).maximum(self.floors)
            increments = self.mirrors.addcmul(increments, signs)
        if self.has_both:
            increments = increments.minimum(2 * self.upper - increments).maximum(self.lower)
        slopes = product(increments, self.build) if self.is_built else increments
        if not self.dominated:
            return slopes
        each = list(slopes.unbind(-2))
        for first, second in self.dominated:
            least = each[first][..., : len(self.places[first]) - 1].amin(-1, keepdim=True)
            most = each[second][..., : len(self.places[second]) - 1].amax(-1, keepdim=True)
            each[first] = each[first] + (most * self.spans[first] / self.spans[second] - least).clamp_min(0)
        return torch.stack(each, -2)

    def increments(self, slopes: Tensor) -> Tensor:
        """Those that give `slopes`, which must have the shape."""
        return (product(slopes, torch.linalg.pinv(self.build, rtol=1e-9)) if self.is_built else slopes) - self.mirrors

    def _dominated(self, dims: list[int], constraints: Constraints) -> list[tuple[int, int]]:
        """Pairs of which the first is to be the steeper, in an order in which raising one undoes no earlier pair."""
        pairs = [(dims.index(c.dims[0]), dims.index(c.dims[1])) for c in constraints if isinstance(c, Dominates)]
        for first, _ in pairs:
            is_periodic = any(isinstance(c, Periodic) and c.covers(dims[first]) for c in constraints)
            if is_periodic or (self.upper[first] < FAR).any():
                raise NoClosedFormError(f"input {dims[first]} is to dominate another, but cannot be made steeper")
        try:
            order = list(
                graphlib.TopologicalSorter({a: [d for c, d in pairs if c == a] for a, _ in pairs}).static_order()
            )
        except graphlib.CycleError as error:
            raise NoClosedFormError("the inputs of Dominates lead round in a circle") from error
        return sorted(pairs, key=lambda pair: order.index(pair[0]))


class Ramps(nn.Module):
    """For each cell of each input, the curve that has a slope of 1 in it and is flat elsewhere, less its mean.

    Each never falls. So a sum with slopes of one sign is monotone, however a matrix product rounds its factors.
    """

    dims: Tensor
    low: Tensor
    span: Tensor
    starts: Tensor
    ends: Tensor
    centres: Tensor

    def __init__(self, basis: HatBasis, places: list[Tensor]) -> None:
        super().__init__()
        corners = torch.nn.utils.rnn.pad_sequence(places, batch_first=True, padding_value=1.0)[..., None]
        starts, ends = corners[:, :-1], corners[:, 1:]
        centres = starts + (ends - starts) * (1 - (starts + ends) / 2)
        low, high = torch.stack([knots[[0, -1], None] for knots in basis.knots.values()], 1)
        self.is_dense = list(basis.axes) == list(range(len(places)))
        tables = {"dims": torch.tensor(list(basis.axes), device=low.device), "low": low, "span": high - low}
        # The outer cells are open, so that they have their whole slope at the very ends, and can go on past them.
        tables |= {"starts": starts.where(starts > 0, -FAR), "ends": ends.where((ends < 1) | (starts == 1), FAR)}
        for name, table in (tables | {"centres": centres}).items():
            self.register_buffer(name, table.clone())

        def cubic(dim: int, x: Tensor) -> Tensor:
            axis, index = basis.axes[dim], list(basis.axes).index(dim)
            at_corners = places[index][:, None].clamp(starts[index, :, 0], ends[index, :, 0])
            return (axis.features(x) - axis.masses) @ axis.polygon[2] @ at_corners

        self.pieces = Pieces(basis.axes, cubic, starts.shape[1]) if basis.curved else None

    def unit(self, X: Tensor, extrapolate: bool) -> Tensor:
        """`n x D` points on the unit cube, `inputs x n`."""
        is_whole = self.is_dense and X.shape[1] == len(self.dims)
        u = ((X.mT.contiguous() if is_whole else X.mT.index_select(0, self.dims)) - self.low) / self.span
        return u if extrapolate else u.clamp(0, 1)

    def forward(self, X: Tensor, extrapolate: bool) -> Tensor:
        """`n x D -> inputs x cells x n`. The points run along the last axis, where operations vectorise."""
        if self.pieces is not None:
            return self.pieces(X, extrapolate)[1].mT
        return self.unit(X, extrapolate)[:, None].maximum(self.starts).minimum(self.ends) - self.centres


def _bending(places: Tensor, limits: tuple[Tensor, Tensor], bend: int, dim: int) -> Tensor:
    """The map from one slope and the kinks to the slopes. That one is the slope which has a limit, or else the mean."""
    first, last = limits if bend > 0 else limits[::-1]
    if any((limit != limit[0]).any() for limit in limits) or (first[0].isfinite() and last[0].isfinite()):
        raise NoClosedFormError(f"input {dim} has a curvature, and slope limits on both sides or on a stretch")
    cells = torch.arange(len(places) - 1, device=places.device)
    held = 0.0 if first[0].isfinite() else 1.0 if last[0].isfinite() else 1 - places[1:-1, None]
    return torch.cat([torch.ones_like(places[None, 1:]), bend * ((cells >= cells[1:, None]).to(places) - held)])


def _closing(places: Tensor, axis: Axis) -> Tensor:
    """The projection on the slopes of curves whose ends join; for a spline, with equal slopes."""
    matrix = torch.eye(len(places) - 1, dtype=places.dtype, device=places.device)
    if axis.curved and len(axis) > 3:
        matrix[:, [0, -1]] = (matrix[:, :1] + matrix[:, -1:]) / 2
    return matrix - matrix @ places.diff()[:, None]
