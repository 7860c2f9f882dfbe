"""The rows as the search sees them: standardised, weighed against a typical row, and in a representative order."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import total
from torchmaxmod._types import Group
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.families.base import Family
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.student import Student
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.problem import Problem

GOLDEN = 0.6180339887498949
NOISIEST = 1e6  # times the least noise, or var(y)


class Anchor(NamedTuple):
    """The function and the dispersion at which a family that is not Gaussian is linearised."""

    basis: HatBasis
    coefficients: Tensor
    dispersion: float


@dataclass(frozen=True)
class Sample:
    """What every rank knows of the rows. A table has the columns target, weight, size, and then X.

    Attributes:
        problem: On the scale of the rows that carry weight.
        picked: The table of at most `SEARCH_ROWS` rows, of which any first part is representative.
        table: That of all this rank's rows; of very many, its share of `SCREENED_ROWS`.
        known_noise: Whether the weights are precisions, and not just in proportion to them.
        typical_weight: The weight that counts as 1 here.
        anchor: Until there is one, another family is linearised at a constant.
    """

    problem: Problem
    picked: Tensor
    table: Tensor
    known_noise: bool
    typical_weight: float
    anchor: Anchor | None = None

    @classmethod
    def of(cls, problem: Problem, own: Hyperparameters) -> "Sample":
        """With sharded rows, every rank must call this, and all get the same sample."""
        counts, gaussian = bool(problem.family.size_name), problem.family.is_conjugate
        known = counts or (gaussian and not own.learns_noise)
        weights = (
            own.row_variances(problem).clamp_min(LEARNT_FLOOR * problem.spread**2).reciprocal()
            if known and gaussian
            else own.weights(problem)
        )
        y = problem.targets if gaussian else problem.rows.y
        some = _screened(problem)
        table = torch.cat(
            [torch.stack([y[some], weights[some], problem.rows.sizes_or_ones[some]], 1), problem.rows.X[some]], 1
        )
        picked = _representative(table, problem.rows.y[some], problem)
        typical = float(picked[:, 1].median())
        if gaussian:  # rows of next to no weight may be wild, and must not set the scale
            shares = (picked[:, 1] / typical).clamp_max(1)
            loc = float(shares @ picked[:, 0] / shares.sum())
            scale = float(shares @ (picked[:, 0] - loc).square() / shares.sum()) ** 0.5
            scale = scale if scale > 1e-6 * problem.spread else problem.spread
        else:
            loc, scale = problem.natural_scales()
        sample = cls(dataclasses.replace(problem, loc=loc, scale=scale, spread=scale), picked, table, known, typical)
        return dataclasses.replace(sample, typical_weight=float(sample.rows(picked)[1].mean())) if counts else sample

    @cached_property
    def data(self) -> Data:
        """The picked rows."""
        return self.weighed(self.picked, settings.TEMPERINGS[0], None)

    @cached_property
    def everything(self) -> Data:
        """All rows; `data` itself if that holds them. Every rank must ask."""
        return self.all_rows(settings.TEMPERINGS[0]) if len(self.picked) < self.problem.count else self.data

    def all_rows(self, tempering: float) -> Data:
        whole = len(self.picked) == self.problem.count
        return self.weighed(self.picked if whole else self.table, tempering, None if whole else self.problem.group)

    def weighed(self, table: Tensor, tempering: float, group: Group) -> Data:
        targets, weights = self.rows(table)
        weights = weights / self.typical_weight
        weights = weights if self.problem.family.size_name else tempered(weights, tempering)
        return Data(table[:, 3:].contiguous(), (targets - self.problem.loc) / self.problem.scale, weights, group)

    def likelihood(self, table: Tensor, dispersion: float) -> Family:
        return self.problem.family(table.new_tensor(dispersion), table[:, 2], table[:, 1])

    def latent(self, table: Tensor) -> tuple[Tensor, float]:
        """The anchor at the rows of a table, and its dispersion."""
        problem, anchor = self.problem, self.anchor
        if anchor is None:
            return torch.full_like(
                table[:, 0], problem.loc
            ), problem.scale**2 * self.typical_weight if problem.family is Student else 1.0
        return problem.loc + problem.scale * evaluation.evaluate(
            anchor.basis, anchor.coefficients, table[:, 3:]
        ), anchor.dispersion

    def rows(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Gaussian targets and their weights."""
        if self.problem.family.is_conjugate:
            return table[:, 0], table[:, 1]
        latent, dispersion = self.latent(table)
        targets, precisions = self.likelihood(table, dispersion).working_rows(table[:, 0], latent)
        return targets, precisions * dispersion if self.problem.family is Student else precisions

    @property
    def noise_range(self) -> tuple[float, float]:
        """For a row of weight 1. Known noise is only a floor: a coarse basis leaves more, and so may counts."""
        problem = self.problem
        floor = max(1 / (self.typical_weight * problem.scale**2) if self.known_noise else 0.0, LEARNT_FLOOR)
        fixed = problem.family.name == "negative_binomial" or (
            problem.family.name == "binomial" and bool(self.picked[:, 2].max() == 1)
        )
        return floor, floor if fixed else NOISIEST * max(floor, 1.0)

    @property
    def log_jacobian(self) -> float:
        """What turns the evidence of `data` into that of the user's y, under a family that `"auto"` may pick."""
        problem, data = self.problem, self.data
        jacobian = -data.count * math.log(problem.scale)
        if problem.family is Lognormal:
            return jacobian - problem.link.sign * float(self.picked[:, 0].sum())
        if problem.family is not Student:
            return jacobian
        latent, dispersion = self.latent(self.picked)
        working = torch.distributions.Normal(latent, (dispersion / self.rows(self.picked)[1]).sqrt(), False)
        return jacobian + float(
            (
                self.likelihood(self.picked, dispersion).log_density(self.picked[:, 0], latent)
                - working.log_prob(self.picked[:, 0])
            ).sum()
        )


def tempered(weights: Tensor, share: float) -> Tensor:
    """With a `share` of a typical row's variance added to every row's; a typical row's weight stays 1."""
    return (1 + share) / (weights.clamp_max(HEAVIEST).reciprocal() + share)


def _screened(problem: Problem) -> Tensor | slice:
    """Which of this rank's rows the search sees at all: one from each stretch, at a place that follows no period."""
    count, stretch = len(problem.rows.y), problem.count / settings.SCREENED_ROWS
    if stretch <= 1:
        return slice(None)
    steps = torch.arange(math.ceil(count / stretch), dtype=torch.float64, device=problem.domain.device)
    return ((steps + (GOLDEN * steps).remainder(1)) * stretch).long().clamp_max(count - 1).unique_consecutive()


def _representative(table: Tensor, y: Tensor, problem: Problem) -> Tensor:
    """Rows of `table`, picked and ordered by their content: order, units, ranks and the link play no part."""
    low, high = problem.domain
    unit = ((table[:, 3:] - low) / (high - low)).clamp(0, 1)
    count = total(y.new_tensor(len(y)), problem.group)
    centred = y - total(y.sum(), problem.group) / count
    size = (total(centred.square().sum(), problem.group) / count).sqrt().clamp_min(1e-14 * y.abs().max() + 1e-300)
    # Symmetric in the inputs; the logit tells rows apart that crowd at an end.
    content = (torch.sin(7.3 * unit + 0.4) + 0.01 * torch.logit(unit, 1e-9)).sum(1) + GOLDEN * centred / size
    content, order = content.sort(stable=True)
    table, most = torch.cat([content[:, None], table[order]], 1), settings.SEARCH_ROWS
    if problem.count > most or problem.group is not None:
        repeats = torch.arange(len(y), device=y.device) - torch.searchsorted(content, content)
        table = torch.cat([(1009.7 * content + GOLDEN * repeats).remainder(1)[:, None], table], 1)
        table = table[table[:, 0].argsort(stable=True)[:most]]
        if problem.group is not None:
            padded = torch.nn.functional.pad(table, (0, 0, 0, min(most, problem.count) - len(table)), value=math.inf)
            parts = [torch.empty_like(padded) for _ in range(torch.distributed.get_world_size(problem.group))]
            torch.distributed.all_gather(parts, padded, group=problem.group)
            table = torch.cat(parts)
            table = table[table[:, 0].argsort(stable=True)[: len(padded)]]
        table = table[table[:, 1].argsort(stable=True), 1:]
    steps = torch.arange(len(table), dtype=table.dtype, device=table.device)
    return table[(GOLDEN * steps).remainder(1).argsort(), 1:]
