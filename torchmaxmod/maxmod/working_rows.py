"""The rows as the search sees them: normal, standardised, weighed against a typical row, and in a fair order."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.families.base import Family
from torchmaxmod.families.likelihood import Likelihood
from torchmaxmod.families.links import Link
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.noise import HEAVIEST, LEARNT_FLOOR
from torchmaxmod.gp.shared import SharedData, Sharing
from torchmaxmod.gp.slopes import with_slopes
from torchmaxmod.maxmod.row_table import RowTable
from torchmaxmod.maxmod.subsample import representative, screened, with_ties_restored
from torchmaxmod.problem.dependence import Dependence
from torchmaxmod.problem.noise import Noise
from torchmaxmod.problem.problem import Problem

TEMPERING = 1e-2  # This share of a typical row's noise is added to every row's, to cover what a coarse basis misses.
FamilyAndLink = tuple[type[Family], Link]


class Anchor(NamedTuple):
    """The function and the family's parameters around which rows that are not normal are replaced by normal ones.

    Rows that share errors also have the `effects` of their units, on the scale of the coefficients.
    """

    basis: HatBasis
    coefficients: Tensor
    dispersion: float
    parameters: tuple[float, ...]
    effects: Tensor | None = None


class Assumptions(NamedTuple):
    """What one rank must tell the others for them to make the same `WorkingRows`."""

    family: FamilyAndLink
    noise: Noise
    anchor: Anchor | None
    tempering: float


class Errors(NamedTuple):
    """For each distinct input: the mean of y less its `predictions` without it, and the precision of that mean."""

    values: Tensor
    weights: Tensor
    predictions: Tensor


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """The rows under one family, link and noise.

    Attributes:
        problem: On the scale of the rows that carry weight.
        picked: At most `SEARCH_ROWS` rows, of which any first part is representative.
        screened: All this rank's rows; of very many, its share of `SCREENED_ROWS`.
        known_noise: Whether the weights of the normal rows are precisions, and not just in proportion to them.
        anchor: Until there is one, rows that are not normal are linearised around a constant, or their own values.
        tempering: As `TEMPERING`.
        seen: If it is given, a fit sees only about so many observations of `picked`.
        sees_all: Whether it sees the `screened` rows of all ranks instead.
        sharing: Which rows share an error, if any do.
    """

    problem: Problem
    picked: RowTable
    screened: RowTable
    known_noise: bool
    anchor: Anchor | None = None
    tempering: float = TEMPERING
    seen: int | None = None
    sees_all: bool = False
    sharing: Sharing | None = None

    @classmethod
    def of(cls, problem: Problem, own: Hyperparameters) -> "WorkingRows":
        """With sharded rows, every rank must call this, and all pick the same rows."""
        problem = problem.once
        family, rows, some = problem.family, problem.rows, screened(problem)
        given_noise = problem.is_conjugate and not own.learns_noise
        weights = own.weights(problem)
        if given_noise:
            weights = own.row_variances(problem).clamp_min(LEARNT_FLOOR * problem.spread**2).reciprocal()
        y = problem.targets if problem.is_conjugate else rows.y
        columns, inputs = RowTable.packed(problem, y, weights, some), rows.X.shape[1]
        picked = RowTable.unpacked(representative(columns, rows.X[some], rows.y[some], problem), inputs)
        picked = picked._replace(X=with_ties_restored(picked.X))
        if problem.is_conjugate:  # Rows of next to no weight may be wild, and must not set the scale.
            shares = (picked.weights / picked.weights.median()).clamp_max(1)
            loc = float(shares @ picked.y / shares.sum())
            scale = float(shares @ (picked.y - loc).square() / shares.sum()) ** 0.5
            scale = scale if scale**2 > LEARNT_FLOOR**2 * problem.spread**2 else problem.spread
        elif family.size_name:  # Newton's method can diverge from a level that ignores the weights.
            shares = picked.weights / picked.weights.mean()
            loc, scale = problem.scales_of(shares * picked.y, shares * picked.sizes, None)
        else:
            loc, scale = problem.natural_scales()
        problem = dataclasses.replace(problem, loc=loc, scale=scale, spread=scale)
        # The working residual of a censored row is no sample of noise.
        is_scale = family.is_scale and rows.sides is None
        found = cls(problem, picked, RowTable.unpacked(columns, inputs), given_noise or not is_scale)
        # If each row is a group, its error is just noise.
        has_groups = rows.groups is not None and 1 < (sharing := Sharing.among(rows, None, 1.0)).count < len(y)
        return found.under_sharing(sharing) if has_groups else found

    def under_sharing(self, sharing: Sharing | None) -> "WorkingRows":
        """With other shared errors, or none."""
        if sharing is self.sharing:
            return self
        anchor = self.anchor
        if anchor is not None and not (sharing and sharing.has_units_of(self.sharing)):
            anchor = anchor._replace(effects=None)
        return dataclasses.replace(self, sharing=sharing, anchor=anchor)

    def dependence(self, noise: float) -> Dependence:
        """What these rows assume under a pilot with that `noise`, on the link's scale."""
        has_copies, sharing = self.problem.dependence.has_copies, self.sharing
        if sharing is None:
            return Dependence(has_copies)
        return Dependence(has_copies, float(sharing.ratio) * noise * self.problem.scale**2, sharing.dim, sharing.memory)

    def around(self, anchor: Anchor | None) -> "WorkingRows":
        """Linearised at `anchor`, and with the family's parameters that it holds."""
        if anchor is self.anchor:
            return self
        parameters = self.problem.parameters if anchor is None else anchor.parameters
        return dataclasses.replace(
            self, problem=dataclasses.replace(self.problem, parameters=parameters), anchor=anchor
        )

    def under(self, noise: Noise) -> "WorkingRows":
        """With the rows weighed by another profile of the noise, on the same scales."""
        if noise == (old := self.problem.noise):
            return self

        def reweighed(table: RowTable) -> RowTable:
            if (noise.heeded, noise.profile) == (old.heeded, old.profile):
                return table
            before, after = old.fitted_variances(table.X), noise.fitted_variances(table.X)
            y = table.y + noise.offset * (after - 1) - old.offset * (before - 1)
            return table._replace(y=y, weights=table.weights * before / after)

        problem = dataclasses.replace(self.problem, noise=noise)
        picked = reweighed(self.picked)
        screened = picked if self.is_whole else reweighed(self.screened)
        return dataclasses.replace(self, problem=problem, picked=picked, screened=screened)

    def first(self, count: int) -> "WorkingRows":
        """For a fit that sees only about so many observations."""
        if self.sample.stacked.count <= count and not self.sees_all:
            return self
        if count not in self._firsts:  # They are kept for the sake of their sums.
            self._firsts[count] = dataclasses.replace(self, seen=count, sees_all=False)
        return self._firsts[count]

    @cached_property
    def _firsts(self) -> dict[int, "WorkingRows"]:
        return {}

    def everything(self) -> "WorkingRows":
        """For a fit that sees all rows."""
        return self if self.is_whole or self.sees_all else dataclasses.replace(self, sees_all=True)

    def sample_only(self) -> "WorkingRows":
        """A copy that holds nothing but the picked rows."""
        return dataclasses.replace(self, screened=self.picked, sees_all=False)

    @property
    def family(self) -> FamilyAndLink:
        return self.problem.family, self.problem.link

    @property
    def group(self) -> Group:
        """The ranks that must all take part in a fit to these rows."""
        return self.problem.group if self.sees_all else None

    @property
    def device(self) -> torch.device:
        return self.problem.domain.device

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(self.family, self.problem.noise, self.anchor, self.tempering)

    def assuming(self, told: Assumptions) -> "WorkingRows":
        return dataclasses.replace(self.under(told.noise).around(told.anchor), tempering=told.tempering)

    @cached_property
    def noise_weights(self) -> Tensor:
        """What the pilot's noise is divided by, to give the variance of the error of each of `sample`.

        Unlike the weights of `sample` they are not tempered, and do not depend on the errors themselves.
        """
        problem, table = self.problem, self.picked
        if problem.is_additive:
            return table.weights / self.typical_weight
        likelihood, latent = self.likelihood(table, self.dispersion), self.latent(table)
        precisions = likelihood.noise_precision(table.y, latent) / self.typical_weight
        return precisions if self.known_noise else precisions * self.dispersion

    @cached_property
    def typical_weight(self) -> float:
        """The weight of a normal row that counts as 1 here. Counts keep that of a constant, as their noise is known."""
        if self.problem.is_additive:  # A geometric mean hardly moves when the profile is estimated again.
            variances = self.problem.noise.fitted_variances(self.picked.X)
            return float((self.picked.weights * variances).median() / variances.log().mean().exp())
        return float(
            (self.around(None) if self.problem.family.is_discrete else self).normal_rows(self.picked)[1].mean()
        )

    @cached_property
    def sample(self) -> Data:
        """The picked rows."""
        return self._weighed(self.picked, None)

    @cached_property
    def data(self) -> Data:
        """The rows that a fit sees. With a `group`, every rank must ask."""
        if self.sees_all:
            return self._weighed(self.screened, self.group)
        return self.sample if self.seen is None else self.sample.first(self.seen)

    @property
    def judged(self) -> Data:
        """Those of `data` from which rows are left out."""
        return self.sample if self.sees_all else self.data

    @property
    def is_whole(self) -> bool:
        return len(self.picked.y) == self.problem.count

    def has_heavy_rows(self, tempering: float) -> bool:
        """Whether so much tempering takes over a tenth of some row's weight. With a `group`, every rank must ask."""
        if not self.problem.is_conjugate or self.problem.rows.exact is not None:
            return False
        weights = (self.screened if self.sees_all else self.picked).weights
        return bool(total((weights * tempering > self.typical_weight / 10).sum(), self.group))

    def mean_noise(self, noise: float) -> float:
        """Over the rows. Under a steep profile that of a typical row, which is a pilot's `noise`, is far smaller."""
        return noise * (float(self.judged.mean_variance) if self.problem.is_additive else 1.0)

    @cached_property
    def observed(self) -> Tensor:
        """The user's y at the picked rows."""
        problem, table = self.problem, self.picked
        if not problem.is_conjugate:
            return table.y
        return problem.link.inverse(table.y - problem.noise.offset * (problem.noise.fitted_variances(table.X) - 1))

    def errors(self, residuals: Tensor, noise: float) -> Errors:
        """From the leave-one-out `residuals` of the first distinct inputs, under a pilot with that `noise`.

        Under an additive family they are in sds of y, so that they compare with those under another. Counts and
        classes have no rivals, and keep their working residuals.
        """
        problem, table, data, count = self.problem, self.picked, self.judged, len(residuals)
        weights = table.weights[: data.count]

        def means(values: Tensor) -> Tensor:
            return (data.by_label(weights * values[: data.count]) / data.by_label(weights))[:count]

        dispersion = residuals.new_tensor(noise * (problem.scale**2 if self.known_noise else self.noise_unit))
        shift = dataclasses.replace(problem, dependence=self.dependence(noise)).shift(dispersion)
        level = problem.loc + shift + means(torch.zeros_like(table.y) + table.offsets)
        predictions = problem.link.inverse(level + problem.scale * (data.merged.y[:count] - residuals))
        if not problem.family.is_additive:
            return Errors(residuals, data.merged.weights[:count], predictions)
        y, own = means(self.observed), problem.own_link(predictions)
        outcome = problem.distribution(own.new_tensor(self.dispersion), 1.0, data.by_label(weights)[:count])
        precisions = outcome.derivatives(y, own)[1] / problem.own_link.slope(own).square()
        tempered = (precisions.median() / precisions + TEMPERING).reciprocal()
        # The rows that were measured are no fair sample of censored ones, so then the likelihood must decide alone.
        values = (y - predictions) / self.observed.std(correction=0).clamp_min(1e-300) * (problem.rows.sides is None)
        return Errors(
            values.nan_to_num(math.inf).clamp(-HEAVIEST, HEAVIEST), tempered.nan_to_num(0.0) + 1e-300, predictions
        )

    def _weighed(self, table: RowTable, group: Group) -> Data:
        targets, weights = self.normal_rows(table)
        weights = weights / self.typical_weight
        if self.problem.is_additive:
            weights = (1 + self.tempering) / (weights.clamp_max(HEAVIEST).reciprocal() + self.tempering)
        values = Data(table.X, (targets - table.offsets - self.problem.loc) / self.problem.scale, weights, group)
        if self.sharing is not None:
            return SharedData(values, self.sharing.units(table.X, table.groups), self.sharing)
        if table.slopes is None:
            return values
        slope_weights = self.problem.slope_weights(self.typical_weight) / self.typical_weight
        return with_slopes(values, table.slopes / self.problem.scale, slope_weights)

    def likelihood(self, table: RowTable, dispersion: float) -> Likelihood:
        sides = None if self.problem.rows.sides is None else table.sides
        return self.problem.likelihood(table.y.new_tensor(dispersion), table.sizes, table.weights, sides)

    @cached_property
    def dispersion(self) -> float:
        """The anchor's. Before there is one, it is that around a constant, for a row of typical weight."""
        if self.anchor is not None:
            return self.anchor.dispersion
        if self.problem.family.is_discrete:
            return 1.0
        weights = self.picked.weights * self.problem.noise.fitted_variances(self.picked.X)
        return self.problem.dispersion_unit * float(weights.median())

    def latent(self, table: RowTable) -> Tensor:
        """The anchor at some rows, on the link's scale."""
        problem, anchor, level = self.problem, self.anchor, self.problem.loc + table.offsets
        if anchor is not None:
            values = evaluation.evaluate(anchor.basis, anchor.coefficients, table.X)
            return level + problem.scale * (values + self.at_rows(anchor.effects, table))
        start = self.likelihood(table, self.dispersion).start(table.y)
        return torch.zeros_like(table.y) + level if start is None else start

    def at_rows(self, effects: Tensor | None, table: RowTable) -> Tensor | float:
        """From the errors of the units, those of some rows."""
        if effects is None or self.sharing is None:
            return 0.0
        return effects[self.sharing.units(table.X, table.groups)]

    def normal_rows(self, table: RowTable) -> tuple[Tensor, Tensor]:
        """Targets with normal noise, and their weights. The pilot's noise stands for any dispersion that is a scale."""
        if self.problem.is_conjugate:
            return table.y, table.weights
        targets, precisions = self.likelihood(table, self.dispersion).working_rows(table.y, self.latent(table))
        return targets, precisions if self.known_noise else precisions * self.dispersion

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
        return self.likelihood(table, 1.0).design_effect(table.y, self.latent(table), self.sample.labels)

    @cached_property
    def noise_range(self) -> tuple[float, float]:
        """For a row of weight 1. Known noise is only a floor, since a coarse basis leaves more, and so may counts."""
        floor = max(self.least_dispersion / self.noise_unit if self.known_noise else 0.0, LEARNT_FLOOR)
        is_open = self.likelihood(self.picked, 1.0).family.shows_its_scale()
        return floor, HEAVIEST * max(floor, 1.0) if is_open else floor

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the log marginal likelihood of `judged` into that of the user's y, to compare families by."""
        problem, table = self.problem, self.picked
        if problem.is_conjugate:
            counts = 1 if table.slopes is None else 1 + (~table.slopes.isnan()).sum(1)
            terms = counts * problem.family.log_jacobian(self.observed)
        else:
            latent, (targets, weights) = self.latent(table), self.normal_rows(table)
            variances = (1.0 if self.known_noise else self.dispersion) / weights
            working = torch.distributions.Normal(latent, variances.sqrt(), False).log_prob(targets)
            terms = self.likelihood(table, self.dispersion).log_density(table.y, latent) - working
        return float(terms[: self.judged.count].sum()) - self.judged.stacked.count * math.log(problem.scale)
