"""Blocks that need no grid: on many inputs that interact, or on a category of many levels.

A fit learns their features, and then they stay as they are. They are scaled so that the prior of their coefficients is
standard normal, which leaves the model's kernel to describe the grids alone.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import Splines, outer
from torchmaxmod.common.linalg import steady_root
from torchmaxmod.common.modules import device_only
from torchmaxmod.common.numerics import CHUNK_ENTRIES, NEGLIGIBLE, PROBES, SHORT_AXIS


class Gridless(nn.Module, ABC):
    """Fixed features. A block never changes, so layouts share it; it is a module so that it can be exported.

    Args:
        axes: Those of its inputs.
        parts: The tensors that define it, as each subclass explains. They are all that is saved.
        sd: What the features are multiplied by, which is the prior's unit.
        spent: The effective number of parameters that were fitted to the rows in order to make the features.
    """

    kind: ClassVar[str]
    has_fibres: ClassVar[bool] = False  # whether it is a spline along each of its inputs, with `mixed` and `on_fibres`
    size: int

    def __init__(self, axes: Mapping[int, Axis], parts: Sequence[Tensor], sd: float = 1.0, spent: float = 0.0) -> None:
        super().__init__()
        self.axes, self.parts, self.sd, self.spent = dict(sorted(axes.items())), tuple(parts), sd, spent
        self.dims, self.counts = tuple(self.axes), [len(axis) for axis in self.axes.values()]
        with torch.inference_mode(False):
            self.splines = Splines(self.dims, self.axes)

    @abstractmethod
    def forward(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The features, `n x D -> n x size`, always in float64."""

    @abstractmethod
    def values(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The features times a `size x S` table, without writing them all out."""

    @abstractmethod
    def exported(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The same, by operations that every exporter takes."""

    @abstractmethod
    def slopes(self, table: Tensor, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        """The derivatives of `values` along one of `dims`."""

    @abstractmethod
    def effect(self, coefficients: Tensor, X: Tensor, dim: int, line: Tensor) -> Tensor:
        """The mean of `... x size` functions at each value in `line` of any input, with the others as in `X`."""

    def remade(self, device: torch.device | str | None = None, factor: float = 1.0) -> Self:
        """On another `device`, or for a function that is `factor` times as large."""
        axes = {dim: Axis(axis.knots.to(device), axis.smooth) for dim, axis in self.axes.items()}
        return type(self)(axes, [part.to(device) for part in self.parts], factor * self.sd, self.spent)

    def widened(self, axes: Mapping[int, Axis]) -> Self:
        """On `axes` that reach further than its own, for rows out there; unchanged if its kind cannot go on."""
        return self

    def is_same(self, other: "Gridless") -> bool:
        if self is other:
            return True
        own, others = ([*block.parts, *(axis.knots for axis in block.axes.values())] for block in (self, other))
        return (self.kind, self.dims, self.sd) == (other.kind, other.dims, other.sd) and all(
            torch.equal(first, second.to(first)) for first, second in zip(own, others, strict=True)
        )

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(f'x{dim}' for dim in self.dims)})[{self.size}]"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(device_only(fn), recurse)


class Mixed(Gridless):
    """The features `raw(x) @ mix`, where the raw ones are made of splines along one input at a time.

    Attributes:
        tables: For each input in turn, the values at its knots of some splines, which are the columns.
    """

    tables: Tensor
    mix: Tensor

    def __init__(self, axes: Mapping[int, Axis], parts: Sequence[Tensor], sd: float = 1.0, spent: float = 0.0) -> None:
        super().__init__(axes, parts, sd, spent)
        with torch.inference_mode(False):
            tables, mix = self._built()
            self.register_buffer("tables", tables, persistent=False)
            self.register_buffer("mix", sd * mix, persistent=False)
        self.size = mix.shape[1]

    @abstractmethod
    def _built(self) -> tuple[Tensor, Tensor]:
        """`tables`, and `mix` for an `sd` of 1."""

    @abstractmethod
    def raw(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The features before they are mixed, at `n x D` points."""

    @abstractmethod
    def raw_slopes(self, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        """The derivatives of `raw` along one of `dims`."""

    @abstractmethod
    def raw_effect(self, X: Tensor, dim: int, line: Tensor) -> Tensor:
        """`raw` at each value in `line` of one input, averaged over the values that each other input has in `X`."""

    def forward(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self.raw(X.double(), extrapolate) @ self.mix  # The raw features nearly cancel, so they need float64.

    def values(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self._combined(functools.partial(self.raw, extrapolate=extrapolate), table, X)

    def exported(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self.raw(X, extrapolate) @ (self.mix @ table)

    def slopes(self, table: Tensor, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        return self._combined(functools.partial(self.raw_slopes, dim=dim, extrapolate=extrapolate), table, X)

    def effect(self, coefficients: Tensor, X: Tensor, dim: int, line: Tensor) -> Tensor:
        return coefficients @ (self.raw_effect(X[:: 1 + len(X) // PROBES], dim, line) @ self.mix).mT

    def _combined(self, raw: Callable[[Tensor], Tensor], table: Tensor, X: Tensor) -> Tensor:
        """`raw(X) @ mix @ table` for a `size x S` table, in the cheaper order and in chunks of points."""
        factors = (self.mix, table) if len(X) < table.shape[1] else (self.mix @ table,)
        chunks = X.split(max(1, CHUNK_ENTRIES // len(self.mix)))
        return torch.cat([functools.reduce(torch.matmul, factors, raw(chunk)) for chunk in chunks])

    def along(self, X: Tensor, extrapolate: bool = False) -> dict[int, Tensor]:
        """For each input, the `n x k` weights of its knots."""
        return self.splines(X, extrapolate)

    def table(self, dim: int) -> Tensor:
        place = self.dims.index(dim)
        return self.tables.narrow(0, sum(self.counts[:place]), self.counts[place])


class KernelBlock(Mixed):
    """A plain GP with the product kernel `k(x, z) = Π_j φ_j(x)ᵀ K_j φ_j(z)`, in the span of some centres `Z`.

    With `k(Z, Z) = LLᵀ` the features are `k(x, Z) L⁻ᵀ` (Williams and Seeger, 2001). No inequality can reach them.
    The `parts` are `Z`, with a column for each of `dims`; a factor for each feature; and each `K_j`.
    """

    kind, has_fibres = "kernel", True

    def _built(self) -> tuple[Tensor, Tensor]:
        centres, factors, *matrices = self.parts
        weights = [axis.features(x) for axis, x in zip(self.axes.values(), centres.mT, strict=True)]
        tables = [matrix @ own.mT for matrix, own in zip(matrices, weights, strict=True)]
        root = steady_root(functools.reduce(torch.Tensor.mul_, map(torch.matmul, weights, tables)))
        return torch.cat(tables), torch.linalg.solve_triangular(root.mT, factors.diag(), upper=True)

    def raw(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self._product(self.along(X, extrapolate))

    def raw_slopes(self, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        return self._product(self.along(X, extrapolate) | {dim: self.axes[dim].slopes(X[:, dim], extrapolate)})

    def raw_effect(self, X: Tensor, dim: int, line: Tensor) -> Tensor:
        means = {other: weights.mean(0, keepdim=True) for other, weights in self.along(X).items()}
        return self._product(means | ({dim: self.axes[dim].features(line)} if dim in self.axes else {}))

    def widened(self, axes: Mapping[int, Axis]) -> Self:
        """Each kernel goes on in a straight line."""
        centres, factors, *matrices = self.parts
        for place, dim in enumerate(self.dims):
            if dim in axes:
                weights = Splines([0], {0: self.axes[dim]})(axes[dim].knots[:, None], True)[0]
                matrices[place] = weights @ matrices[place] @ weights.mT
        wider = {dim: axes.get(dim, axis) for dim, axis in self.axes.items()}
        return type(self)(wider, [centres, factors, *matrices], self.sd, self.spent)

    def emptied(self) -> "KernelBlock":
        """With one feature, which is zero. It stands where a block must, but nothing is to vary."""
        centres, factors, *matrices = self.parts
        return KernelBlock(self.axes, [centres[:1], 0 * factors[:1], *matrices], spent=self.spent)

    def mixed(self, table: Tensor) -> Tensor:
        """A `size x S` table as `on_fibres` takes it. That is costly, and can serve many points."""
        return self.mix @ table

    def on_fibres(self, mixed: Tensor, X: Tensor, maps: Mapping[int, Tensor], extrapolate: bool = False) -> Tensor:
        """`values` at the grid of knots of some inputs, with their `maps` applied: `n x S x grid`."""
        weights = self.along(X, extrapolate)
        factors = [weights[dim] @ self.table(dim) for dim in self.dims if dim not in maps]
        free = functools.reduce(torch.mul, factors) if factors else torch.ones_like(X[:, :1]).expand(-1, self.size)
        if not maps:
            return (free @ mixed)[..., None]
        grid = outer([(matrix @ self.table(dim)).mT for dim, matrix in maps.items()])
        if mixed.shape[1] <= SHORT_AXIS:  # The side that is multiplied out with the grid should be the shorter one.
            return (free @ (mixed[..., None] * grid[:, None]).flatten(1)).unflatten(1, (mixed.shape[1], -1))
        return ((free[:, None] * grid.mT) @ mixed).mT

    def _product(self, weights: Mapping[int, Tensor]) -> Tensor:
        return functools.reduce(torch.mul, (weights[dim] @ self.table(dim) for dim in self.dims))


class RidgeBlock(Mixed):
    """`Σ_r g_r(u_r)` with `u_r = Σ_j h_rj(x_j)`: projection pursuit (Friedman and Stuetzle, 1981) with curved indices.

    Each `g_r` is a spline that goes on as a line past its knots. If every `g_r` rises, the block is monotone in each
    input whose `h_rj` all are, however many inputs there are. The `parts` are the `tables` of the `h_rj`; the knots of
    the `g_r`; and for each ridge, the map from its coefficients to the values of `g_r` at those knots.
    """

    kind = "ridges"

    def _built(self) -> tuple[Tensor, Tensor]:
        tables, knots, maps = self.parts
        self.outer = Axis(knots, True)
        self.outer_splines = Splines(range(len(maps)), dict.fromkeys(range(len(maps)), self.outer))
        return tables, torch.block_diag(*maps)

    def indices(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The `u_r`, `n x ridges`."""
        return torch.cat(list(self.along(X, extrapolate).values()), 1) @ self.tables

    def raw(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self._at(self.indices(X, extrapolate))

    def raw_slopes(self, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        rates = self.axes[dim].slopes(X[:, dim], extrapolate) @ self.table(dim)
        return (self.outer.slopes(self.indices(X, extrapolate), True) * rates[..., None]).flatten(1)

    def raw_effect(self, X: Tensor, dim: int, line: Tensor) -> Tensor:
        # Each input's values are shifted by another number of rows, which makes the inputs independent.
        terms = {other: (weights @ self.table(other)).roll(other, 0) for other, weights in self.along(X).items()}
        rest = functools.reduce(torch.add, (term for other, term in terms.items() if other != dim))
        own = self.axes[dim].features(line) @ self.table(dim) if dim in self.axes else 0 * rest[:1]
        return torch.stack([self._at(rest + shift).mean(0) for shift in own])

    def _at(self, indices: Tensor) -> Tensor:
        return torch.cat(list(self.outer_splines(indices, True).values()), 1)

    def rises(self) -> Tensor:
        """The square map from the coefficients to the steps of each `g_r`'s control polygon."""
        return self.sd * torch.block_diag(*(self.outer.polygon[1] @ self.parts[2]).diff(dim=1))

    def is_monotone(self, dim: int, sign: float) -> bool:
        """Whether all indices move along an input in the direction of `sign`, up to rounding."""
        control = self.axes[dim].polygon[1] @ self.table(dim)
        return bool((sign * control.diff(dim=0) >= -NEGLIGIBLE * control.abs().amax(0)).all())


class LevelBlock(Gridless):
    """A shift for each level of one category, which is its only input. The codes of the levels are its knots."""

    kind = "levels"

    def __init__(self, axes: Mapping[int, Axis], parts: Sequence[Tensor], sd: float = 1.0, spent: float = 0.0) -> None:
        super().__init__(axes, parts, sd, spent)
        ((self.dim, self.axis),) = self.axes.items()
        self.size = len(self.axis)

    def places(self, X: Tensor) -> Tensor:
        """Which level each of `n x D` points has; between two codes, the nearer."""
        cell, position, _ = self.splines.locate(X.double())
        return cell[0] + (position[0] > 1 / 2).long()

    def forward(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self.axis.knots.new_zeros(len(X), self.size).scatter(1, self.places(X)[:, None], self.sd)

    def exported(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self.sd * table.index_select(0, self.places(X)) + 0 * X[:, self.dim, None]  # A NaN must show.

    def values(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        return self.exported(table, X)

    def slopes(self, table: Tensor, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        return table.new_zeros(len(X), table.shape[1])

    def effect(self, coefficients: Tensor, X: Tensor, dim: int, line: Tensor) -> Tensor:
        if dim == self.dim:
            return self.sd * coefficients[..., self.places(line[:, None].expand(-1, dim + 1))]
        shares = self.places(X).bincount(minlength=self.size).to(coefficients) / len(X)
        return self.sd * coefficients @ shares[:, None]
