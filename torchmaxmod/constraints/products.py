"""Kinds of inequalities that run along several inputs at once."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis.cells import outer
from torchmaxmod.basis.kronecker import apply_along
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.inequalities import Inequalities, Listed, distinct, jitter, worst_places


class Products(Listed):
    """`mix @ terms >= 0` on one block. A term is a matrix along each of the same inputs, with the same inequalities."""

    def __init__(
        self,
        label: str,
        layout: Layout,
        block: int,
        terms: Sequence[Mapping[int, Tensor]],
        mix: Sequence[Sequence[float]],
    ) -> None:
        self.label, self.size, self.offset = label, layout.size, layout.offsets[block]
        self.terms = [[term.get(dim) for dim in layout.blocks[block]] for term in terms]
        self.grid, self.mix = layout.shapes[block], next(iter(terms[0].values())).new_tensor(mix)
        self.shape = [
            knots if matrix is None else len(matrix) for knots, matrix in zip(self.grid, self.terms[0], strict=True)
        ]
        self.count = len(mix) * math.prod(self.shape)
        sums = [[None if part is None else part.abs() for part in term] for term in self.terms]
        self.norm = self._applied(self.mix.abs(), sums, self.mix.new_ones(1, layout.sizes[block]))[0]

    def _applied(self, mix: Tensor, terms: Sequence[Sequence[Tensor | None]], own: Tensor) -> Tensor:
        found = []
        for term in terms:
            values = own
            for axis, matrix in enumerate(term):
                if matrix is not None:
                    values = apply_along(matrix, values, math.prod(self.shape[:axis]), math.prod(self.grid[axis + 1 :]))
            found.append(values)
        return (mix @ torch.stack(found, 1)).flatten(1)

    def slack(self, coefficients: Tensor) -> Tensor:
        return self._applied(self.mix, self.terms, coefficients[:, self.offset : self.offset + math.prod(self.grid)])

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        index = torch.tensor(keys, dtype=torch.long, device=self.mix.device)
        row, *places = torch.unravel_index(index, (len(self.mix), *self.shape))
        own = self.mix.new_zeros(len(keys), math.prod(self.grid))
        for term, share in zip(self.terms, self.mix[row].mT, strict=True):
            factors = [
                torch.nn.functional.one_hot(place, knots).to(own) if matrix is None else matrix[place]
                for matrix, place, knots in zip(term, places, self.grid, strict=True)
            ]
            own += outer([share[:, None], *factors])
        return torch.nn.functional.pad(own, (self.offset, self.size - self.offset - own.shape[1])), 0 * own[:, 0]


class SumOfLeast(Inequalities):
    """The sums of one inequality from every part. `slack` reports the worst sum that each of them takes part in.

    Parts whose blocks share an input choose their places along it freely, which errs on the safe side.
    """

    def __init__(self, label: str, parts: Sequence[Products]) -> None:
        self.label, self.parts, self.count = label, parts, sum(part.count for part in parts)
        self.norm = sum(float(torch.as_tensor(part.norm).max()) for part in parts)
        counts = torch.tensor([part.count for part in parts], device=parts[0].mix.device)
        self.owner, self.first = torch.repeat_interleave(counts), counts.cumsum(0) - counts

    def slack(self, coefficients: Tensor) -> Tensor:
        values = [part.slack(coefficients) for part in self.parts]
        least = torch.stack([part.amin(1) for part in values], 1)
        return torch.cat(values, 1) - least[:, self.owner] + least.sum(1, keepdim=True)

    def keys(self, coefficients: Tensor, margin: Tensor, most: int) -> list[Any]:
        sample, place = worst_places(margin, most)
        sizes = margin[sample, place] / len(self.parts)
        shaken = (part.slack(coefficients)[sample] + jitter(sizes, part.count) for part in self.parts)
        lowest = torch.stack([values.argmin(1) for values in shaken], 1)
        lowest.scatter_(1, self.owner[place, None], (place - self.first[self.owner[place]])[:, None])
        return distinct(lowest, most)

    def write(self, keys: list[Any]) -> tuple[Tensor, Tensor]:
        rows = (part.write([key[index] for key in keys])[0] for index, part in enumerate(self.parts))
        dense = functools.reduce(torch.Tensor.add_, rows)
        return dense, 0 * dense[:, 0]
