"""The rows as the search sees them: normal, standardised, weighed against a typical row, and in a fair order."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._types import Group
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.families.base import Family
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.maxmod.subsample import representative, screened
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.problem import Problem


class Anchor(NamedTuple):
    """The function and the dispersion around which a family that is not conjugate is replaced by normal rows."""

    basis: HatBasis
    coefficients: Tensor
    dispersion: float


class RowTable(NamedTuple):
    """Rows with their targets, which are on the link's scale under a conjugate family."""

    y: Tensor
    weights: Tensor
    sizes: Tensor
    X: Tensor

    @classmethod
    def unpacked(cls, columns: Tensor) -> "RowTable":
        return cls(columns[:, 0], columns[:, 1], columns[:, 2], columns[:, 3:].contiguous())


@dataclass(frozen=True)
class SearchData:
    """What every rank knows of the rows.

    Attributes:
        problem: On the scale of the rows that carry weight.
        picked: At most `SEARCH_ROWS` rows, of which any first part is representative.
        screened: All this rank's rows; of very many, its share of `SCREENED_ROWS`.
        known_noise: Whether the weights are precisions, and not just in proportion to them.
        typical_weight: The weight that counts as 1 here.
        anchor: Until there is one, a family that is not conjugate is linearised around a constant.
    """

    problem: Problem
    picked: RowTable
    screened: RowTable
    known_noise: bool
    typical_weight: float
    anchor: Anchor | None = None

    @classmethod
    def of(cls, problem: Problem, own: Hyperparameters) -> "SearchData":
        """With sharded rows, every rank must call this, and all pick the same rows."""
        family, rows, some = problem.family, problem.rows, screened(problem)
        given_noise = family.is_conjugate and not own.learns_noise
        weights = own.weights(problem)
        if given_noise:
            weights = own.row_variances(problem).clamp_min(LEARNT_FLOOR * problem.spread**2).reciprocal()
        y = problem.targets if family.is_conjugate else rows.y
        columns = torch.cat([torch.stack([y[some], weights[some], rows.sizes_or_ones[some]], 1), rows.X[some]], 1)
        picked = RowTable.unpacked(representative(columns, rows.X[some], rows.y[some], problem))
        typical = float(picked.weights.median())
        if family.is_conjugate:  # Rows of next to no weight may be wild, and must not set the scale.
            shares = (picked.weights / typical).clamp_max(1)
            loc = float(shares @ picked.y / shares.sum())
            scale = float(shares @ (picked.y - loc).square() / shares.sum()) ** 0.5
            scale = scale if scale**2 > LEARNT_FLOOR**2 * problem.spread**2 else problem.spread
        elif family.size_name:  # Newton's method can diverge from a level that ignores the weights.
            shares = picked.weights / picked.weights.mean()
            loc, scale = family.scales(shares * picked.y, shares * picked.sizes, problem.link, None)
        else:
            loc, scale = problem.natural_scales()
        problem = dataclasses.replace(problem, loc=loc, scale=scale, spread=scale)
        made = cls(problem, picked, RowTable.unpacked(columns), given_noise or bool(family.size_name), typical)
        if family.size_name:
            return dataclasses.replace(made, typical_weight=float(made.normal_rows(picked)[1].mean()))
        return made

    @cached_property
    def data(self) -> Data:
        """The picked rows."""
        return self._weighed(self.picked, settings.TEMPERING, None)

    @cached_property
    def everything(self) -> Data:
        """All rows; `data` itself if that holds them. Every rank must ask."""
        return self.data if self.is_whole else self.all_rows(settings.TEMPERING)

    @property
    def is_whole(self) -> bool:
        return len(self.picked.y) == self.problem.count

    def all_rows(self, tempering: float) -> Data:
        """With that share of a typical row's noise added to every row's."""
        if self.is_whole:
            return self._weighed(self.picked, tempering, None)
        return self._weighed(self.screened, tempering, self.problem.group)

    def _weighed(self, table: RowTable, tempering: float, group: Group) -> Data:
        targets, weights = self.normal_rows(table)
        weights = weights / self.typical_weight
        if not self.problem.family.size_name:
            weights = (1 + tempering) / (weights.clamp_max(HEAVIEST).reciprocal() + tempering)
        return Data(table.X, (targets - self.problem.loc) / self.problem.scale, weights, group)

    def likelihood(self, table: RowTable, dispersion: float) -> Family:
        return self.problem.family(table.y.new_tensor(dispersion), table.sizes, table.weights)

    @property
    def dispersion(self) -> float:
        """The anchor's. Before there is one, a squared scale starts at var(y), and that of counts at 1."""
        if self.anchor is not None:
            return self.anchor.dispersion
        return 1.0 if self.problem.family.size_name else self.problem.scale**2 * self.typical_weight

    def latent(self, table: RowTable) -> Tensor:
        """The anchor at some rows, on the link's scale."""
        problem, anchor = self.problem, self.anchor
        if anchor is None:
            return torch.full_like(table.y, problem.loc)
        return problem.loc + problem.scale * evaluation.evaluate(anchor.basis, anchor.coefficients, table.X)

    def normal_rows(self, table: RowTable) -> tuple[Tensor, Tensor]:
        """Targets with normal noise, and their weights. The pilot's noise stands for any dispersion that is a scale."""
        if self.problem.family.is_conjugate:
            return table.y, table.weights
        targets, precisions = self.likelihood(table, self.dispersion).working_rows(table.y, self.latent(table))
        return targets, precisions if self.problem.family.size_name else precisions * self.dispersion

    @property
    def noise_unit(self) -> float:
        """What turns the pilot's noise into the dispersion of a row of weight 1, on the link's scale."""
        return self.typical_weight * self.problem.scale**2

    @cached_property
    def least_dispersion(self) -> float:
        """By how much the weights overstate what counts can tell."""
        table = self.picked
        if not self.problem.family.is_quasi:
            return 1.0
        return self.likelihood(table, 1.0).design_effect(table.y, self.latent(table), self.data.labels)

    @cached_property
    def noise_range(self) -> tuple[float, float]:
        """For a row of weight 1. Known noise is only a floor, since a coarse basis leaves more, and so may counts."""
        floor = max(self.least_dispersion / self.noise_unit if self.known_noise else 0.0, LEARNT_FLOOR)
        is_open = self.likelihood(self.picked, 1.0).shows_its_scale()
        return floor, HEAVIEST * max(floor, 1.0) if is_open else floor

    @property
    def log_jacobian(self) -> float:
        """What turns the log marginal likelihood of `data` into that of the user's y, to compare families by."""
        problem, table = self.problem, self.picked
        standardising = -self.data.count * math.log(problem.scale)
        if problem.family.is_conjugate:
            return standardising + float(problem.family.log_jacobian(problem.link.inverse(table.y)).sum())
        latent, (targets, weights) = self.latent(table), self.normal_rows(table)
        working = torch.distributions.Normal(latent, (self.dispersion / weights).sqrt(), False).log_prob(targets)
        true = self.likelihood(table, self.dispersion).log_density(table.y, latent)
        return standardising + float((true - working).sum())
