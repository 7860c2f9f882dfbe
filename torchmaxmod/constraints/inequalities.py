"""Kinds of inequalities `a·α >= b` that are checked all at once and written out only when needed."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.kronecker import apply_along
from torchmaxmod.basis.layout import Layout, spanning_forest


class Inequalities(ABC):
    """Inequalities of one kind.

    Attributes:
        label: What the inequalities state, for messages.
        count: How many inequalities `slack` reports.
        norm: The largest 1-norm of an inequality, or that of each: it sets the rounding error.
    """

    label: str
    count: int
    norm: Tensor | float

    @abstractmethod
    def slack(self, coefficients: Tensor) -> Tensor:
        """`a·α - b` for a batch of coefficients: `S x size -> S x count`."""

    @abstractmethod
    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        """Names of at most `most` inequalities whose `margin`, `S x count`, is negative, worst first."""

    @abstractmethod
    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        """The dense `a` and `b` of the named inequalities."""


class Listed(Inequalities):
    """A kind whose `slack` reports every inequality, so that an inequality is named by its place."""

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        worst, index = margin.amin(0).topk(min(most, self.count), largest=False)
        return index[worst < 0].tolist()


class Stencils(Listed):
    """`I_before ⊗ matrix ⊗ I_after` on the coefficients from `offset` on."""

    def __init__(
        self, label: str, size: int, matrix: Tensor, bound: Tensor, place: tuple[int, int, int], equality: bool
    ) -> None:
        self.label, self.size, self.matrix, self.equality = label, size, matrix, equality
        self.offset, self.before, self.after = place
        self.count = self.before * len(matrix) * self.after
        self.bound, self.norm = (
            values[None, :, None].expand(self.before, -1, self.after).reshape(-1)
            for values in (bound, matrix.abs().sum(1))
        )

    def slack(self, coefficients: Tensor) -> Tensor:
        part = coefficients[:, self.offset : self.offset + self.before * self.matrix.shape[1] * self.after]
        slack = apply_along(self.matrix, part, self.before, self.after) - self.bound
        return -slack.abs() if self.equality else slack

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(keys, dtype=torch.long, device=self.matrix.device)
        rows, width = self.matrix.shape
        start = self.offset + index // (rows * self.after) * (width * self.after) + index % self.after
        columns = start[:, None] + self.after * torch.arange(width, device=index.device)
        dense = self.matrix.new_zeros(len(index), self.size)
        return dense.scatter_(1, columns, self.matrix[index // self.after % rows]), self.bound[index]


class SumStencils(Inequalities):
    """A stencil along an input that several blocks share: an inequality for each choice of one line from every block.

    The blocks share nothing else, so the worst inequality takes the worst line of each. `slack` reports, for each
    line and each inequality of the stencil, the worst inequality through it.
    """

    def __init__(self, label: str, layout: Layout, dim: int, matrix: Tensor, bound: Tensor) -> None:
        places = [layout.place(block, dim) for block in layout.homes[dim]]
        self.label, self.bound, self.lines = label, bound, [before * after for _, before, after in places]
        self.parts = [Stencils(label, layout.size, matrix, 0 * bound, place, False) for place in places]
        self.count = len(matrix) * sum(self.lines)
        self.norm = (len(places) * matrix.abs().sum(1)).repeat_interleave(sum(self.lines))
        lines = torch.tensor(self.lines, device=bound.device)
        self.owner, self.first = torch.repeat_interleave(lines), lines.cumsum(0) - lines

    def _values(self, coefficients: Tensor) -> list[Tensor]:
        """For each block, `S x rows x lines`."""
        shaped = (p.slack(coefficients).unflatten(1, (p.before, len(self.bound), p.after)) for p in self.parts)
        return [values.transpose(1, 2).flatten(2) for values in shaped]

    def slack(self, coefficients: Tensor) -> Tensor:
        values = self._values(coefficients)
        least = [part.amin(2, keepdim=True) for part in values]
        worst = sum(least) - self.bound[:, None]
        return torch.cat([part + (worst - low) for part, low in zip(values, least, strict=True)], 2).flatten(1)

    def balanced(self, coefficients: Tensor) -> Tensor:
        """The same functions, with the effect of the shared input split so that each block has the same least slack."""
        least = torch.stack([values.amin(2) for values in self._values(coefficients)])
        trades = (least.mean(0) - least) @ torch.linalg.pinv(self.parts[0].matrix).mT
        coefficients = coefficients.clone()
        for part, trade in zip(self.parts, trades, strict=True):
            own = coefficients[:, part.offset : part.offset + part.before * trade.shape[1] * part.after]
            own.unflatten(1, (part.before, -1, part.after)).add_(trade[:, None, :, None])
        return coefficients

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        sample, place = worst_places(margin, most)
        row, line = place // len(self.owner), place % len(self.owner)
        lowest = torch.stack([part.argmin(2) for part in self._values(coefficients)], 2)[sample, row]
        lowest.scatter_(1, self.owner[line, None], (line - self.first[self.owner[line]])[:, None])
        return distinct(torch.cat([row[:, None], lowest], 1), most)

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        row, *lines = torch.tensor(keys, dtype=torch.long, device=self.bound.device).unbind(1)
        dense = [
            part.write(((line // part.after * len(self.bound) + row) * part.after + line % part.after).tolist())[0]
            for part, line in zip(self.parts, lines, strict=True)
        ]
        return functools.reduce(torch.Tensor.add_, dense), self.bound[row]


class SumBound(Inequalities):
    """`sign·f >= bound` on a sum of blocks: an inequality for each choice of one knot from every block.

    Along a tree of overlapping blocks the choices must agree on the shared inputs, so each block hands its
    least values up to its parent. A link that would close a cycle is left out, which errs on the safe side.
    `slack` reports, for each knot, the worst inequality through it.
    """

    def __init__(self, label: str, layout: Layout, sign: float, bound: Tensor) -> None:
        self.label, self.layout, self.sign, self.bound = label, layout, sign, bound
        self.links = spanning_forest(layout)
        self.roots = sorted(set(range(len(layout.blocks))) - {child for child, _, _ in self.links})
        self.count, self.norm = layout.size, float(len(layout.blocks))

    def _by_knot(self, parts: list[Tensor], block: int, dim: int) -> Tensor:
        """A block's values as `S x before x k x after`, where `k` counts the knots of `dim`."""
        _, before, after = self.layout.place(block, dim)
        return parts[block].unflatten(1, (before, -1, after))

    def _gathered(self, coefficients: Tensor) -> list[Tensor]:
        """Each block's values, plus the least that the blocks below it can add."""
        parts = list((self.sign * coefficients).split(list(self.layout.sizes), 1))
        for child, parent, dim in reversed(self.links):
            least = self._by_knot(parts, child, dim).amin((1, 3), keepdim=True)
            parts[parent] = (self._by_knot(parts, parent, dim) + least).flatten(1)
        return parts

    def slack(self, coefficients: Tensor) -> Tensor:
        parts = self._gathered(coefficients)
        worst = sum(parts[root].amin(1, keepdim=True) for root in self.roots) - self.bound
        for root in self.roots:
            parts[root] = parts[root] + (worst - parts[root].amin(1, keepdim=True))
        for child, parent, dim in self.links:
            own, above = self._by_knot(parts, child, dim), self._by_knot(parts, parent, dim)
            parts[child] = (own + (above.amin((1, 3), keepdim=True) - own.amin((1, 3), keepdim=True))).flatten(1)
        return torch.cat(parts, 1)

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        (sample, place), layout = worst_places(margin, most), self.layout
        # Once a knot is lower than any others can make up for, the worst inequality of all passes through it.
        drop = self.sign * (1 + 2 * self.norm * coefficients.abs().amax(1, keepdim=True))
        shaken = coefficients[sample] + jitter(margin[sample, place] / self.norm, layout.size)
        parts = self._gathered(shaken.scatter_add_(1, place[:, None], -drop[sample]))
        chosen = {root: parts[root].argmin(1) for root in self.roots}
        for child, parent, dim in self.links:
            count, after = len(layout.axes[dim]), layout.place(child, dim)[2]
            knot = chosen[parent] // layout.place(parent, dim)[2] % count
            line = self._by_knot(parts, child, dim).transpose(1, 2).flatten(2).argmin(2).gather(1, knot[:, None])[:, 0]
            chosen[child] = (line // after * count + knot) * after + line % after
        return distinct(torch.stack([chosen[block] + at for block, at in enumerate(layout.offsets)], 1), most)

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(keys, dtype=torch.long, device=self.bound.device)
        dense = self.bound.new_zeros(len(keys), self.layout.size)
        return dense.scatter_(1, index, self.sign), self.bound.expand(len(keys))


def worst_places(margin: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The samples and places of the negative margins, worst first, with a like share of `most` from each sample."""
    worst, place = margin.topk(min(math.ceil(most / len(margin)), margin.shape[1]), dim=1, largest=False)
    order = worst[worst < 0].argsort()
    return (worst < 0).nonzero()[order, 0], place[worst < 0][order]


def jitter(sizes: Tensor, width: int) -> Tensor:
    """For each of `sizes`, a row of `width` random numbers between 0 and it; but the first row is all zeros.

    Where many terms of a sum tie, the worst inequalities all pass through the same ones, and a solution can meet them
    by moving those alone. So others are picked, which are a little less broken.
    """
    seeded = torch.Generator(sizes.device).manual_seed(0)
    shares = torch.rand(len(sizes), width, generator=seeded, dtype=sizes.dtype, device=sizes.device)
    shares[:1] = 0
    return sizes[:, None] * shares


def distinct(rows: Tensor, most: int) -> list[Any]:
    """The first `most` different inequalities, as keys."""
    return list(dict.fromkeys(map(tuple, rows.tolist())))[:most]
