"""The posterior beside a category of many levels, at a cost that is linear in their number.

Each level shifts the function by `u ~ N(0, τ²)`, as a random intercept does. Given the other coefficients `α`, the
shifts are independent. With `w`, `t` and `s` the sums over a level's rows of the weights, the targets and the features,

    u ~ N(k (t - s·α), σ² k),  where  k = τ² / (σ² + τ² w).

So they can be integrated out, which takes `k ssᵀ` from the Gram matrix of `α` for each level (a Schur complement).
"""

from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.gp.data import Data, Statistics
from torchmaxmod.gp.gaussian import Gaussian, WeightSpace
from torchmaxmod.gp.prior import Prior


class LevelSpace(Gaussian):
    """For a layout with a block of levels.

    Attributes:
        rest: The posterior of all other coefficients.
        gains: Each level's `k`.
    """

    def __init__(self, prior: Prior, data: Data, noise: Tensor) -> None:
        super().__init__(prior, data, noise)
        assert prior.layout.levels is not None
        self.block, self.sums = prior.layout.levels, data.level_sums(prior.layout)
        self._whole, (features, targets, weights) = data.statistics(prior.layout.without_levels), self.sums
        self._ratio = (prior.gridless_sd * self.block.sd) ** 2 / noise
        self.gains = gains = self._ratio / (1 + self._ratio * weights)
        left = Statistics(
            self._whole.gram - features.mT * gains @ features,
            self._whole.moment - features.mT @ (gains * targets),
            self._whole.square - gains @ targets.square(),
        )
        self.rest = WeightSpace(prior.without_levels, data, noise, left)
        self.noise = self.rest.noise

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split([self.rest.width, self.block.size], -1)

    def followed(self, changes: Tensor) -> Tensor:
        """Changes of the other coefficients, `... x rest.width`, with those that the levels make in answer."""
        return torch.cat([changes, changes @ self.sums.features.mT * (-self.gains / self.block.sd)], -1)

    def on_rest(self, rows: Tensor) -> Tensor:
        """The transpose of `followed`: linear forms of all coefficients, as forms of the others alone."""
        rest, own = self._split(rows)
        return rest - own * (self.gains / self.block.sd) @ self.sums.features

    @cached_property
    def mean(self) -> Tensor:
        own = self.gains * self.sums.targets / self.block.sd
        return self.followed(self.rest.mean) + torch.nn.functional.pad(own, (self.rest.width, 0))

    @cached_property
    def _sds(self) -> Tensor:
        """Of the levels' coefficients, given the others."""
        return (self.noise * self.gains).sqrt() / self.block.sd

    def root(self, white: Tensor) -> Tensor:
        rest, own = self._split(white)
        return self.followed(self.rest.root(rest)) + torch.nn.functional.pad(own * self._sds, (self.rest.width, 0))

    def whiten_rows(self, rows: Tensor) -> Tensor:
        return torch.cat([self.rest.whiten_rows(self.on_rest(rows)), self._split(rows)[1] * self._sds], -1)

    def log_marginal_likelihood(self) -> Tensor:
        return self.rest.log_marginal_likelihood() - (self._ratio * self.sums.weights).log1p().sum() / 2

    def misfit(self, coefficients: Tensor) -> Tensor:
        (rest, own), (features, targets, weights) = self._split(coefficients), self.sums
        shifts = self.block.sd * own
        return self._whole.misfit(rest) + (shifts * (weights * shifts - 2 * (targets - rest @ features.mT))).sum(-1)

    @cached_property
    def spent(self) -> Tensor:
        """The effective number of levels: the sum of the shares of their variance that the rows have removed."""
        shared = self.rest.whiten_rows(self.sums.features * self.gains[:, None]).square().sum()
        return (self.gains @ self.sums.weights - shared / (self._ratio * self.noise)).detach()

    @property
    def level_square(self) -> Tensor:
        """The sum of the squares of the levels' means, over `τ²`. The likeliest `τ` makes it equal to `spent`."""
        return (self._split(self.mean)[1] / self.prior.gridless_sd).square().sum()

    def residual_freedom(self) -> Tensor:
        return self.rest.residual_freedom() - self.spent

    def residuals_and_freedom(self, rows: Data, count: int) -> tuple[Tensor, Tensor]:
        merged, variances = rows.merged.first(count), []
        for X in merged.X.split(max(1, CHUNK_ENTRIES // self.rest.width)):
            places = self.block.places(X)
            gains, features = self.gains[places], evaluation.features(self.rest.prior.layout, X)
            shared = self.rest.whiten_rows(features - gains[:, None] * self.sums.features[places])
            variances.append(shared.square().sum(1) + self.noise * gains)
        residuals = merged.y - evaluation.evaluate(self.prior.layout, self.mean, merged.X)
        return residuals, 1 - torch.cat(variances) * merged.weights / self.noise
