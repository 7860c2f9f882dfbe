"""The default kernel as a value: its formula, its priors and its derivatives.

A block's kernel is `Π_j (1 + ρ v_j c_j) / ρ`. Each `c_j` is centred and has a mean variance of 1, so `v_j` says how
much an input matters and the coupling `ρ` how much the inputs interact, whatever the knots and blocks.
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
from torchmaxmod.inference.placement import Placement

NUGGET = 1e-8  # the least roughness: it keeps constraint rows far enough from dependent for an active-set solver
CENTRING = 16  # points over which an effect is centred
STEP = 1e-4  # of a finite difference, in the raw parameters
LONG_AXIS = 40  # an axis with more knots is not padded together with others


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
VARIANCE, LENGTH, WARP, RANK, TREND, BLEND, ROUGH, COUPLING = range(len(PARAMETERS))


def column(field: str, like: Tensor) -> Tensor:
    """One field of all parameters, for the inputs of `like`: `parameters x D`."""
    values = [getattr(parameter, field) for parameter in PARAMETERS.values()]
    values[VARIANCE] -= math.log(like.shape[-1]) * (field in ("centre", "first"))
    return like.new_tensor(values)[:, None].expand(-1, like.shape[-1])


def prior_scores(raw: Tensor) -> Tensor:
    """Standard normal under the weak priors. The asinh gives heavy tails, so clear data win."""
    scores = (raw - column("centre", raw)) / column("width", raw)
    # It is no surprise if an input barely matters, and not much of one if it varies quickly.
    lenient = torch.nn.functional.leaky_relu(scores[: LENGTH + 1], 0.4)
    return 2 * torch.asinh(torch.cat([lenient, scores[LENGTH + 1 :]]) / 2)


@dataclass(frozen=True)
class Anova:
    """The kernel for `raw`, `parameters x D`, on inputs that lie as `placement` says."""

    raw: Tensor
    placement: Placement

    def changed(self, parameter: int, dims: Sequence[int] | slice, values: Tensor | float) -> "Anova":
        """With one parameter set for some inputs."""
        raw = self.raw.clone()
        raw[parameter, dims if isinstance(dims, slice) else list(dims)] = values
        return dataclasses.replace(self, raw=raw)

    def rescaled(self, factor: float) -> "Anova":
        """For a function whose variance is `factor` times as large."""
        raw = self.raw.clone()
        raw[VARIANCE] += math.log(factor)
        raw[COUPLING] -= math.log(factor)
        return dataclasses.replace(self, raw=raw)

    def correlation(self, dim: int, points: Tensor) -> Tensor:
        """`c_j` between some points of one input, without its roughness."""
        index = torch.tensor([dim], device=points.device)
        return _centred(self.raw[:, index], *self.placement.coordinates(index, points[None]))[0]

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
        dims, owner, size, shares = _slots(layout, self.raw)
        parts = (self.raw[COUPLING].index_select(0, dims) + 2 * shares.log()) / size
        parts = parts.where(size > 1, math.log(len(layout.blocks)))
        return parts.new_zeros(len(layout.blocks)).index_add(0, owner, parts)

    def _stacks(self, layout: Layout, derive: bool) -> list[list[Tensor]]:
        dims, owner, size, shares = _slots(layout, self.raw)
        coupling = self.couplings(layout)[owner]
        levels, gains = (-coupling / size).exp(), (coupling * (1 - 1 / size)).exp() / shares
        slots = dims.tolist()
        short = [dim for dim, axis in layout.axes.items() if len(axis) <= LONG_AXIS]
        found: dict[int, Tensor] = {}
        for group in filter(None, [short, *([dim] for dim, axis in layout.axes.items() if len(axis) > LONG_AXIS)]):
            place = {dim: index for index, dim in enumerate(group)}
            own = [slot for slot, dim in enumerate(slots) if dim in place]
            level, gain, count = (part[own, None, None, None] for part in (levels, gains, size))
            stacks = gain * self._effects(group, layout, derive)[[place[slots[slot]] for slot in own]]
            if derive:
                stacks = torch.cat([stacks, (1 - 1 / count) * stacks[:, :1] - level / count], 1)
            for slot, stack in zip(own, stacks if derive else level + stacks, strict=True):
                knots = len(layout.axes[slots[slot]])
                found[slot] = stack[:, :knots, :knots]
        ordered = (found[slot] for slot in range(len(slots)))
        return [[next(ordered) for _ in block] for block in layout.blocks]

    def _effects(self, dims: list[int], layout: Layout, derive: bool) -> Tensor:
        """`v_j c_j` at the knots, `d x 1 x k x k`; or its derivatives, from the variance to the roughness."""
        points = pad_sequence([layout.knots[dim] for dim in dims], batch_first=True)
        index = torch.tensor(dims, device=points.device)
        raw, coordinates = self.raw.index_select(1, index), self.placement.coordinates(index, points)
        rough = raw[ROUGH, :, None, None].exp() * torch.eye(points.shape[1], dtype=raw.dtype, device=raw.device)
        if derive:
            steps = STEP * torch.eye(
                len(raw), ROUGH, dtype=raw.dtype, device=raw.device
            )  # the first is the point itself
            centred = _centred(raw[:, None] + steps[..., None], *coordinates)
            stack = torch.cat([centred[:1] + rough, (centred[1:] - centred[:1]) / STEP, rough[None]])
        else:
            stack = (_centred(raw, *coordinates) + rough)[None]
        return (raw[VARIANCE, :, None, None].exp() * stack).transpose(0, 1)


def _slots(layout: Layout, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each input of each block: the input, the block, the block's size, and the input's number of blocks."""
    rows = [(dim, b, len(block), len(layout.homes[dim])) for b, block in enumerate(layout.blocks) for dim in block]
    dims, owner, size, shares = torch.tensor(rows, device=like.device).unbind(1)
    return dims, owner, size.to(like), shares.to(like)


def _centred(raw: Tensor, value: Tensor, rank: Tensor, skewed: Tensor, category: Tensor) -> Tensor:
    """`c_j` for `parameters x ... x d` raw values and `d x k` coordinates: `... x d x k x k`."""
    stretch, inside = raw[WARP, ..., None].exp(), value.clamp(0, 1)
    denominator = 1 + inside * (stretch - 1)
    # Past the data the warp goes on at its end's slope, ever more slowly.
    warped = inside * stretch / denominator + torch.asinh((value - inside) * stretch / denominator.square())
    place = warped + raw[RANK, ..., None].sigmoid() * skewed * (rank - warped)
    nodes = (torch.arange(CENTRING, dtype=raw.dtype, device=raw.device) + 0.5) / CENTRING
    both = torch.cat([place, nodes.expand(*place.shape[:-1], -1)], -1) * (math.sqrt(5) / raw[LENGTH, ..., None].exp())
    r = (both[..., :, None] - both[..., None, :]).abs()
    # One minus the correlation, which keeps its digits however long the lengthscale.
    square, fall = r.square(), torch.expm1(-r)
    gap = torch.lerp(
        -torch.expm1(square / -10), -fall - (1 + fall) * (r + square / 3), raw[BLEND, ..., None, None].exp()
    )
    count = value.shape[-1]
    means = gap[..., count:].mean(-1)
    overall, means = means[..., count:].mean(-1)[..., None, None], means[..., :count]
    centred = (means[..., :, None] + means[..., None, :] - gap[..., :count, :count] - overall) / overall
    line = (place - 0.5) * math.sqrt(12)
    centred = torch.lerp(centred, line[..., :, None] * line[..., None, :], raw[TREND, ..., None, None].sigmoid())
    return torch.where(category[..., None], (value[:, :, None] == value[:, None, :]).to(centred), centred)
