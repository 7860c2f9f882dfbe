"""The default kernel as a value: its formula, its priors and its derivatives.

A block's kernel is `Π_j (1 + ρ v_j c_j) / ρ`. Each `c_j` is centred and has a mean variance of 1, so `v_j` says how
much an input matters and the coupling `ρ` how much the inputs interact, whatever the knots and blocks.

An input may also have cycles. Each adds `a exp(-d²/2) cos(2π f d)` to its `c_j`, where `d` is the distance as a share
of the data's range: a season whose size and phase drift slowly. A short lengthscale would follow it too, but would
spend several coefficients on every period.

A loop's few rows cannot settle so many parameters. For them, the `"curved"` form has firmer priors, and the `"plain"`
form is a product of RBFs with only the lengthscales to learn.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import SHORT_AXIS
from torchmaxmod.kernels.placement import Placement

NUGGET = 1e-8  # the least roughness: it keeps constraint rows far enough from dependent for an active-set solver
CENTRING = 16  # points over which an effect is centred
STEP = 1e-4  # of a finite difference, in the raw parameters
FAR = 50.0  # an exponent past which the correlation rounds to 0, and the exponential turns slow
PLAIN_WIDTH = math.sqrt(3)  # of the prior on the plain form's log lengthscales


class Parameter(NamedTuple):
    """A raw parameter's range, the centre and width of its prior, and its value before any training."""

    low: float
    high: float
    centre: float
    width: float
    first: float


# One value for each input. All are logarithms, but for the logits of the rank and the trend.
PARAMETERS = {
    "variance": Parameter(-20.0, 7.0, 0.0, 1.0, 0.0),  # its centre and first value are divided among the inputs
    "length": Parameter(-7.0, 3.5, 0.0, 0.5, 0.0),
    "warp": Parameter(-7.0, 7.0, 0.0, 0.7, 0.0),  # which end of the input varies faster
    "rank": Parameter(-12.0, 12.0, 0.0, 1.5, 0.0),  # the share of ranks in its distances, as against values
    "trend": Parameter(-40.0, 12.0, 0.0, 1.5, -40.0),  # the share of a straight line in its effect
    "blend": Parameter(-14.0, 0.0, -1.0, 1.5, 0.0),  # the share of Matérn 5/2, as against RBF; one for all inputs
    "rough": Parameter(math.log(NUGGET), 3.0, -17.0, 1.7, math.log(NUGGET)),  # variance of each knot alone, for steps
    "coupling": Parameter(-7.0, 12.0, -1.0, 1.0, -1.0),
}
# For a function that is known to bend: long lengthscales and trends would take an effect seen twice for a line.
CURVED = {"length": (-0.7, 0.3), "warp": (0.0, 0.2), "trend": (-3.0, 0.5), "rough": (-18.0, 0.3)}  # centres and widths
FORMS = {  # state dicts hold a form by its place here
    "full": PARAMETERS,
    "curved": PARAMETERS | {name: PARAMETERS[name]._replace(centre=c, width=w) for name, (c, w) in CURVED.items()},
    "plain": PARAMETERS,
    "noisy": PARAMETERS,  # the full form, with the prior on the noise that the two above have
}
VARIANCE, LENGTH, WARP, RANK, TREND, BLEND, ROUGH, COUPLING = range(len(PARAMETERS))


def column(field: str, like: Tensor, form: str = "full") -> Tensor:
    """One field of all parameters, for the inputs of `like`: `parameters x D`."""
    values = [getattr(parameter, field) for parameter in FORMS[form].values()]
    values[VARIANCE] -= math.log(like.shape[-1]) * (field in ("centre", "first"))
    if field == "centre" and form == "full":
        # A function's complexity is shared among its inputs, so the fewer they are, the shorter each lengthscale
        # (Hvarfner, Hellsten and Nardi, 2024). From two inputs on, their variances see to that.
        values[LENGTH] += math.log(min(like.shape[-1] / 2, 1)) / 2
    return like.new_tensor(values)[:, None].expand(-1, like.shape[-1])


def plain_length(count: int) -> float:
    """The likeliest log lengthscale of the plain form on `count` inputs, by Hvarfner, Hellsten and Nardi (2024)."""
    return math.sqrt(2) + math.log(count) / 2 - PLAIN_WIDTH**2


def prior_scores(raw: Tensor, form: str) -> Tensor:
    """Standard normal under the weak priors. The asinh gives heavy tails, so clear data win."""
    if form == "plain":
        lengths = (raw[LENGTH] - plain_length(raw.shape[1])) / PLAIN_WIDTH
        return torch.cat([raw[:LENGTH], lengths[None], 0 * raw[LENGTH + 1 :]])
    scores = (raw - column("centre", raw, form)) / column("width", raw, form)
    # It is no surprise if an input barely matters, and not much of one if it varies quickly.
    lenient = torch.nn.functional.leaky_relu(scores[: LENGTH + 1], 0.4)
    return 2 * torch.asinh(torch.cat([lenient, scores[LENGTH + 1 :]]) / 2)


class Cycle(NamedTuple):
    """A sinusoid along one input: its periods in the data's range, and its variance as a multiple of the input's."""

    dim: int
    frequency: float
    share: float


@dataclass(frozen=True)
class Anova:
    """The kernel for `raw`, `parameters x D`, on inputs that lie as `placement` says.

    The warp acts on ranks as on values, so that a skewed input does as well as its logarithm. The kernels of file
    formats 1 to 7 have no `warps_ranks`.
    """

    raw: Tensor
    placement: Placement
    form: str = "full"
    cycles: tuple[Cycle, ...] = ()
    warps_ranks: bool = True

    @property
    def plain(self) -> bool:
        return self.form == "plain"

    @classmethod
    def at_centres(cls, placement: Placement, form: str = "full") -> "Anova":
        """With each parameter at the centre of its prior."""
        return cls(column("centre", placement.table.mT, form).clone(), placement, form)

    def roughness(self, dim: int) -> float:
        """The share of an input's variance that is independent from knot to knot."""
        return math.exp(self.raw[ROUGH, dim])

    def roughness_penalty(self) -> float:
        """Minus the log prior of all inputs' roughness."""
        return float(prior_scores(self.raw, self.form)[ROUGH].square().sum()) / 2

    @classmethod
    def plain_on(cls, domain: Tensor) -> "Anova":
        """The plain form before training: with a variance of 1, and as little coupling as its knots are planned for."""
        kernel = cls(column("centre", domain).clone(), Placement.of_box(domain), "plain")
        for parameter, value in ((VARIANCE, 0.0), (LENGTH, plain_length(domain.shape[1])), (COUPLING, -7.0)):
            kernel.raw[parameter] = value
        return kernel

    def changed(self, parameter: int, dims: Sequence[int] | slice, values: Tensor | float) -> "Anova":
        """With one parameter set for some inputs."""
        raw = self.raw.clone()
        raw[parameter, dims if isinstance(dims, slice) else list(dims)] = values
        return dataclasses.replace(self, raw=raw)

    def with_cycle(self, dim: int, period: float, variance: float) -> "Anova":
        """With one more cycle along an input, whose `period` is in the input's units."""
        low, high = self.placement.table[dim, :2].tolist()
        cycle = Cycle(dim, (high - low) / period, variance / math.exp(self.raw[VARIANCE, dim]))
        return dataclasses.replace(self, cycles=(*self.cycles, cycle))

    def rescaled(self, factor: float) -> "Anova":
        """For a function whose variance is `factor` times as large."""
        raw = self.raw.clone()
        raw[VARIANCE] += math.log(factor)
        raw[COUPLING] -= math.log(factor)
        return dataclasses.replace(self, raw=raw)

    def correlation(self, dim: int, points: Tensor) -> Tensor:
        """`c_j` between some points of one input, without its roughness."""
        index = torch.tensor([dim], device=points.device)
        coordinates = self.placement.coordinates(index, points[None])
        smooth = self._smooth(self.raw[:, index], coordinates, False)[0, 0]
        return smooth + self._seasonal(dim, coordinates[0][0])

    def factors(self, layout: Layout) -> list[list[Tensor]]:
        """For each block, the Kronecker factor of each of its inputs."""
        return [[stack[0] for stack in block] for block in self._stacks(layout, False)]

    def derivatives(self, layout: Layout) -> list[list[Tensor]]:
        """For each factor, its derivatives in its input's parameters and its block's log coupling."""
        return self._stacks(layout, True)

    def couplings(self, layout: Layout) -> Tensor:
        """`log ρ` of each block.

        An input's variance is divided among its blocks, and `ρ` makes up for that in their interactions. Alone, an
        input has nothing to couple to: such blocks share a constant of variance 1.
        """
        slots = self._slots(layout)
        parts = (self.raw[COUPLING].index_select(0, slots.dims) + 2 * slots.shares.log()) / slots.size
        parts = parts.where(slots.size > 1, math.log(len(layout.blocks)))
        return parts.new_zeros(len(layout.blocks)).index_add(0, slots.owner, parts)

    def _stacks(self, layout: Layout, derive: bool) -> list[list[Tensor]]:
        slots, coupling = self._slots(layout), self.couplings(layout)
        size, coupling = slots.size, coupling[slots.owner]
        levels, gains = (-coupling / size).exp(), (coupling * (1 - 1 / size)).exp() / slots.shares
        if self.plain:  # the variances then share out that of the product
            levels, gains = 0 * levels, (self.raw[VARIANCE, slots.dims] * (1 / size - 1)).exp()
        found: dict[int, Tensor] = {}
        for group in slots.groups:
            level, gain, count = (part[group.slots, None, None, None] for part in (levels, gains, size))
            stacks = gain * self._effects(group, derive)[group.places]
            if derive:
                stacks = torch.cat([stacks, (1 - 1 / count) * stacks[:, :1] - level / count], 1)
            for (slot, knots), stack in zip(group.knots.items(), stacks if derive else level + stacks, strict=True):
                found[slot] = stack[:, :knots, :knots]
        ordered = (found[slot] for slot in range(len(found)))
        return [[next(ordered) for _ in block] for block in layout.blocks]

    def _effects(self, group: "_Group", derive: bool) -> Tensor:
        """`v_j c_j` at the knots, `d x 1 x k x k`; or its derivatives, from the variance to the roughness."""
        raw = self.raw.index_select(1, group.dims)
        centred = self._smooth(raw, group.coordinates, derive)
        rough = raw[ROUGH, :, None, None].exp() * torch.eye(centred.shape[-1], dtype=raw.dtype, device=raw.device)
        whole = centred[:1] + rough
        for dim in {cycle.dim for cycle in self.cycles}.intersection(group.numbers):
            place = group.numbers.index(dim)
            whole[0, place] += self._seasonal(dim, group.coordinates[0][place])
        stack = torch.cat([whole, centred[1:], rough[None]]) if derive else whole
        return (raw[VARIANCE, :, None, None].exp() * stack).transpose(0, 1)

    def _smooth(self, raw: Tensor, coordinates: Sequence[Tensor], derive: bool) -> Tensor:
        return _plain(raw, coordinates, derive) if self.plain else _centred(raw, coordinates, derive, self.warps_ranks)

    def _seasonal(self, dim: int, values: Tensor) -> Tensor:
        """What the cycles of one input add to `c_j`, between points whose `values` run from 0 to 1 over the data."""
        own = [(cycle.frequency, cycle.share) for cycle in self.cycles if cycle.dim == dim]
        if not own:
            return values.new_zeros(())
        frequencies, shares = values.new_tensor(own).unbind(1)
        # Since cos(a - b) = cos a cos b + sin a sin b, the sum over all cycles takes one matrix product.
        phases = 2 * math.pi * values[:, None] * frequencies
        waves = torch.cat([phases.cos(), phases.sin()], 1)
        return (_differences(values).square() / -2).clamp_min(-FAR).exp() * (waves * shares.repeat(2) @ waves.mT)

    def _slots(self, layout: Layout) -> "_Slots":
        """Training asks for one layout again and again, so the placement keeps the last."""
        known, slots = self.placement.kept.get("slots", (None, None))
        if known is not layout:
            slots = _Slots(layout, self.placement)
            self.placement.kept["slots"] = layout, slots
        return slots


class _Group(NamedTuple):
    """Inputs that are padded to one length and worked out together, and the slots that they fill."""

    dims: Tensor
    numbers: list[int]  # the same, as plain numbers
    coordinates: tuple[Tensor, ...]
    slots: Tensor
    places: Tensor  # of each slot's input among `dims`
    knots: dict[int, int]  # how many each slot has


class _Slots:
    """For each input of each block: the input, the block, the block's size, and the input's number of blocks."""

    def __init__(self, layout: Layout, placement: Placement) -> None:
        like = placement.table
        rows = [(dim, b, len(block), len(layout.homes[dim])) for b, block in enumerate(layout.blocks) for dim in block]
        self.dims, self.owner, size, shares = torch.tensor(rows, device=like.device).unbind(1)
        self.size, self.shares, self.groups = size.to(like), shares.to(like), []
        short = [dim for dim, axis in layout.axes.items() if len(axis) <= SHORT_AXIS]
        for group in filter(None, [short, *([dim] for dim, axis in layout.axes.items() if len(axis) > SHORT_AXIS)]):
            place = {dim: index for index, dim in enumerate(group)}
            own = {slot: dim for slot, (dim, *_) in enumerate(rows) if dim in place}
            dims, slots, places = map(self.dims.new_tensor, (group, list(own), [place[dim] for dim in own.values()]))
            points = pad_sequence([layout.knots[dim] for dim in group], batch_first=True)
            knots = {slot: len(layout.axes[dim]) for slot, dim in own.items()}
            self.groups.append(_Group(dims, group, placement.coordinates(dims, points), slots, places, knots))


def _plain(raw: Tensor, coordinates: Sequence[Tensor], derive: bool) -> Tensor:
    """As `_centred`, for the RBF correlation of the values alone."""
    square = _differences(coordinates[0] / raw[LENGTH, :, None].exp()).square()
    own = (square / -2).clamp_min(-FAR).exp()
    return torch.stack([own, own * square, *[0 * own] * (BLEND - LENGTH)]) if derive else own[None]


def _places(raw: Tensor, value: Tensor, rank: Tensor, skewed: Tensor, warps_ranks: bool) -> Tensor:
    """Where the kernel sees `d x k` points, for `parameters x ... x d` raw values."""
    stretch, both = raw[WARP, ..., None, None].exp(), torch.stack([value, rank], -1)
    inside = both.clamp(0, 1)
    denominator = 1 + inside * (stretch - 1)
    # Past the data the warp goes on at its end's slope, ever more slowly.
    warped = inside * stretch / denominator + torch.asinh((both - inside) * stretch / denominator.square())
    value, rank = warped[..., 0], warped[..., 1] if warps_ranks else rank
    return value + raw[RANK, ..., None].sigmoid() * skewed * (rank - value)


def _centred(raw: Tensor, coordinates: Sequence[Tensor], derive: bool, warps_ranks: bool) -> Tensor:
    """`c_j` at `d x k` coordinates, `1 x d x k x k`; with `derive`, followed by its derivatives up to the blend."""
    value, rank, skewed, category = coordinates
    place, count = _places(raw, value, rank, skewed, warps_ranks), value.shape[-1]
    nodes = (torch.arange(CENTRING, dtype=raw.dtype, device=raw.device) + 0.5) / CENTRING
    unit, blend = math.sqrt(5) / raw[LENGTH, :, None].exp(), raw[BLEND, :, None, None].exp()
    offset = _differences(torch.cat([place, nodes.expand(len(place), -1)], -1) * unit)
    # One minus the correlation, which keeps its digits however long the lengthscale.
    r = offset.abs()
    square, fall = r.square(), torch.expm1(-r.clamp_max(FAR))
    smooth, rough = -torch.expm1((square / -10).clamp_min(-FAR)), -fall - (1 + fall) * (r + square / 3)
    gaps = torch.lerp(smooth, rough, blend)[None]
    if derive:
        steps = STEP * torch.eye(len(raw), dtype=raw.dtype, device=raw.device)[:, WARP : RANK + 1, None]
        moves = (_places(raw[:, None] + steps, value, rank, skewed, warps_ranks) - place) / STEP
        slope = torch.lerp((1 - smooth) / 5, (1 + fall) * (1 + r) / 3, blend) * offset
        shifts = slope * _differences(torch.nn.functional.pad(moves * unit, (0, CENTRING)))
        gaps = torch.cat([gaps, (-slope * offset)[None], shifts, (blend * (rough - smooth))[None]])

    means = gaps[..., count:].mean(-1)
    overall, means = means[..., count:].mean(-1)[..., None, None], means[..., :count]
    centred = (means[..., :, None] + (means[..., None, :] - overall) - gaps[..., :count, :count]) / overall[0]
    line, trend = (place - 0.5) * math.sqrt(12), raw[TREND, :, None, None].sigmoid()
    lines, same = line[..., :, None] * line[..., None, :], (value[:, :, None] == value[:, None, :]).to(centred)
    own = torch.where(category[..., None], same, torch.lerp(centred[0], lines, trend))[None]
    if not derive:
        return own
    changes = (1 - trend) * (centred[1:] - centred[0] * overall[1:] / overall[0])
    turns = trend * math.sqrt(12) * moves[..., :, None] * line[..., None, :]
    towards = trend * (1 - trend) * (lines - centred[0])
    changes = torch.cat([changes[:1], changes[1:3] + turns + turns.mT, towards[None], changes[3:]])
    return torch.cat([own, changes * ~category[..., None]])


def _differences(places: Tensor) -> Tensor:
    return places[..., :, None] - places[..., None, :]
