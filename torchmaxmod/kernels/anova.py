"""The default kernel as a value: its formula and its derivatives. `parts.py` has the pieces of each `c_j`.

A block's kernel is `Π_j (1 + ρ v_j c_j) / ρ`. Each `c_j` is centred and has a mean variance of 1, so `v_j` says how
much an input matters and the coupling `ρ` how much the inputs interact, whatever the knots and blocks.

An input may also have cycles. Each adds `a exp(-d²/2) cos(2π f d)` to its `c_j`, where `d` is the distance as a share
of the data's range: a season whose size and phase drift slowly. A short lengthscale would follow it too, but would
spend several coefficients on every period.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.numerics import SHORT_AXIS
from torchmaxmod.kernels.parameters import COUPLING, LENGTH, ROUGH, VARIANCE, column, plain_length, prior_scores
from torchmaxmod.kernels.parts import Correlation, PlainCorrelation, cycles
from torchmaxmod.kernels.placement import Coordinates, Placement


class Cycle(NamedTuple):
    """A sinusoid along one input: its periods in the data's range, and its variance as a multiple of the input's."""

    dim: int
    frequency: float
    share: float


class Tasks(NamedTuple):
    """The covariance between the levels of one category, each of which has a scale of its own."""

    dim: int
    covariance: Tensor


@dataclass(frozen=True)
class Anova:
    """The kernel for `raw`, `parameters x D`, on inputs that lie as `placement` says.

    The warp acts on ranks as on values, so that a skewed input does as well as its logarithm. The kernels of file
    formats 1 to 7 have no `warps_ranks`. The covariance of any `tasks` multiplies each block that they
    share with other inputs, and in a block alone each task has a level of its own. Only the plain form's prior
    heeds which inputs are `monotone`.
    """

    raw: Tensor
    placement: Placement
    form: str = "full"
    cycles: tuple[Cycle, ...] = ()
    warps_ranks: bool = True
    tasks: Tasks | None = None
    monotone: tuple[int, ...] = ()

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
    def plain_on(cls, domain: Tensor, categories: Collection[int] = ()) -> "Anova":
        """The plain form before training: with a variance of 1, and as little coupling as its knots are planned for."""
        kernel = cls(column("centre", domain).clone(), Placement.of_box(domain, categories), "plain")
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
        return self.smooth_part(self.raw[:, index], coordinates).value[0] + self.seasons(dim, coordinates.values[0])

    def lengthscales(self) -> Tensor:
        """For each input, that of an RBF kernel with the same mean squared slope over its variance."""
        if self.plain:
            return self.raw[LENGTH].exp()
        (low, high), dims = self.placement.table[:, :2].mT, torch.arange(self.raw.shape[1], device=self.raw.device)
        shares = torch.linspace(0, 1, SHORT_AXIS + 1, dtype=low.dtype, device=low.device)
        points = self.placement.coordinates(dims, low[:, None].lerp(high[:, None], shares))
        steps = self.smooth_part(self.raw, points).value.diff(dim=1).diff(dim=2).diagonal(dim1=1, dim2=2)
        # A category's levels are independent, as points a lengthscale of about 1/2 apart would be.
        slopes = torch.where(points.is_category[:, 0], 2.0**2, SHORT_AXIS**2 * steps.mean(1))
        return (self.raw[VARIANCE].softmax(0) * slopes).rsqrt()

    def factors(self, layout: Layout) -> list[list[Tensor]]:
        """For each block, the Kronecker factor of each of its inputs."""
        return Factors(self, layout).values

    def smooth_part(self, raw: Tensor, coordinates: Coordinates) -> Correlation | PlainCorrelation:
        """That of some inputs, whose `raw` parameters are given."""
        return PlainCorrelation(raw, coordinates) if self.plain else Correlation(raw, coordinates, self.warps_ranks)

    def seasons(self, dim: int, values: Tensor) -> Tensor:
        """What the cycles of one input add to `c_j`, between points whose `values` run from 0 to 1 over the data."""
        own = [(cycle.frequency, cycle.share) for cycle in self.cycles if cycle.dim == dim]
        return cycles(values, *values.new_tensor(own).unbind(1)) if own else values.new_zeros(())

    def couplings(self, layout: Layout) -> Tensor:
        """`log ρ` of each block.

        An input's variance is divided among its blocks, and `ρ` makes up for that in their interactions. Alone, an
        input has nothing to couple to: such blocks share a constant of variance 1.
        """
        slots = _Slots.of(layout, self.placement)
        parts = (self.raw[COUPLING].index_select(0, slots.dims) + 2 * slots.shares.log()) / slots.size
        parts = parts.where(slots.size > 1, math.log(len(layout.blocks)))
        return parts.new_zeros(len(layout.blocks)).index_add(0, slots.owner, parts)


class Factors:
    """A kernel on a layout. Each input of each block has a *slot*, whose Kronecker factor is `level + gain v_j c_j`."""

    def __init__(self, kernel: Anova, layout: Layout) -> None:
        self.kernel, self.layout, self._slots = kernel, layout, _Slots.of(layout, kernel.placement)
        size, coupling = self._slots.size, kernel.couplings(layout)[self._slots.owner]
        levels, gains = (-coupling / size).exp(), (coupling * (1 - 1 / size)).exp() / self._slots.shares
        if kernel.plain:  # The variances then share out that of the product.
            levels, gains = 0 * levels, (kernel.raw[VARIANCE, self._slots.dims] * (1 / size - 1)).exp()
        self._levels, self._gains, self._sizes = (part[:, None, None] for part in (levels, gains, size))
        self._kept: dict[int, _Effects] = {}

    @cached_property
    def values(self) -> list[list[Tensor]]:
        """For each block, the factor of each of its inputs."""
        found = []
        for group in self._slots.groups:
            found.append(
                self._levels[group.slots] + self._gains[group.slots] * self._effects(group).value[group.places]
            )
        values = self._by_block(found)
        for block, place, factor in self._of_tasks():
            values[block][place] = factor
        return values

    def derivatives(self) -> list[list[Tensor]]:
        """For each factor, those in each of its input's `PARAMETERS`; the coupling is that of its block."""
        found = []
        for group in self._slots.groups:
            level, gain, size = (part[group.slots] for part in (self._levels, self._gains, self._sizes))
            own = gain[:, None] * self._effects(group).derivatives()[group.places]
            by_coupling = (1 - 1 / size) * own[:, VARIANCE] - level / size
            found.append(torch.cat([own, by_coupling[:, None]], 1))
        derivatives = self._by_block(found)
        for block, place, factor in self._of_tasks():
            own = derivatives[block][place] = torch.zeros_like(derivatives[block][place])
            if (count := len(self.layout.blocks[block])) > 1:
                own[COUPLING] = -factor / count
        return derivatives

    def _of_tasks(self) -> Iterator[tuple[int, int, Tensor]]:
        """The block, the place in it and the factor of each slot that holds the tasks."""
        if (tasks := self.kernel.tasks) is None:
            return
        kernel, layout = self.kernel, self.layout
        # The factor that a constant would have in that slot, so that the other inputs' variances keep their meaning.
        logs = kernel.raw[VARIANCE, tasks.dim].expand(len(layout.blocks)) if kernel.plain else -kernel.couplings(layout)
        for block in layout.homes.get(tasks.dim, ()):
            dims, alone = layout.blocks[block], torch.ones_like(tasks.covariance[0]).diag()
            factor = tasks.covariance * (logs[block] / len(dims)).exp() if len(dims) > 1 else alone
            yield block, dims.index(tasks.dim), factor

    def _effects(self, group: "_Group") -> "_Effects":
        effects = self._kept.get(id(group)) or _Effects(self.kernel, group)
        if group.coordinates.values.shape[1] <= SHORT_AXIS:  # The parts of a long axis are too large to keep.
            self._kept[id(group)] = effects
        return effects

    def _by_block(self, stacks: list[Tensor]) -> list[list[Tensor]]:
        """From a padded stack for each group."""
        found = {
            slot: own[..., :knots, :knots]
            for group, stack in zip(self._slots.groups, stacks, strict=True)
            for (slot, knots), own in zip(group.knots.items(), stack.unbind(), strict=True)
        }
        ordered = (found[slot] for slot in range(len(found)))
        return [[next(ordered) for _ in block] for block in self.layout.blocks]


class _Effects:
    """`v_j c_j` at the knots of a group's inputs, `d x k x k`: the smooth part, the roughness and any cycles."""

    def __init__(self, kernel: Anova, group: "_Group") -> None:
        raw = kernel.raw.index_select(1, group.dims)
        self._smooth, self._variances = kernel.smooth_part(raw, group.coordinates), raw[VARIANCE, :, None, None].exp()
        identity = torch.eye(self._smooth.value.shape[-1], dtype=raw.dtype, device=raw.device)
        self._rough = raw[ROUGH, :, None, None].exp() * identity
        whole = self._smooth.value + self._rough
        for dim in {cycle.dim for cycle in kernel.cycles}.intersection(group.numbers):
            place = group.numbers.index(dim)
            whole[place] += kernel.seasons(dim, group.coordinates.values[place])
        self.value = self._variances * whole

    def derivatives(self) -> Tensor:
        """In each parameter up to the coupling, `d x parameters x k x k`."""
        changes = self._smooth.derivatives() | {ROUGH: self._rough}
        others = torch.stack([changes[parameter] for parameter in range(VARIANCE + 1, COUPLING)], 1)
        return torch.cat([self.value[:, None], self._variances[:, None] * others], 1)


class _Group(NamedTuple):
    """Inputs that are padded to one length and worked out together, and the slots that they fill."""

    dims: Tensor
    numbers: list[int]  # the same, as plain numbers
    coordinates: Coordinates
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

    @classmethod
    def of(cls, layout: Layout, placement: Placement) -> "_Slots":
        """Training asks for one layout again and again, so the placement keeps the last."""
        known, slots = placement.kept.get("slots", (None, None))
        if known is not layout:
            placement.kept["slots"] = layout, (slots := cls(layout, placement))
        return slots
