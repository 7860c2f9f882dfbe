"""A block for rows that are runs times a common axis, such as the curves of a simulator."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.cells import Splines
from torchmaxmod.basis.gridless import Gridless, KernelBlock
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES


class CurveBlock(Gridless):
    """`Σ_r g_r(t) h_r(z)`: a few fixed curves `g_r` along the axis t, each times a plain GP in the other inputs z.

    Each term is a Kronecker product on the rows. The `g_r` are orthonormal over the observed values of t, so with whole
    curves the terms are independent, and each costs what a GP on the runs does. A run also has an error of its own in
    each `h_r`, which is part of the noise, and so has no features.

    The `parts` are the number of the axis; the values of the `g_r` at its knots, as columns; for each term, the sd of a
    constant and of a run's own error; and then the parts of each term's `KernelBlock`. A term's first feature is its
    constant.

    Attributes:
        axis: The input t.
        free: The inputs z.
        sizes: The number of features of each term.
    """

    kind, has_fibres = "curves", True
    loadings: Tensor
    constants: Tensor
    run_sds: Tensor

    def __init__(self, axes: Mapping[int, Axis], parts: Sequence[Tensor], sd: float = 1.0, spent: float = 0.0) -> None:
        super().__init__(axes, parts, sd, spent)
        axis, loadings, sds, *rest = self.parts
        self.axis, self.free = int(axis), tuple(dim for dim in self.dims if dim != int(axis))
        own, step = {dim: self.axes[dim] for dim in self.free}, 2 + len(self.free)
        with torch.inference_mode(False):
            terms = [KernelBlock(own, rest[at : at + step], sd) for at in range(0, len(rest), step)]
            self.terms: Any = nn.ModuleList(terms)
            self.splines = Splines([self.axis], self.axes)
            for name, table in {"loadings": loadings, "constants": sd * sds[0], "run_sds": sd * sds[1]}.items():
                self.register_buffer(name, table, persistent=False)
        self.sizes = [1 + term.size for term in terms]
        self.size = sum(self.sizes)

    @classmethod
    def of(cls, dim: int, axis: Axis, loadings: Tensor, sds: Tensor, terms: Sequence[KernelBlock]) -> "CurveBlock":
        parts = [loadings.new_tensor(dim), loadings, sds, *(part for term in terms for part in term.parts)]
        return cls({dim: axis, **terms[0].axes}, parts, spent=sum(term.spent for term in terms))

    def widened(self, axes: Mapping[int, Axis]) -> Self:
        """Along the inputs z."""
        terms = [term.widened(axes) for term in self.terms]
        parts = [*self.parts[:3], *(part for term in terms for part in term.parts)]
        return type(self)(self.axes | terms[0].axes, parts, self.sd, self.spent)

    def curves(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        """The `g_r` at `n x D` points."""
        if torch.compiler.is_exporting() or is_differentiated(X):
            return self.splines(X, extrapolate)[self.axis] @ self.loadings
        places, owners = X[:, self.axis].unique(return_inverse=True)  # The runs share them.
        chunks = places[:, None].expand(-1, self.axis + 1).split(CHUNK_ENTRIES // len(self.loadings))
        return torch.cat([self.splines(chunk, extrapolate)[self.axis] @ self.loadings for chunk in chunks])[owners]

    def by_term(self, X: Tensor, extrapolate: bool = False) -> list[Tensor]:
        """The features of each `h_r`."""
        pairs = zip(self.terms, self.constants, strict=True)
        return [torch.cat([constant.expand(len(X), 1), term(X, extrapolate)], 1) for term, constant in pairs]

    def forward(self, X: Tensor, extrapolate: bool = False) -> Tensor:
        pairs = zip(self.by_term(X.double(), extrapolate), self.curves(X.double(), extrapolate).unbind(1), strict=True)
        return torch.cat([features * curve[:, None] for features, curve in pairs], 1)

    def values(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        if is_differentiated(X):
            scores = self._scores(table, lambda term, own: term.values(own, X, extrapolate))
            return (scores * self.curves(X, extrapolate)[:, None]).sum(2)
        runs, owners = X[:, self.free].unique_consecutive(dim=0, return_inverse=True)  # Rows come run by run.
        points = X.new_zeros(len(runs), X.shape[1]).index_copy_(0, owners, X)
        scores = self._scores(table, lambda term, own: term.values(own, points, extrapolate))
        pairs = zip(scores.unbind(2), self.curves(X, extrapolate).unbind(1), strict=True)
        return functools.reduce(torch.add, (score[owners] * curve[:, None] for score, curve in pairs))

    def exported(self, table: Tensor, X: Tensor, extrapolate: bool = False) -> Tensor:
        scores = self._scores(table, lambda term, own: term.exported(own, X, extrapolate))
        return (scores * self.curves(X, extrapolate)[:, None]).sum(2)

    def slopes(self, table: Tensor, X: Tensor, dim: int, extrapolate: bool = False) -> Tensor:
        if dim == self.axis:
            scores = self._scores(table, lambda term, own: term.values(own, X, extrapolate))
            return (scores * (self.axes[dim].slopes(X[:, dim], extrapolate) @ self.loadings)[:, None]).sum(2)
        scores = self._scores(table, lambda term, own: term.slopes(own, X, dim, extrapolate), with_constants=False)
        return (scores * self.curves(X, extrapolate)[:, None]).sum(2)

    def effect(self, coefficients: Tensor, X: Tensor, dim: int, line: Tensor) -> Tensor:
        table = coefficients.reshape(-1, self.size).mT
        scores = self._scores(table, lambda term, own: term.effect(own.mT, X, dim, line).mT)
        curves = self.axes[dim].features(line) @ self.loadings if dim == self.axis else self.curves(X).mean(0)[None]
        return (scores * curves[:, None]).sum(2).mT.reshape(*coefficients.shape[:-1], -1)

    def mixed(self, table: Tensor) -> Tensor:
        """As that of a `KernelBlock`."""
        parts = zip(self.terms, table.split(self.sizes), strict=True)
        return torch.cat([part for term, own in parts for part in (own[:1], term.mixed(own[1:]))])

    def on_fibres(self, mixed: Tensor, X: Tensor, maps: Mapping[int, Tensor], extrapolate: bool = False) -> Tensor:
        """As that of a `KernelBlock`. The axis is always among the `maps`."""
        others = {dim: matrix for dim, matrix in maps.items() if dim != self.axis}
        scores = self._scores(mixed, lambda term, own: term.on_fibres(own, X, others, extrapolate).mT)
        values = (scores @ (maps[self.axis] @ self.loadings).mT).transpose(1, 2)
        grid = values.unflatten(2, [len(matrix) for matrix in others.values()] or [1])
        return grid.movedim(-1, 2 + list(maps).index(self.axis)).flatten(2)

    def _scores(
        self, table: Tensor, of_term: Callable[[KernelBlock, Tensor], Tensor], with_constants: bool = True
    ) -> Tensor:
        """What `of_term` makes of each term and its part of a `size x S` table, as `... x S`, stacked last."""
        parts = zip(self.terms, table.split(self.sizes), self.constants.unbind(), strict=True)
        return torch.stack(
            [of_term(term, own[1:]) + constant * own[0] * with_constants for term, own, constant in parts], -1
        )
