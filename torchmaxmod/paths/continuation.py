"""Works out a `Tail`: the trend, the seasons and the doubt, as far as the shape leaves room for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import NEGLIGIBLE, ROUGH_DRAWS
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.joint import Jointly
from torchmaxmod.constraints.shapes import UNBOUNDED, Derivative
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.paths.tail import Tail, integrated, nodes_from
from torchmaxmod.paths.trend import places, trend_of
from torchmaxmod.paths.waves import Waves

# Distances are in units of the data's range.
HANDOVER = 0.02  # The slope at the very end gives way to the trend's within this distance, or within one cell.
OWN_SLOPE = 0.5  # A point's own slope gives way to the average one within about this distance.
# The sd of a draw's change of slope has three parts, in proportion to the spread among the laws, the trend's slope, and
# the range of the effect. The last keeps some doubt where a curve has levelled off.
DOUBT_OF_LAW, DOUBT_OF_SLOPE, DOUBT_OF_EFFECT = 2.5, 1.5, 0.1


@dataclass(frozen=True)
class Source:
    """What all tails of one solution are made from.

    Attributes:
        basis: The MAP's.
        mode: Its standardised coefficients.
        rows: Points whose inputs are independent, and each spread as in the training rows.
        count: The number of training rows.
        noise: The standardised variance of a typical one.
        periods: Those of the seasons along each input that has any.
        constraints: The shape, on the link's scale.
        scale: The unit of the coefficients.
        dims: The inputs that have tails.
    """

    basis: Layout
    mode: Tensor
    rows: Tensor
    count: int
    noise: Tensor
    periods: dict[int, list[float]]
    constraints: Constraints
    scale: float
    dims: tuple[int, ...]


class Continuation:
    """Past the lower or the upper `side`, 0 or 1, of one input.

    `own_slopes` is as in `Tails`. Unless they are also those `of_grids`, only the blocks without a grid keep theirs.
    """

    def __init__(self, source: Source, dim: int, side: int, own_slopes: bool, of_grids: bool) -> None:
        self.source, self.dim, self.of_grids = source, dim, of_grids
        knots, x = source.basis.knots[dim], source.rows[:, dim]
        self.end, inner = (knots.flip(0) if side else knots)[:2].tolist()
        # Where the rows crowd at this end, as beside a long tail or a stray value, they set a shorter scale.
        distances = (x.unique() - self.end).abs()
        reach = float(distances.max().minimum(4 * distances.median())) or float(knots[-1] - knots[0])
        self.unit = reach if side else -reach
        self.slope_limits, self.bend_limits = self._limits(1), self._limits(2)
        seasons = source.periods.get(dim, []) if self.bend_limits == UNBOUNDED else []
        self.periods = [period / reach for period in seasons]
        self.own_slopes = own_slopes and not seasons  # A season's slope at the end says nothing of the next period.
        cell = max((self.end - inner) / self.unit, NEGLIGIBLE**0.5)
        self.handover = min(HANDOVER, cell, *(period / 8 for period in self.periods))
        self.nodes = nodes_from(self.handover, x)

        # The MAP's effect picks the laws, and each function then follows them by its own.
        self.back = places(x) - 1
        effect = self._trend_and_seasons(source.basis, source.mode[None])[0](self.back)[0]
        rows = source.count * ((x - self.end) / self.unit >= self.back[:, None]).to(x).mean(1)
        self.trend = trend_of(effect, rows, source.noise, self.nodes)
        self.effect = effect.detach() - effect.detach()[-1]

    def tail(self, system: InequalitySystem, basis: Layout, coefficients: Tensor, noise: Tensor | None) -> Tail:
        """For `S x size` coefficients on `basis`, whose grids must keep the shapes in `system`.

        Draws get their doubt from `S x nodes` standard normal `noise`.
        """
        source, nodes = self.source, self.nodes
        curves, waves = self._trend_and_seasons(basis, coefficients)
        step = self.handover / 1_000
        effects = curves(torch.cat([self.back, nodes.new_tensor([-step])]))
        effects = effects - effects[:, -2:-1]
        slopes, at_end = effects[:, :-1] @ self.trend.weights, -effects[:, -1:] / step
        lower, upper = self.slope_limits
        taken = nodes.new_zeros(())
        if waves is not None:  # A season gets only the room that the trend leaves within the limits.
            steepest = waves.steepest().clamp_min(1e-300)
            taken = steepest.minimum((slopes[:, :1] - lower).minimum(upper - slopes[:, :1]).clamp_min(0))
            waves = waves._replace(sizes=waves.sizes * (taken / steepest))
        slopes = slopes + (at_end - slopes[:, :1]) * (-nodes / self.handover).exp()

        face, local = self._face(basis, coefficients)
        is_local, drift = bool(face.axes) and self.own_slopes and self.of_grids, OWN_SLOPE * self.own_slopes
        rates = self._rates(system, basis.split(coefficients)[0], face, local) if is_local else torch.zeros_like(slopes)
        if noise is not None:
            differences = evaluation.evaluate(face, local, source.rows[:ROUGH_DRAWS]).std(1, keepdim=True)
            # A slope that may only grow, or only fall, would ratchet one way along a random walk.
            scores = _wandering(nodes, noise) if self.bend_limits == UNBOUNDED else noise[:, :1] * (nodes > 0)
            slopes = slopes + self._doubt().hypot((1 - rates) * differences * (not self.periods)) * scores
        slopes = _bent(slopes, nodes, self.bend_limits)
        if self.dim in system.turns:  # Once past its turn, the function must not turn back.
            sign = system.turns[self.dim].sign
            slopes = slopes.masked_fill(((sign * slopes < 0).cumsum(1) > 0) & (sign * slopes > 0), 0.0)

        # The table holds what the points' own slopes leave of the trend.
        of_grids = functions.effect_at(face, local, self.dim, nodes[:1], source.rows)
        slopes = slopes - rates * of_grids
        if drift and any(self.dim in block.dims for block in basis.gridless):
            slopes = slopes - (-nodes / drift).exp() * (at_end - of_grids)
        if math.isfinite(lower):
            slopes = slopes.maximum((1 - rates) * lower + taken)
        if math.isfinite(upper):
            slopes = slopes.minimum((1 - rates) * upper - taken)
        return Tail(self.dim, self.end, self.unit, nodes, slopes, rates, face, local, drift, waves)

    def _limits(self, order: int) -> tuple[float, float]:
        """Those on a derivative that reach this end, for standardised values and outward distances."""
        lower, upper = UNBOUNDED
        for shape in self.source.constraints:
            if isinstance(shape, Derivative) and shape.order == order and shape.covers(self.dim):
                if shape.stretch[0] <= self.end <= shape.stretch[1]:
                    lower, upper = max(lower, shape.limits[0]), min(upper, shape.limits[1])
            elif isinstance(shape, Jointly) and order == 2 and shape.covers(self.dim):
                lower, upper = (max(lower, 0.0), upper) if shape.sign > 0 else (lower, min(upper, 0.0))
        ends = [limit * self.unit**order / self.source.scale for limit in (lower, upper)]
        return min(ends), max(ends)

    def _trend_and_seasons(
        self, basis: Layout, coefficients: Tensor
    ) -> tuple[Callable[[Tensor], Tensor], Waves | None]:
        """The input's effect without its seasons, as a map from distances to `S x n` values; and those seasons."""
        homes, parts = basis.homes[self.dim], basis.split(coefficients)[0].split(list(basis.sizes), 1)
        others = [(block, own) for block, own in basis.split(coefficients)[1] if self.dim in block.dims]
        layout = Layout([basis.blocks[home] for home in homes], basis.axes, [block for block, _ in others])
        held = torch.cat([*(parts[home] for home in homes), *(own for _, own in others)], 1)

        def effects(distances: Tensor) -> Tensor:
            return functions.effect_at(layout, held, self.dim, self.end + self.unit * distances, self.source.rows)

        if not self.periods:
            return effects, None
        waves = Waves.of(effects, self.periods, coefficients)
        return lambda distances: effects(distances) - waves.values(distances), waves

    def _face(self, basis: Layout, coefficients: Tensor) -> tuple[Layout, Tensor]:
        """The grids' slope at the end, as a function of the other inputs."""
        axis, grids = basis.axes[self.dim], basis.grids(coefficients)
        weights = self.unit * axis.derivatives(axis.knots.new_tensor(self.end), 1)
        slopes = {}
        for home in basis.homes[self.dim]:
            block = basis.blocks[home]
            rest = tuple(dim for dim in block if dim != self.dim)
            slopes[rest] = (grids[home].movedim(1 + block.index(self.dim), -1) @ weights).reshape(len(coefficients), -1)
        face = Layout(slopes, basis.axes)
        first, *others = (slopes[block] for block in face.blocks)
        return face, torch.cat([first + slopes.get((), 0.0) * bool(face.axes), *others], 1)

    def _rates(self, system: InequalitySystem, grids: Tensor, face: Layout, local: Tensor) -> Tensor:
        """The slopes of r. Its integral is a step along `local` after which the grids still have their shape.

        A point may lie past several ends that all bend the shape along one input, so those share the room equally.
        """
        layout, ends = system.basis, set(self.source.dims)
        mates = ({mate for home in layout.homes[dim] for mate in layout.blocks[home]} - {dim} for dim in face.axes)
        sharing = max(len(ends & own) for own in mates)
        step = sharing * OWN_SLOPE * functions.transfer(face, local, layout)
        room = OWN_SLOPE * system.reach(grids, grids + step)[:, None]
        # A polyline lies above the exponential, so this one is a little steeper, and is cut down if that is not enough.
        rates = (-self.nodes / (0.95 * room + NEGLIGIBLE)).exp()
        return rates * (room / integrated(self.nodes, rates, self.nodes[-1:])[0]).clamp_max(1)

    def _doubt(self) -> Tensor:
        """The sd of the change of slope at each node. It grows as a bend's does, and later as a random walk's."""
        slopes, extent = self.effect @ self.trend.weights.detach(), self.effect.max() - self.effect.min()
        growing = (DOUBT_OF_SLOPE * slopes).hypot(DOUBT_OF_EFFECT * extent) * self.nodes / (1 + self.nodes).sqrt()
        return growing.hypot(DOUBT_OF_LAW * self.trend.spread)


def _wandering(nodes: Tensor, noise: Tensor) -> Tensor:
    """A Brownian motion over the distance, scaled to a variance of 1 everywhere but at the start."""
    walks = (noise[:, 1:] * nodes.diff().sqrt()).cumsum(1) / nodes[1:].sqrt()
    return torch.nn.functional.pad(walks, (1, 0))


def _bent(slopes: Tensor, nodes: Tensor, limits: tuple[float, float]) -> Tensor:
    """`slopes`, held to those `limits` on their own slope."""
    for sign, limit in zip((1, -1), limits, strict=True):
        if math.isfinite(limit):
            slopes = limit * nodes + sign * (sign * (slopes - limit * nodes)).cummax(1).values
    return slopes
