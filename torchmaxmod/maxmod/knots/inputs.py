"""What the rows say of one input by itself: where its knots may go, and whether it can be cubic."""

from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis import mesh
from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import NEGLIGIBLE

SKEW = 0.3  # A larger gap between an input's values and its ranks needs knots too uneven for a spline.
WIDE_DOMAIN = 3.0  # So does a domain that is this many times as wide as the data.
REPEATED = 2 / 3  # An input repeats if it has at most this many values for each row. A bootstrap sample has 0.63.


class Input:
    """One column of the rows, within the `ends` of its domain; `separation` is the option of `MaxMod`.

    A category has its `levels` as knots, and never any other.
    """

    def __init__(self, x: Tensor, ends: Tensor, separation: float | None, levels: Tensor | None = None) -> None:
        self.ends, self.span, self.separation, self.count = ends, float(ends[1] - ends[0]), separation, len(x)
        self.values, self.inverse, self.repeats = x.clamp(*ends.tolist()).unique(
            return_inverse=True, return_counts=True
        )
        self.ranks = (self.repeats.cumsum(0) - self.repeats / 2).to(x) / len(x)
        self.levels = levels

    @property
    def discrete(self) -> bool:
        """Whether there is nothing to learn between its values."""
        return self.levels is not None or len(self.values) <= min(settings.PILOT_KNOTS, self.count // 2)

    @cached_property
    def repeats_evenly(self) -> bool:
        """Whether each value has about as many rows, as in a series or a panel.

        Where some values are far commoner than others, new rows will have those again, and need their effects.
        """
        counts = self.repeats.double()
        # Two subjects may have one value by chance, so it is enough if most values have the same number of rows.
        is_usual = (counts == counts.median()) & (counts > 1)
        return bool(counts.var(correction=0) <= counts.mean() or is_usual.double().mean() > 1 / 2)

    @cached_property
    def names_rows(self) -> bool:
        """Whether its values repeat as a subject's measurements do: they are many, and fill no regular scale."""
        if self.discrete or len(self.values) > self.count * REPEATED:
            return False
        gaps = self.values.diff()
        return bool(gaps.median() > 1.5 * gaps.min())

    def has_steps(self, roughness: float) -> bool:
        """Whether a kernel with that roughness has seen steps or kinks."""
        return roughness > settings.ROUGH

    def without_separation(self) -> "Input":
        return self if self.separation is None else type(self)(self.values[self.inverse], self.ends, None, self.levels)

    @cached_property
    def is_even(self) -> bool:
        """Whether even knots would follow the rows."""
        if self.discrete:
            return False
        reach = float(self.values[-1] - self.values[0])
        if reach * WIDE_DOMAIN < self.span:
            return False
        # A skew sets the ranks apart from the values. A cluster may not, but it makes that gap leap within one cell.
        gaps = (self.values - self.values[0]) / reach - self.ranks
        cell_ends = torch.searchsorted(self.values, self.values + reach / settings.PILOT_KNOTS) - 1
        leap = (gaps - gaps[cell_ends]).max()
        chance = self.count**-0.5 / 3  # The gaps of an even input are about this large.
        return float(gaps.abs().max()) < SKEW + chance and float(leap) < SKEW / 2 + chance

    @cached_property
    def can_be_smooth(self) -> bool:
        """Whether a spline can follow the rows: on even knots, or on a graded mesh of moderate size."""
        if self.is_even or self.levels is not None or len(self.values) <= 2:
            return self.is_even
        # If the least gap ends the halving, it leaves a cell crowded, or far wider than the next.
        size = len(self.mesh(settings.FEW_KNOTS))
        return size <= 2 * settings.PILOT_KNOTS and size == len(self._mesh(settings.FEW_KNOTS, 0.0))

    @property
    def least_gap(self) -> float:
        """Between knots that do not lie at values of the data."""
        return self.span * (settings.SEPARATION if self.separation is None else self.separation)

    def mesh(self, cells: int) -> Tensor:
        """Graded knots with about so many `cells` across the range, and as many across the rows."""
        return self._mesh(cells, max(self.least_gap, settings.SEPARATION * self.span))

    def _mesh(self, cells: int, least: float) -> Tensor:
        values, knots = self.values.cpu().numpy(), self.ends.cpu().numpy()
        if self.discrete or len(values) <= settings.FEW_KNOTS:  # Few values can each have a knot of their own.
            knots = self.joined(self.ends, self.values).cpu().numpy()
        knots = mesh.following(knots, values, cells, least, settings.PILOT_KNOTS)
        return self.ends.new_tensor(mesh.graded(knots, least))

    def even(self, count: int) -> Tensor:
        """`count` places at equal distances, from end to end."""
        return self.ends[0].lerp(
            self.ends[1], torch.linspace(0, 1, count, dtype=self.ends.dtype, device=self.ends.device)
        )

    def by_rank(self, count: int) -> Tensor:
        """At most `count` of the values, at equal ranks from the first to the last."""
        if len(self.values) <= count:
            return self.values
        targets = torch.linspace(0, 1, count, dtype=self.ranks.dtype, device=self.ranks.device)
        return self.values[torch.searchsorted(self.ranks, targets - 1e-9).clamp_max(len(self.values) - 1)].unique()

    def between_values(self, count: int) -> Tensor:
        """Up to `count` places that split the gaps between the values evenly; of many gaps, only the widest."""
        widths = (self.values.diff() / self.span).float()  # Without their last digits, so that rounding breaks no tie.
        gaps = widths.argsort(descending=True, stable=True)[: count // 2]
        parts = max(count // len(self.values), 2)
        shares = torch.arange(1, parts, dtype=self.values.dtype, device=self.values.device) / parts
        return self.values[gaps, None].lerp(self.values[gaps + 1, None], shares).flatten()

    def past_values(self) -> Tensor:
        """Places one, two and four mean spacings beyond each end of the values, where new rows are still likely."""
        distances = (self.values[-1] - self.values[0]) / len(self.values) * self.values.new_tensor([1, 2, 4])
        return torch.cat([self.values[0] - distances, self.values[-1] + distances])

    def cells_near_jumps(self, axis: Axis) -> Tensor:
        """Which cells of hats hold no value inside them, as that of a jump does; or lie next to such a cell."""
        knots = axis.knots
        is_empty = torch.searchsorted(self.values, knots[1:]) <= torch.searchsorted(self.values, knots[:-1], right=True)
        padded = torch.nn.functional.pad(is_empty & (not axis.smooth and not self.discrete), (1, 1))
        return padded[:-2] | padded[1:-1] | padded[2:]

    def cell_of(self, x: Tensor, count: int) -> Tensor:
        """For each of some values, which of `count` cells with equally many rows it lies in."""
        place = torch.searchsorted(self.values, x.contiguous()).clamp_max(len(self.values) - 1)
        return (self.ranks[place] * count).long()

    def finer(self, axis: Axis, cells: int) -> Tensor:
        """Places that split the cells of `axis` until none holds much more than one in `cells` of the rows."""
        knots = axis.knots
        before = torch.nn.functional.pad(self.repeats.cumsum(0), (1, 0)).to(knots) / self.count
        edges = before[torch.searchsorted(self.values, knots)]
        edges[-1] = 1
        parts = (edges.diff() * cells).round().long().clamp_min(1)
        cell = torch.repeat_interleave(parts)
        shares = (torch.arange(len(cell), device=cell.device) - (parts.cumsum(0) - parts)[cell]).to(knots) / parts[cell]
        cell, shares = cell[shares > 0], shares[shares > 0]
        if axis.smooth:  # A spline is steadiest on even knots.
            return knots[cell].lerp(knots[cell + 1], shares)
        ranks = edges[cell].lerp(edges[cell + 1], shares)
        return self.values[torch.searchsorted(self.ranks, ranks).clamp_max(len(self.values) - 1)]

    def spread(self, count: int, smooth: bool) -> Tensor:
        """About `count` knots that follow any effect: for hats by rank, and in the wide gaps."""
        if self.levels is not None:
            return self.levels
        if smooth:
            return self.even(count) if self.is_even or not self.can_be_smooth else self.mesh(count // 2)
        knots = self.joined(self.ends, self.by_rank(count if self.discrete else count - count // 6))
        if self.discrete:
            return knots
        gaps = self.even(max(min(count, 2 * settings.PILOT_KNOTS) // 3, 3))
        return torch.cat([knots, gaps[(gaps[:, None] - knots).abs().amin(1) > (gaps[1] - gaps[0]) / 2]]).unique()

    def allowed(self, knots: Tensor, places: Tensor) -> Tensor:
        """Which `places` lie inside `knots`, and far enough from each."""
        cell = torch.searchsorted(knots[1:-1].contiguous(), places.contiguous())
        gap = torch.minimum(places - knots[cell], knots[cell + 1] - places)
        if self.levels is not None:
            return torch.zeros_like(places, dtype=torch.bool)
        least: Tensor | float = self.least_gap
        if self.separation is None:
            # A stray value can make the range of any width. So a knot may sit at any value of the data, and near
            # the bulk of them the scale is the bulk's own.
            nearest = torch.searchsorted(self.values, places.contiguous()).clamp_max(len(self.values) - 1)
            low, high = self.values[len(self.values) // 4], self.values[-1 - len(self.values) // 4]
            scale = ((places - low).abs() + (places - high).abs()).clamp_max(self.span)
            least = settings.SEPARATION * scale * (self.values[nearest] != places)
        return (gap >= least) & (gap > NEGLIGIBLE * places.abs().clamp_max(self.span))

    def joined(self, knots: Tensor, places: Tensor) -> Tensor:
        """`knots`, with those of `places` that keep their distance from them and from each other."""
        kept: list[float] = []
        for place in places[self.allowed(knots, places)].unique().tolist():
            least = max((self.separation or 0) * self.span, NEGLIGIBLE * min(abs(place), self.span))
            if not kept or place - kept[-1] >= least:
                kept.append(place)
        return torch.cat([knots, knots.new_tensor(kept)]).unique()

    def grown(self, axis: Axis, places: Tensor, may_straighten: bool) -> Axis:
        """`axis` with knots at `places`. If a spline cannot bear them, it turns to hats or stays as it is."""
        grown = Axis(self.joined(axis.knots, places), axis.smooth)
        return grown if grown.overshoot <= settings.OVERSHOOT else Axis(grown.knots) if may_straighten else axis


class Unexplored(Input):
    """An input whose few rows say nothing of where later ones may lie, and could only seem to show steps."""

    @property
    def discrete(self) -> bool:
        return self.levels is not None

    @cached_property
    def is_even(self) -> bool:
        return not self.discrete

    def has_steps(self, roughness: float) -> bool:
        return False
