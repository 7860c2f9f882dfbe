"""The posterior without constraints, `N(μ, RRᵀ)`, and the marginal likelihood.

All forms give a square root `R`, never a difference of covariances, and none inverts `K`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.cells import Features, outer
from torchmaxmod.common import size_limits
from torchmaxmod.common.linalg import PANEL, add_diagonal
from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.numerics import CHUNK_ENTRIES, NEGLIGIBLE
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.data import Data, Statistics
from torchmaxmod.gp.prior import Prior
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.slopes import WithSlopes


class Gaussian(ABC):
    """The coefficients given `data`, whose noise variances are `noise / weights`.

    Attributes:
        rows: All that was observed: `data`, with any slopes as further rows. Misfits and freedoms count them all.
    """

    def __init__(self, prior: Prior, data: Data, noise: Tensor) -> None:
        self.prior, self.data, self.rows, self.noise = prior, data, data.stacked, noise

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """`μ`, `... x size`."""

    @abstractmethod
    def root(self, white: Tensor) -> Tensor:
        """`Rz` for each row: `... x k x size -> ... x k x size`."""

    @abstractmethod
    def whiten_rows(self, rows: Tensor) -> Tensor:
        """`rows @ R`: `k x size -> ... x k x size`."""

    @abstractmethod
    def log_marginal_likelihood(self) -> Tensor:
        """The log marginal likelihood."""

    @abstractmethod
    def misfit(self, coefficients: Tensor) -> Tensor:
        """The weighted sum of squared residuals of a function."""

    @abstractmethod
    def residual_freedom(self) -> Tensor:
        """The number of rows, less the effective number of coefficients."""

    @property
    def width(self) -> int:
        """The number of white coordinates."""
        return self.prior.layout.size

    def fitted(self) -> Tensor:
        """The mean at the rows of `data`."""
        return self.observed()[: self.data.count]

    def residuals_of(self, rows: Data) -> Tensor:
        """Those of the mean, at the first rows of `data`."""
        return rows.y - rows.observed(self.prior.layout, self.mean)

    def observed(self) -> Tensor:
        """What each of `rows` would observe of the mean."""
        return self.rows.observed(self.prior.layout, self.mean)

    def noise_ratio(self) -> float:
        """The noise that the residuals imply, over the noise assumed."""
        return float(self.own_misfit() / self.noise / self.residual_freedom().clamp_min(1e-3))

    def own_misfit(self) -> Tensor:
        """That of the mean."""
        return self.misfit(self.mean)

    def _factorise(self, build: Callable[[], Tensor]) -> None:
        """Build and factorise `matrix`, with more noise if rounding has made it indefinite."""
        for _ in range(10):
            self.matrix = build()
            self._plain, info = torch.linalg.cholesky_ex(self.matrix.detach())
            if not info.any() and self._plain[..., -1, -1].isfinite().all():
                return
            self.noise = 10 * self.noise
        raise SolverError("The covariance is not positive definite. Check the hyperparameters for NaN or inf.")

    @cached_property
    def triangle(self) -> Tensor:
        return torch.linalg.cholesky(self.matrix) if is_differentiated(self.matrix) else self._plain

    @cached_property
    def inverse(self) -> Tensor:
        """Of `matrix`, without gradients."""
        return torch.cholesky_inverse(self._plain).mT  # by rows, as other matrices are

    @abstractmethod
    def residuals_and_freedom(self, rows: Data, count: int) -> tuple[Tensor, Tensor]:
        """The residual and one minus the leverage, at each of the first `count` of `rows.merged`.

        `rows` is `data` itself, or under `WeightSpace` any part of it. Their slopes count as other rows.
        """

    def precision_blocks(self, rows: WithSlopes) -> tuple[Tensor, Tensor]:
        """For the value and slopes of each of `rows.merged`, their part of `C⁻¹(y - mean)` and their block of `C⁻¹`.

        `C` is the covariance of all observations. The shapes are `n x (1 + D)` and `n x (1 + D) x (1 + D)`, with zeros
        for slopes that were not observed. `rows` is as in `residuals_and_freedom`.
        """
        raise TypeError(f"{type(self).__name__} is no form for rows with slopes.")

    def without_each(self, rows: WithSlopes) -> tuple[Tensor, Tensor]:
        """The error of each value of `rows.merged` if it is left out with its slopes, and that error's variance."""
        pulls, blocks = self.precision_blocks(rows)
        sizes = blocks.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
        sizes = sizes.where(sizes > 0, 1.0)
        covariances = torch.linalg.pinv(blocks / sizes[:, None] / sizes[..., None], rtol=NEGLIGIBLE, hermitian=True)
        firsts = covariances[:, 0] / sizes / sizes[:, :1]
        return (firsts * pulls).sum(1), firsts[:, 0].maximum(self.noise / rows.merged.weights)

    def typical_variance(self, average: Callable[[Tensor], Tensor] = torch.mean) -> float:
        """The function's variance at a point like the rows, but not among them; or the `average` over such points.

        For a row of leverage `h` it is `h / (1 - h)` times that row's noise. Here both are taken at their means. A mean
        weight below 1 counts as 1, since knots are planned by this, and too few would pass for scatter among counts.
        """
        odds = (self.rows.count / self.residual_freedom().clamp_min(1.0) - 1).clamp_min(1e-12)
        return float(self.noise * odds) / max(float(self.data.total_weight) / self.data.count, 1.0)


class WeightSpace(Gaussian):
    """For many rows: factorises `I + LᵀΦᵀWΦL / τ²`, from sufficient statistics. Batched."""

    def __init__(self, prior: Prior, data: Data, noise: Tensor, statistics: Statistics | None = None) -> None:
        super().__init__(prior, data, noise)
        self.statistics = statistics = statistics or self.rows.statistics(prior.layout)
        gram = prior.colour_rows(prior.colour_rows(statistics.gram).mT.contiguous())
        self._factorise(lambda: add_diagonal(gram / self.noise, 1.0))
        expected = (statistics.gram @ prior.mean[..., None])[..., 0]
        self.score = prior.colour_rows(statistics.moment - expected) / self.noise

    @cached_property
    def white(self) -> Tensor:
        """The mean, in the coordinates where the prior is standard normal."""
        return torch.cholesky_solve(self.score[..., None], self.triangle)[..., 0]

    @cached_property
    def mean(self) -> Tensor:
        return self.prior.mean + self.prior.colour(self.white)

    def root(self, white: Tensor) -> Tensor:
        return self.prior.colour(solve_triangular(self.triangle, white, upper=False, left=False))

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return solve_triangular(self.triangle.mT, self.prior.colour_rows(rows), upper=True, left=False)

    def log_marginal_likelihood(self) -> Tensor:
        logdet, explained = _LogdetAndForm.apply(self.matrix, self.score, self._plain)
        logdet = logdet + self.rows.count * torch.log(2 * math.pi * self.noise) - self.rows.log_precision
        return -0.5 * (logdet + self.misfit(self.prior.mean) / self.noise - explained)

    def misfit(self, coefficients: Tensor) -> Tensor:
        return self.statistics.misfit(coefficients)

    def residual_freedom(self) -> Tensor:
        return self.rows.count - self.prior.layout.size + self.inverse.diagonal(dim1=-2, dim2=-1).sum(-1)

    def residuals_and_freedom(self, rows: Data, count: int) -> tuple[Tensor, Tensor]:
        merged, layout = rows.values_only.merged.first(count), self.prior.layout
        chunks = merged.X.split(max(1, CHUNK_ENTRIES // layout.size))
        variances = torch.cat([self.whiten_rows(evaluation.features(layout, X)).square().sum(1) for X in chunks])
        return merged.y - evaluation.evaluate(layout, self.mean, merged.X), 1 - variances * merged.weights / self.noise

    def precision_blocks(self, rows: WithSlopes) -> tuple[Tensor, Tensor]:
        pulls, blocks, merged, layout = [], [], rows.merged, self.prior.layout
        step = max(1, CHUNK_ENTRIES // (layout.size * (1 + merged.slopes.shape[1])))
        for part in (merged.taken(slice(start, start + step)).stacked for start in range(0, merged.count, step)):
            features, precisions, places = part.lookup(layout)[1], part.weights / self.noise, part.places()
            seen = _at_places(precisions[:, None] * self.whiten_rows(features), places)
            pulls.append(_at_places(precisions * (part.y - features @ self.mean), places))
            blocks.append(_at_places(precisions, places).diag_embed() - seen @ seen.mT)
        return torch.cat(pulls), torch.cat(blocks)


class FunctionSpace(Gaussian):
    """For many knots: factorises `C = ΦKΦᵀ + N`, at a cost that the size of the grid does not enter.

    With `U = ΦL` and `C = TTᵀ`, a root is `R = L (I - Uᵀ T⁻ᵀ (T + √N)⁻¹ U)` (Andrews, 1968).
    """

    def __init__(self, prior: Prior, data: Data, noise: Tensor) -> None:
        super().__init__(prior, data, noise)
        rows, level = self.rows, prior.level
        covariance = data_covariance(prior, rows)
        self._factorise(lambda: rows.with_noise(covariance, self.noise))
        self.centred = rows.y - (rows.observed(prior.layout, level) if level.ndim else level * rows.of_constant)

    @cached_property
    def _features(self) -> Features:
        entries = self.rows.count * evaluation.count_corners(self.prior.layout)
        size_limits.check(
            entries,
            size_limits.WORKING_ENTRIES,
            "The number of rows times the knots that each reaches",
            "Use fewer knots.",
        )
        return self.rows.lookup(self.prior.layout)

    @property
    def _shifted(self) -> Tensor:
        return self.rows.with_noise_root(self.triangle, self.noise)

    def _observe(self, coefficients: Tensor) -> Tensor:
        """Φα for each row of `coefficients`, as columns."""
        return evaluation.combine(coefficients.mT.contiguous(), self._features)

    def _pull_back(self, columns: Tensor) -> Tensor:
        """Uᵀv for each column, as rows."""
        return self.prior.colour_rows(evaluation.spread(self.prior.layout.size, self._features, columns).mT)

    @cached_property
    def mean(self) -> Tensor:
        white = self._pull_back(torch.cholesky_solve(self.centred[:, None], self.triangle))
        return self.prior.mean + self.prior.colour(white)[0]

    def root(self, white: Tensor) -> Tensor:
        flat = white.reshape(-1, white.shape[-1])
        seen = solve_triangular(self._shifted, self._observe(self.prior.colour(flat)), upper=False)
        known = self._pull_back(solve_triangular(self.triangle.mT, seen, upper=True))
        return self.prior.colour(flat - known).reshape(white.shape)

    def whiten_rows(self, rows: Tensor) -> Tensor:
        white = self.prior.colour_rows(rows)
        seen = solve_triangular(self.triangle, self._observe(self.prior.colour(white)), upper=False)
        return white - self._pull_back(solve_triangular(self._shifted.mT, seen, upper=True))

    def log_marginal_likelihood(self) -> Tensor:
        logdet, form = _LogdetAndForm.apply(self.matrix, self.centred, self._plain)
        return -0.5 * (logdet + form + self.rows.count * math.log(2 * math.pi))

    def misfit(self, coefficients: Tensor) -> Tensor:
        return self.rows.misfit(self.rows.y - self._observe(coefficients[None])[:, 0])

    def residual_freedom(self) -> Tensor:
        return self.noise * self.rows.noise_trace(self.inverse)

    def own_misfit(self) -> Tensor:
        return self.rows.misfit(self.rows.y - self.observed())

    def observed(self) -> Tensor:
        pull = torch.cholesky_solve(self.centred[:, None], self._plain)[:, 0]
        return self.rows.y - self.noise * self.rows.times_noise(pull)  # the grid may be too large to hold the mean

    def residuals_of(self, rows: Data) -> Tensor:
        return rows.y - self.fitted()[: rows.count]

    def covariance_at_rows(self) -> Tensor:
        """The function's, `N - N C⁻¹ N`."""
        noise = self.rows.with_noise(torch.zeros_like(self.inverse), self.noise)
        return noise - noise @ self.inverse @ noise

    def precision_blocks(self, rows: WithSlopes) -> tuple[Tensor, Tensor]:
        merged, own = rows.merged.stacked, rows.stacked
        places = merged.places()
        labels = places[rows.labels[own.owners], 1 + own.along]

        def summed(values: Tensor) -> Tensor:
            return values.new_zeros(merged.count + 1, *values.shape[1:]).index_add_(0, labels, values)

        return summed(self.inverse @ self.centred)[places], summed(summed(self.inverse).mT)[
            places[..., None], places[:, None]
        ]

    def typical_variance(self, average: Callable[[Tensor], Tensor] = torch.mean) -> float:
        if isinstance(self.data, SharedData):
            return super().typical_variance(average)
        if isinstance(self.data, WithSlopes):
            variances = self.without_each(self.data)[1] - self.noise / self.data.merged.weights
        else:
            variances = self.inverse.diagonal().reciprocal() - self.noise / self.data.weights
        return max(float(average(variances)), 1e-300)

    def residuals_and_freedom(self, rows: Data, count: int) -> tuple[Tensor, Tensor]:
        # Both come from C⁻¹, which keeps their digits where the fit all but interpolates.
        noise = self.noise / rows.merged.weights
        residuals = noise * rows.by_label(self.inverse[: rows.count] @ self.centred)
        own = self.inverse[: rows.count, : rows.count]
        return residuals[:count], (noise * rows.by_label(rows.by_label(own).mT).diagonal())[:count]


def data_covariance(prior: Prior, data: Data) -> Tensor:
    """`ΦKΦᵀ`: for each block, the elementwise product of its factors' `Φ_j K_j Φ_jᵀ`."""
    return reduce(torch.add, _covariance_terms(prior, data))


def _covariance_terms(prior: Prior, data: Data) -> Iterator[Tensor]:
    """One at a time, since each is `n x n` and there may be dozens."""
    yield from (prior.gridless_sd**2 * data.gridless(block, True) for block in prior.layout.gridless)
    alone = []
    for block in prior.factors:
        factors = data.factors(prior.layout, [dims for dims, _ in block])
        pairs = [(features @ matrix, features) for features, (_, matrix) in zip(factors, block, strict=True)]
        if is_thin(factors):
            alone.append(tuple(outer(side) for side in zip(*pairs, strict=True)))
        else:
            yield reduce(torch.mul, (left @ right.mT for left, right in pairs))
    if alone:  # one product serves all thin blocks
        left, right = (torch.cat(side, -1) for side in zip(*alone, strict=True))
        yield left @ right.mT


def is_thin(features: Sequence[Tensor]) -> bool:
    """Whether a block's own features are so few that a product with them beats an `n x n` matrix for each factor."""
    return len(features) == 1 or math.prod(part.shape[-1] for part in features) <= PANEL * len(features)


def _at_places(values: Tensor, places: Tensor) -> Tensor:
    """The entries of `values` at `places`, with zeros for a place of -1."""
    return torch.cat([values, torch.zeros_like(values[:1])])[places]


class _LogdetAndForm(torch.autograd.Function):
    """`log|M|` and `vᵀM⁻¹v`. Their gradients need one inverse; through a Cholesky factor it takes three."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, vector: Tensor, triangle: Tensor) -> tuple[Tensor, Tensor]:
        half = solve_triangular(triangle, vector[..., None], upper=False)
        ctx.save_for_backward(matrix, vector, triangle)
        return 2 * triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1), half.square().sum((-2, -1))

    @staticmethod
    def backward(ctx: Any, of_logdet: Tensor, of_form: Tensor) -> tuple[Tensor, Tensor, None]:
        matrix, vector, triangle = ctx.saved_tensors
        if torch.is_grad_enabled():  # the gradient is to be differentiated, so the factor must follow the matrix
            triangle = torch.linalg.cholesky(matrix)
        solved = torch.cholesky_solve(vector[..., None], triangle)
        scaled = of_form[..., None, None] * solved
        of_matrix = torch.cholesky_inverse(triangle).mT * of_logdet[..., None, None]
        return of_matrix.addcmul(scaled, solved.mT, value=-1), 2 * scaled[..., 0], None
