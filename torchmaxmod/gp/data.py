"""Observations, and the sums over them that inference needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation, sums
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import Features
from torchmaxmod.basis.gridless import Gridless, LevelBlock
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.labels import labels_of
from torchmaxmod.common.linalg import add_diagonal, symmetric_product
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.common.ranks import total
from torchmaxmod.common.scatter import scattered
from torchmaxmod.common.types import Group


@dataclass(frozen=True)
class Statistics:
    """`ΦᵀWΦ`, `ΦᵀWy` and `yᵀWy`: all that the posterior needs of the rows."""

    gram: Tensor
    moment: Tensor
    square: Tensor

    def misfit(self, coefficients: Tensor) -> Tensor:
        """The weighted sum of squared residuals."""
        fitted = (self.gram @ coefficients[..., None])[..., 0]
        return self.square + (coefficients * (fitted - 2 * self.moment)).sum(-1)


class LevelSums(NamedTuple):
    """Over the rows of each level of a category: the sums of `w φ`, of `w y` and of the weights `w`."""

    features: Tensor
    targets: Tensor
    weights: Tensor


class Data:
    """Rows whose noise variance is a common level divided by `weights`.

    Args:
        X: `... x n x D`, in the units of the knots.
        y: `... x n`.
        weights: `... x n`; all ones if not given.
        group: A process group whose ranks each hold some of the rows.
    """

    def __init__(self, X: Tensor, y: Tensor, weights: Tensor | None = None, group: Group = None) -> None:
        self.X, self.y, self.group = X, y, group
        self.weights = y.new_ones(y.shape[-1]) if weights is None else weights
        self.count = y.shape[-1] if group is None else int(total(y.new_tensor(y.shape[-1]), group))
        self.log_weights = total(self.weights.log().sum(-1), group)
        self.log_precision = self.log_weights  # the log determinant of the inverse of the noise, for a level of 1
        self.total_weight = total(self.weights.sum(-1), group)
        self.mean_variance = total(self.weights.reciprocal().sum(-1), group) / self.count  # for a level of 1
        self._fixed = not any(part.requires_grad or is_differentiated(part) for part in (X, y, self.weights))
        self._statistics: list[tuple[Layout, Statistics]] = []
        self._level_sums: list[tuple[Layout, LevelSums]] = []
        self._features: dict[int, tuple[Axis, Tensor]] = {}
        self._gridless: dict[tuple[Gridless, bool], Tensor] = {}

    @property
    def _may_keep(self) -> bool:
        """Whether a result may serve later calls. One made in inference mode would break their gradients."""
        return self._fixed and not torch.is_inference_mode_enabled()

    def features(self, layout: Layout, dims: tuple[int, ...]) -> Tensor:
        """The dense features of the grid on `dims`."""
        if len(dims) != 1:
            return evaluation.features(Layout([dims], layout.axes), self.X)
        dim, axis = dims[0], layout.axes[dims[0]]
        kept = self._features.get(dim)
        if kept is None or kept[0] is not axis:
            kept = (axis, axis.features(self.X[..., dim]))
            if self._may_keep:
                self._features[dim] = kept
        return kept[1]

    def factors(self, layout: Layout, block: Sequence[tuple[int, ...]]) -> list[Tensor]:
        """The features of each factor of a block. Their row-wise Kronecker product is the block's part of Φ."""
        return [self.features(layout, dims) for dims in block]

    def _gridless_features(self, block: Gridless) -> Tensor:
        return block(self.X)

    def gridless(self, block: Gridless, squared: bool = False) -> Tensor:
        """The features Ψ of a block without a grid; or, if `squared`, `ΨΨᵀ`. Training asks for them at every step."""
        found = self._gridless.get((block, squared))
        if found is None:
            found = (
                symmetric_product(own := self.gridless(block), own.mT) if squared else self._gridless_features(block)
            )
            if self._may_keep:
                self._gridless = dict([*list(self._gridless.items())[-3:], ((block, squared), found)])
        return found

    def lookup(self, layout: Layout) -> Features:
        """Φ at the rows."""
        if not layout.gridless:
            return layout.lookup()(self.X)
        return None, torch.cat(
            [evaluation.features(layout.grids_only, self.X), *map(self.gridless, layout.gridless)], 1
        )

    def statistics(self, layout: Layout) -> Statistics:
        """The sufficient statistics, summed over chunks of rows and over ranks."""
        for known, statistics in self._statistics:
            if known == layout:
                return statistics
        gram, moment = self._sums(layout)
        square = (self.weights * self.y.square()).sum(-1)
        statistics = Statistics(*(total(part, self.group) for part in (gram, moment, square)))
        if self._may_keep:
            self._statistics = [*self._statistics[-3:], (layout, statistics)]
        return statistics

    def continue_sums(self, known: "Data") -> None:
        """If the first rows are those of `known`, take its sums and add the others'. Every rank must call this."""
        if known is self:  # All new rows were copies.
            return
        count = len(known.y)
        pairs = (known.X, self.X), (known.y, self.y), (known.weights, self.weights)
        is_same = known.stacked is known and all(torch.equal(old, new[:count]) for old, new in pairs)
        if total(self.y.new_tensor(float(not is_same)), self.group):
            return
        added = Data(self.X[count:], self.y[count:], self.weights[count:], self.group)
        for layout, old in known._statistics:  # noqa: SLF001 - its own class
            sums = map(torch.add, vars(old).values(), vars(added.statistics(layout)).values())
            self._statistics.append((layout, Statistics(*sums)))
        for layout, levels in known._level_sums:  # noqa: SLF001
            self._level_sums.append((layout, LevelSums(*map(torch.add, levels, added.level_sums(layout)))))

    def level_sums(self, layout: Layout) -> LevelSums:
        """For a layout with a block of levels, of the features of all its other blocks. Every rank must ask."""
        assert layout.levels is not None
        key = layout.with_levels(LevelBlock(layout.levels.axes, ()))  # The sums do not depend on the levels' sd.
        for known, found in self._level_sums:
            if known == key:
                return found
        found = self.sums_by(layout.levels.places(self.X), layout.levels.size, layout.without_levels)
        if self._may_keep:
            self._level_sums = [*self._level_sums[-1:], (key, found)]
        return found

    def sums_by(self, places: Tensor, count: int, layout: Layout) -> LevelSums:
        """For `count` levels, of which each row has the one in `places`. Every rank must ask."""
        table, step = self.y.new_zeros(count, layout.size + 2), max(64, CHUNK_ENTRIES // layout.size)
        chunks = (part.split(step) for part in (self.X, self.y, self.weights, places))
        for X, y, weights, own in zip(*chunks, strict=True):
            parts = torch.cat([evaluation.features(layout, X), y[:, None], torch.ones_like(y)[:, None]], 1)
            table.index_add_(0, own, parts * weights[:, None])
        table = total(table, self.group)
        return LevelSums(table[:, :-2], table[:, -2], table[:, -1])

    def add_up(self, layout: Layout) -> None:
        """Work out all sums that a posterior on `layout` needs, so that one rank can go on without the others."""
        self.statistics(layout.without_levels)
        if layout.levels is not None:
            self.level_sums(layout)

    def _sums(self, layout: Layout) -> tuple[Tensor, Tensor]:
        """By the cheapest of three ways: scattered hats, products over sorted rows, or products over all."""
        size, corners, count = layout.size, evaluation.count_corners(layout), self.y.shape[-1]
        plain = self._fixed and not layout.gridless and self.X.ndim == 2 and self.y.ndim == 1
        dims, cost = sums.best_sorting(layout, count) if plain else ([], 0.0)
        # A scattered addition costs about as much as 50 steps of a matrix product.
        sparse = 50 * count * corners**2 < cost and not layout.curved
        if dims and not sparse:
            return sums.sorted_sums(layout, dims, self.X, self.y, self.weights)
        step = max(64, CHUNK_ENTRIES // (corners**2 if sparse else size))
        gram, moment = self.y.new_zeros(size, size), self.y.new_zeros(size)
        chunks = zip(self.X.split(step, -2), self.y.split(step, -1), self.weights.split(step, -1), strict=True)
        for X, y, weights in chunks:
            if sparse and (found := layout.lookup()(X))[0] is not None:
                index, value = found[0], found[1]
                weighted = value * weights[:, None]
                pairs = (index * size)[:, :, None] + index[:, None, :]
                gram.view(-1).scatter_add_(0, pairs.view(-1), (weighted[:, :, None] * value[:, None, :]).view(-1))
                moment.scatter_add_(0, index.view(-1), (weighted * y[:, None]).view(-1))
            else:
                features = evaluation.features(layout, X)
                weighted = features.mT * weights[..., None, :]
                gram, moment = gram + symmetric_product(weighted, features), moment + (weighted @ y[..., None])[..., 0]
        return gram, moment

    # The noise at a level of 1 has the covariance N. Here it is diagonal, and in `SharedData` it is not.

    def with_noise(self, matrix: Tensor, noise: Tensor) -> Tensor:
        """`matrix` plus `noise` times N."""
        return add_diagonal(matrix, noise / self.weights)

    def with_noise_root(self, triangle: Tensor, noise: Tensor) -> Tensor:
        """`triangle` plus the Cholesky factor of that."""
        return add_diagonal(triangle, (noise / self.weights).sqrt())

    def times_noise(self, values: Tensor) -> Tensor:
        return values / self.weights

    def noise_trace(self, matrix: Tensor) -> Tensor:
        """That of N times a symmetric `matrix`."""
        return (matrix.diagonal() / self.weights).sum()

    def own_errors(self, residuals: Tensor) -> Tensor:
        """The residuals without what rows share. Times the weights, they are N⁻¹ times the residuals."""
        return residuals

    def misfit(self, residuals: Tensor) -> Tensor:
        return (self.weights * residuals) @ self.own_errors(residuals)

    @cached_property
    def labels(self) -> Tensor:
        """A number for each row, which rows with equal inputs share. They count up in the order of first appearance."""
        return labels_of(self.X)

    def by_label(self, values: Tensor) -> Tensor:
        """The sums of `values`, along their first axis, over the rows with equal inputs."""
        return values.new_zeros(int(self.labels.max()) + 1, *values.shape[1:]).index_add_(0, self.labels, values)

    @cached_property
    def merged(self) -> "Data":
        """One row for each distinct input, with the weighted mean target and the total weight of its rows."""
        return self._merged()

    def _merged(self) -> "Data":
        weights = self.by_label(self.weights)
        X = self.X.new_empty(len(weights), self.X.shape[1]).index_copy_(0, self.labels, self.X)
        return Data(X, self.by_label(self.weights * self.y) / weights, weights)

    def taken(self, rows: Tensor | slice) -> "Data":
        """Some of the rows."""
        return Data(self.X[rows], self.y[rows], self.weights[rows])

    def first(self, count: int) -> "Data":
        """The first rows, which hold about `count` observations."""
        if self.stacked.count <= count:
            return self
        return self.taken(slice(max(count * self.count // self.stacked.count, 1)))

    def about(self, most: int) -> "Data":
        """About so many of this rank's rows, whatever their order; or all, if they are fewer."""
        return self.taken(scattered(torch.arange(len(self.y), device=self.y.device)) < most / len(self.y))

    def every(self, step: int) -> "Data":
        """Every `step`-th row."""
        return self if step == 1 else self.taken(slice(None, None, step))

    def with_columns(self, dims: Sequence[int]) -> "Data":
        """With those inputs, in that order. One may come twice."""
        return Data(self.X[:, list(dims)], self.y, self.weights)

    @property
    def values_only(self) -> "Data":
        """Without any slopes that were observed at the rows."""
        return self

    @property
    def stacked(self) -> "Data":
        """With a row for each observation: first the values, and then any slopes."""
        return self

    @property
    def of_constant(self) -> Tensor:
        """What each row would observe of the function 1."""
        return self.y.new_ones(self.y.shape[-1])

    def observed(self, layout: Layout, coefficients: Tensor) -> Tensor:
        """What each row would observe of a function."""
        return evaluation.evaluate(layout, coefficients, self.X)
