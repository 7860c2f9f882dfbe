"""The posterior of a `CurveBlock`, at a cost that the runs set, and not their rows.

A run's rows see it only through its scores `h + e`, where e is its own error, of variances T. With G the block's curves
at its rows, `A = GᵀWG / σ²` and `b = GᵀWy / σ²`, the run tells of h what one observation would that has the precision
`(I + AT)⁻¹A` and the pull `(I + AT)⁻¹b`. If those precisions are diagonal, as for whole curves, the terms are
independent. Gaps and uneven weights tie them together.

The block holds the whole function. The grids beside it stay at their prior mean.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchmaxmod.basis import evaluation
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.labels import first_rows, labels_of
from torchmaxmod.common.linalg import steady_root
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.prior import Prior

TIED = 1e-8  # Terms whose precisions have a smaller correlation count as independent.


class RunSpace(Gaussian):
    """For a layout whose only block without a grid is of curves.

    Attributes:
        points: One row of each run.
    """

    def __init__(self, prior: Prior, data: Data, noise: Tensor) -> None:
        super().__init__(prior, data, noise)
        assert prior.layout.curves is not None
        self.block = block = prior.layout.curves
        owners = labels_of(data.X[:, block.free])
        self.points, count = data.X[first_rows(owners)], len(block.sizes)
        self._centred = data.y - self._of_grids(data.X)
        sums, step = noise.new_zeros(len(self.points), count, count + 1), max(1, CHUNK_ENTRIES // count**2)
        for rows in (slice(start, start + step) for start in range(0, data.count, step)):
            curves = block.curves(data.X[rows])
            both = torch.cat([curves, self._centred[rows, None]], 1) * (data.weights[rows] / noise)[:, None]
            sums = sums.index_add(0, owners[rows], curves[..., None] * both[:, None])
        self._own = block.run_sds.square()
        self._damping = torch.ones_like(self._own).diag() + sums[..., :-1] * self._own
        damped = torch.linalg.solve(self._damping, sums)
        self._precisions, self._pulls, self._sums = damped[..., :-1], damped[..., -1], sums
        self._features = block.by_term(self.points)
        self._groups = self._independent_groups()
        self._roots = [self._factorised(group) for group in self._groups]
        self._widths = [len(root) for root in self._roots]

    def _of_grids(self, X: Tensor) -> Tensor:
        prior = self.prior
        if not prior.level.ndim:
            return prior.level
        return evaluation.evaluate(prior.layout.grids_only, prior.level[: -self.block.size], X)

    def _independent_groups(self) -> list[list[int]]:
        sizes = self._precisions.detach().diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt()
        shared = (self._precisions.detach() / sizes[..., None] / sizes[:, None]).triu(1)
        terms = list(range(len(self._own)))
        if shared.abs().max() < TIED:
            return [[term] for term in terms]
        what, remedy = "With gaps or uneven weights, the number of features of the curves", "Run fit_maxmod again."
        size_limits.check(self.block.size, size_limits.DENSE_SIDE, what, remedy)
        return [terms]

    def _factorised(self, group: list[int]) -> Tensor:
        """The Cholesky factor of the posterior precision of some terms' coefficients."""
        features, rows = self._features, []
        for first in group:
            weighted = [features[second] * self._precisions[:, first, second, None] for second in group]
            rows.append(features[first].mT @ torch.cat(weighted, 1))
        matrix = torch.cat(rows)
        return steady_root(matrix + torch.ones_like(matrix[0]).diag())

    def _solved(self, values: Tensor, transposed: bool) -> Tensor:
        """`values @ L⁻¹`, or `values @ L⁻ᵀ`, where L has the factors on its diagonal."""
        pairs = zip(self._roots, values.split(self._widths, -1), strict=True)
        parts = [
            solve_triangular(root.mT if transposed else root, own, upper=transposed, left=False) for root, own in pairs
        ]
        return torch.cat(parts, -1)

    def _with_grids(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (self.width - self.block.size, 0))

    @cached_property
    def _half(self) -> Tensor:
        scores = [pulls @ features for pulls, features in zip(self._pulls.mT, self._features, strict=True)]
        return self._solved(torch.cat(scores)[None], True)

    @cached_property
    def mean(self) -> Tensor:
        return self.prior.mean + self._with_grids(self._solved(self._half, False)[0])

    def root(self, white: Tensor) -> Tensor:
        return self._with_grids(self._solved(white[..., -self.block.size :], False))

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return self._with_grids(self._solved(rows[..., -self.block.size :], True))

    def log_marginal_likelihood(self) -> Tensor:
        data = self.data
        logdet = torch.stack([2 * root.diagonal().log().sum() for root in self._roots]).sum()
        logdet = logdet + torch.linalg.slogdet(self._damping)[1].sum() - data.log_weights
        form = data.weights @ self._centred.square() / self.noise - self._half.square().sum()
        form = form - (self._sums[..., -1] * self._own * self._pulls).sum()
        return -(logdet + form + data.count * torch.log(2 * math.pi * self.noise)) / 2

    def misfit(self, coefficients: Tensor) -> Tensor:
        residuals = self.data.y - evaluation.evaluate(self.prior.layout, coefficients, self.data.X)
        return residuals.square() @ self.data.weights

    @cached_property
    def _covariances(self) -> Tensor:
        """Of each run's h, `runs x terms x terms`."""
        found = torch.zeros_like(self._precisions).detach()
        for group, root in zip(self._groups, self._roots, strict=True):
            inverse = torch.cholesky_inverse(root.detach()).split([self.block.sizes[term] for term in group])
            for first, rows in zip(group, inverse, strict=True):
                seen = (self._features[first].detach() @ rows).split([self.block.sizes[term] for term in group], 1)
                for second, part in zip(group, seen, strict=True):
                    found[:, first, second] = (part * self._features[second].detach()).sum(1)
        return found

    def residual_freedom(self) -> Tensor:
        return self.data.count - (self._covariances * self._precisions.mT).sum()

    @cached_property
    def _without_each_run(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of each run's scores, its own error included, as the other runs show them."""
        parts = self.mean[-self.block.size :].split(self.block.sizes)
        means = torch.stack([features @ own for features, own in zip(self._features, parts, strict=True)], 1)
        covariances = self._covariances
        freed = torch.ones_like(self._own).diag() - covariances @ self._precisions
        both = torch.cat([covariances, means[..., None] - covariances @ self._pulls[..., None]], 2)
        found = torch.linalg.solve(freed, both)
        return found[..., -1], found[..., :-1] + self._own.diag()

    def without_runs(self, rows: Data) -> tuple[Tensor, Tensor]:
        """The errors of some rows of `data` if their runs are left out, and their variances without the noise."""
        owners = labels_of(torch.cat([self.points, rows.X])[:, self.block.free])[len(self.points) :]
        means, covariances = self._without_each_run
        fitted, variances, step = [], [], max(1, CHUNK_ENTRIES // len(self._own) ** 2)
        for X, some in zip(rows.X.split(step), owners.split(step), strict=True):
            curves = self.block.curves(X)
            fitted.append((curves * means[some]).sum(1))
            variances.append((curves[:, None] @ covariances[some] @ curves[..., None])[:, 0, 0])
        return rows.y - self._of_grids(rows.X) - torch.cat(fitted), torch.cat(variances).clamp_min(0)

    def residuals_and_freedom(self, rows: Data, count: int) -> tuple[Tensor, Tensor]:
        """Such that the usual formula for one row gives the errors of `without_runs`."""
        merged = rows.merged.first(count)
        errors, variances = self.without_runs(merged)
        freedom = self.noise / (self.noise + merged.weights * variances)
        return errors * freedom, freedom

    def typical_variance(self, average: Callable[[Tensor], Tensor] = torch.mean) -> float:
        return float(average(self.without_runs(self.data.every(1 + self.data.count // settings.JUDGED_ROWS))[1]))

    @property
    def optimism(self) -> float:
        """The share by which errors on runs left out fall short of those on new runs.

        With p parameters in a term's kernel, the former have been made smaller by about p / n, and the latter larger.
        """
        return (1 + self.block.spent / len(self._own) / len(self.points)) ** 2 - 1

    def run_variances(self, X: Tensor) -> Tensor:
        """That of a run's own error at `... x D` points."""
        return (self.block.curves(X.double().reshape(-1, X.shape[-1])).square() @ self._own).reshape(X.shape[:-1])
