"""Rows that share errors: those of one subject, or neighbours in time.

Each row belongs to a *unit*, which has an error of its own. With Z the map from units to rows and W the weights, the
covariance of the noise is the level times `N = W⁻¹ + ρ Z R Zᵀ`. The correlation R is the identity for groups, and that
of an autoregression for drift. With `w` the units' total weights, Woodbury's identity gives

    N⁻¹ = W - W Z K Zᵀ W,  where  K = (R⁻¹ / ρ + diag w)⁻¹.

So the units' errors are integrated out, and never become coefficients of the function.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common.labels import first_rows, labels_of
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.gp.data import Data, LevelSums, Statistics
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Problem

DRIFTING_UNITS = 256  # Drift has at most so many units, each a stretch of its input. Its cost is cubic in them.
FORGOTTEN = 4.0  # Over so many correlation lengths, drift has little to do with what came before.


@dataclass(frozen=True, eq=False)
class Sharing:
    """Which rows share an error, and how large it is.

    Attributes:
        dim: As in `Dependence`.
        edges: Where one unit ends and the next begins, among the values of that input or the codes of the groups.
        ratio: `ρ`, the variance of a unit's error over that of a row of weight 1.
        memory: As in `Dependence`.
    """

    dim: int | None
    edges: Tensor
    ratio: Tensor | float
    memory: float = 0.0

    @classmethod
    def among(cls, rows: Observations, dim: int | None, ratio: Tensor | float, memory: float = 0.0) -> "Sharing":
        """With the units that all of a model's `rows` have."""
        if dim is None:
            assert rows.groups is not None
            return cls(None, rows.groups.unique()[1:], ratio)
        values = rows.X[:, dim].detach().unique()
        step = math.ceil(len(values) / DRIFTING_UNITS) if memory else 1
        return cls(dim, values[:-1].lerp(values[1:], 1 / 2)[step - 1 :: step].contiguous(), ratio, memory)

    @property
    def count(self) -> int:
        """The number of units."""
        return len(self.edges) + 1

    @property
    def length(self) -> float:
        """In units: over so many, the correlation falls by a factor of e."""
        return -1 / math.log(self.memory) if self.memory else 0.0

    def has_units_of(self, other: "Sharing | None") -> bool:
        return other is not None and other.edges is self.edges

    def units(self, X: Tensor, groups: Tensor | None) -> Tensor:
        """Those of some rows."""
        keys = groups if self.dim is None else X[:, self.dim].detach()
        assert keys is not None
        return torch.bucketize(keys.contiguous(), self.edges, right=True)

    def correlation(self, units: Tensor) -> Tensor:
        """Between the errors of some units."""
        powers = self.edges.new_tensor(self.memory) ** torch.arange(self.count, device=units.device)
        return powers[(units[:, None] - units).abs()]


class Blocks(NamedTuple):
    """Rows that are left out together.

    Attributes:
        labels: Each row's block.
        factors: `n x k`: within a block, a root of the covariance of the shared errors, over the noise level.
    """

    labels: Tensor
    factors: Tensor | None = None


class SharedData(Data):
    """Rows that would be `independent` but for the errors of their `units`."""

    def __init__(self, independent: Data, units: Tensor, sharing: Sharing) -> None:
        super().__init__(independent.X, independent.y, independent.weights)
        self.independent, self.units, self.sharing = independent, units, sharing
        self._totals, self._unit_sums = self._by_unit(self.weights), list[tuple[Layout, LevelSums]]()
        if sharing.memory:
            prior = sharing.ratio * sharing.correlation(torch.arange(sharing.count, device=units.device))
            damping = torch.ones_like(self._totals).diag() + prior * self._totals
            factors = torch.linalg.lu_factor(damping)
            self._gains, logdet = torch.linalg.lu_solve(*factors, prior), factors.LU.diagonal().abs().log().sum()
        else:
            self._gains = sharing.ratio / (1 + sharing.ratio * self._totals)
            logdet = (sharing.ratio * self._totals).log1p().sum()
        self.log_precision = self.log_weights - logdet

    def resized(self, ratio: Tensor | float, memory: float) -> "SharedData":
        """With other errors for the same units. The sums over the rows serve both."""
        other = SharedData(self.independent, self.units, dataclasses.replace(self.sharing, ratio=ratio, memory=memory))
        other._unit_sums = self._unit_sums  # noqa: SLF001 - its own class
        return other

    def _by_unit(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.sharing.count, *values.shape[1:]).index_add(0, self.units, values)

    def _gained(self, sums: Tensor) -> Tensor:
        """K times a vector or a matrix."""
        return self._gains @ sums if self.sharing.memory else (self._gains * sums.t()).t()

    def effects(self, residuals: Tensor) -> Tensor:
        """The likeliest error of each unit."""
        return self._gained(self._by_unit(self.weights * residuals))

    def own_errors(self, residuals: Tensor) -> Tensor:
        return residuals - self.effects(residuals)[self.units]

    @cached_property
    def leverages(self) -> Tensor:
        """The share of each row's residual that the error of its unit takes up."""
        return self.weights * (self._gains.diagonal() if self.sharing.memory else self._gains)[self.units]

    def statistics(self, layout: Layout) -> Statistics:
        for known, statistics in self._statistics:
            if known == layout:
                return statistics
        whole, (features, targets, _) = self.independent.statistics(layout), self._sums_by_unit(layout)
        gained = self._gained(features).mT
        square = whole.square - targets @ self._gained(targets)
        statistics = Statistics(whole.gram - gained @ features, whole.moment - gained @ targets, square)
        if self._may_keep and not gained.requires_grad:
            self._statistics = [*self._statistics[-1:], (layout, statistics)]
        return statistics

    def _sums_by_unit(self, layout: Layout) -> LevelSums:
        for known, sums in self._unit_sums:
            if known == layout:
                return sums
        sums = self.sums_by(self.units, self.sharing.count, layout)
        if self._may_keep:
            self._unit_sums[:] = [(layout, sums)]
        return sums

    @cached_property
    def _covariance(self) -> Tensor:
        """N."""
        return self.weights.reciprocal().diag() + self.sharing.ratio * self.sharing.correlation(self.units)

    def with_noise(self, matrix: Tensor, noise: Tensor) -> Tensor:
        return matrix + noise * self._covariance

    def with_noise_root(self, triangle: Tensor, noise: Tensor) -> Tensor:
        return triangle + noise.sqrt() * torch.linalg.cholesky(self._covariance)

    def times_noise(self, values: Tensor) -> Tensor:
        return self._covariance @ values

    def noise_trace(self, matrix: Tensor) -> Tensor:
        return (matrix * self._covariance).sum()

    @cached_property
    def blocks(self) -> Blocks:
        """The groups; or stretches that are long enough for the rest to say little of their drift."""
        sharing = self.sharing
        width = min(max(round(FORGOTTEN * sharing.length), 1), sharing.count)
        root = torch.linalg.cholesky(sharing.ratio * sharing.correlation(torch.arange(width, device=self.units.device)))
        return Blocks(self.units // width, root[self.units % width])

    @cached_property
    def labels(self) -> Tensor:
        return labels_of(torch.stack([self.independent.labels, self.units], 1))

    @cached_property
    def merged(self) -> "SharedData":
        return SharedData(self._merged(), self.units[first_rows(self.labels)], self.sharing)

    def taken(self, rows: Tensor | slice) -> "SharedData":
        return SharedData(self.independent.taken(rows), self.units[rows], self.sharing)

    def with_columns(self, dims: Sequence[int]) -> "SharedData":
        return SharedData(self.independent.with_columns(dims), self.units, self.sharing)


def with_shared_errors(data: Data, problem: Problem, noise: Tensor | float) -> Data:
    """All rows of `problem` with what it knows them to share, if `data` has that level of `noise`."""
    found, rows = problem.dependence, problem.rows
    if found.variance is None:
        raise UnsupportedError("Only the search learns how much groups differ. Call fit_maxmod(model) first.")
    if not found.variance or (found.dim is None and rows.groups is None):
        return data
    sharing = Sharing.among(rows, found.dim, found.variance / problem.scale**2 / noise, found.memory)
    return SharedData(data, sharing.units(rows.X, rows.groups), sharing)
