"""Observed derivatives. Each is a linear observation of the coefficients, whose row is the features' slopes."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis.cells import Features, outer
from torchmaxmod.basis.gridless import Gridless, Mixed
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.linalg import symmetric_product
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.gp.data import Data


class WithSlopes(Data):
    """Rows at which slopes were observed too. As `Data` it stands for their values, and `stacked` for everything.

    Args:
        values: The rows.
        slopes: `n x D`, with 0 where there is none.
        slope_weights: `n x D`, with 0 where there is none. Their variances are the values' noise level over these.
        sources: For each column of X, the column of `slopes` that is along it; by default its own.
    """

    def __init__(
        self, values: Data, slopes: Tensor, slope_weights: Tensor, sources: Sequence[int] | None = None
    ) -> None:
        super().__init__(values.X, values.y, values.weights)
        self._values, self.slopes, self.slope_weights = values, slopes, slope_weights
        self.sources = list(range(slopes.shape[1]) if sources is None else sources)

    @property
    def values_only(self) -> Data:
        return self._values

    @cached_property
    def stacked(self) -> "Stacked":
        rows, along = self.slope_weights.nonzero().unbind(1)
        own = torch.arange(self.count, device=rows.device)
        y, weights = (
            torch.cat([self.y, self.slopes[rows, along]]),
            torch.cat([self.weights, self.slope_weights[rows, along]]),
        )
        rows, along = torch.cat([own, rows]), torch.cat([torch.full_like(own, -1), along])
        return Stacked(Data(self.X[rows], y, weights), rows, along, self.sources)

    @cached_property
    def merged(self) -> "WithSlopes":
        weights = self.by_label(self.slope_weights)
        slopes = self.by_label(self.slope_weights * self.slopes) / weights.clamp_min(1e-300)
        return WithSlopes(self._values.merged, slopes, weights, self.sources)

    def taken(self, rows: Tensor | slice) -> "WithSlopes":
        return WithSlopes(super().taken(rows), self.slopes[rows], self.slope_weights[rows], self.sources)

    def with_columns(self, dims: Sequence[int]) -> "WithSlopes":
        sources = [self.sources[dim] for dim in dims]
        return WithSlopes(super().with_columns(dims), self.slopes, self.slope_weights, sources)


def with_slopes(values: Data, slopes: Tensor | None, weights: Tensor) -> Data:
    """`values` with `n x D` slopes, which have NaN where there is none, and a weight for each input."""
    if slopes is None:
        return values
    return WithSlopes(values, slopes.nan_to_num(0.0), weights * ~slopes.isnan())


class Stacked(Data):
    """A row for each observation.

    Attributes:
        owners: For each, the row of the table that it belongs to.
        along: The input that it is a slope along, or -1 for a value.
        sources: As in `WithSlopes`.
    """

    def __init__(self, rows: Data, owners: Tensor, along: Tensor, sources: list[int]) -> None:
        super().__init__(rows.X, rows.y, rows.weights)
        self.owners, self.along, self.sources = owners, along, sources

    @cached_property
    def of_constant(self) -> Tensor:
        return (self.along < 0).to(self.y)

    def taken(self, rows: Tensor | slice) -> "Stacked":
        return Stacked(super().taken(rows), self.owners[rows], self.along[rows], self.sources)

    def is_along(self, dim: int) -> Tensor:
        return self.along == self.sources[dim]

    def factors(self, layout: Layout, block: Sequence[tuple[int, ...]]) -> list[Tensor]:
        def of_input(dim: int) -> Tensor:
            features, own = self.features(layout, (dim,)), self.is_along(dim)
            return features.index_put((own,), layout.axes[dim].slopes(self.X[own, dim], True))

        first, *others = (
            outer([of_input(dim) for dim in dims] or [torch.ones_like(self.y)[:, None]]) for dims in block
        )
        # A block has no slope along an input that it does not hold.
        is_seen = torch.stack([self.along < 0, *(self.is_along(dim) for dims in block for dim in dims)]).any(0)
        return [first * is_seen[:, None], *others]

    def _gridless_features(self, block: Gridless) -> Tensor:
        if not isinstance(block, Mixed):
            return block(self.X) * self.of_constant[:, None]
        raw = self.y.new_zeros(self.count, len(block.mix))
        raw[self.along < 0] = block.raw(self.X[self.along < 0])
        for dim in block.dims:
            raw[self.is_along(dim)] = block.raw_slopes(self.X[self.is_along(dim)], dim, True)
        return raw @ block.mix

    def lookup(self, layout: Layout) -> Features:
        grids = [outer(self.factors(layout, list(zip(block)) or [()])) for block in layout.blocks]
        return None, torch.cat([*grids, *map(self.gridless, layout.gridless)], 1)

    def chunks(self, layout: Layout) -> list["Stacked"]:
        """Parts whose features are small enough to write out."""
        step = max(64, CHUNK_ENTRIES // layout.size)
        return [self] if step >= self.count else [self.taken(slice(i, i + step)) for i in range(0, self.count, step)]

    def observed(self, layout: Layout, coefficients: Tensor) -> Tensor:
        return torch.cat([coefficients @ chunk.lookup(layout)[1].mT for chunk in self.chunks(layout)], -1)

    def _sums(self, layout: Layout) -> tuple[Tensor, Tensor]:
        gram, moment = self.y.new_zeros(layout.size, layout.size), self.y.new_zeros(layout.size)
        for chunk in self.chunks(layout):
            weighted = (features := chunk.lookup(layout)[1]).mT * chunk.weights
            gram, moment = gram + symmetric_product(weighted, features), moment + weighted @ chunk.y
        return gram, moment

    def places(self) -> Tensor:
        """For each row of the table, the numbers of its value and its slopes, or -1: `n x (1 + D)`."""
        table = self.owners.new_full((int(self.owners.max()) + 1, 2 + max(self.sources)), -1)
        table[self.owners, 1 + self.along] = torch.arange(self.count, device=table.device)
        return table
