"""A category of many levels, each of which shifts the function.

The search never sees it. A coarse fit estimates the shifts first, and each row has that of its level taken off, as the
level's other rows show it. The search then grows its basis on what is left, and the shifts join that basis at the end.
"""

import dataclasses
from collections.abc import Sequence

import scipy.special
import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.gp.data import Data
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import Policy
from torchmaxmod.maxmod.row_table import RowTable
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import settled, train
from torchmaxmod.maxmod.working_rows import WorkingRows
from torchmaxmod.problem.column_type import Column
from torchmaxmod.problem.large_categories import check_levels

FIRST_SD = 0.55  # Training starts with shifts of this sd.


class Shifted:
    """A `fit` to all rows whose basis has a block of levels. Every rank must make one."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._weights = fit, fit.rows.data.level_sums(fit.layout).weights

    @property
    def block(self) -> LevelBlock:
        assert self.fit.basis.levels is not None
        return self.fit.basis.levels

    def _leverages(self, data: Data) -> Tensor:
        """The share of its level's shift that each row accounts for."""
        return data.weights / (self.fit.pilot.noise / self.block.sd**2 + self._weights[self.block.places(data.X)])

    def joined_to(self, found: Fit) -> "Shifted":
        """What the search has `found` without the category, with the shifts in place of the offsets."""
        rows = dataclasses.replace(self.fit.rows.under(found.rows.problem.noise), tempering=found.rows.tempering)
        spec = found.changed(rows=rows, layout=found.layout.with_levels(self.block))
        return Shifted(settled(train(spec, [found.pilot], settings.WARM_ITERATIONS)))

    def _residuals(self, data: Data) -> Tensor:
        return data.y - evaluation.evaluate(*self.fit.function, data.X)

    def rows_without_category(self) -> WorkingRows:
        """Rows have their shifts as offsets, and count for less where those are uncertain."""
        rows, block = self.fit.rows, self.block

        def with_offsets(table: RowTable, data: Data) -> RowTable:
            shifts = block.sd * self.fit.coefficients[-block.size :][block.places(data.X)]
            leverages = self._leverages(data)
            # The leave-one-out identity gives the shift from a level's other rows, so no row explains its own noise.
            left_out = shifts - self._residuals(data) * leverages / (1 - leverages)
            return table._replace(offsets=rows.problem.scale * left_out, weights=table.weights * (1 - leverages))

        # The sample and all screened rows each come twice: as a table in the user's units, and standardised.
        picked = with_offsets(rows.picked, rows.sample)
        screened = picked if rows.is_whole else with_offsets(rows.screened, rows.data)
        if (anchor := rows.anchor) is not None:
            rest = anchor.basis.without_levels
            anchor = anchor._replace(basis=rest, coefficients=anchor.coefficients[: rest.size])
        return _without(WorkingRows(rows.problem, picked, screened, rows.known_noise, anchor), block.dim)

    def interaction(self) -> tuple[float, int] | None:
        """If slopes clearly differ between the levels: the most variance that this is worth, and along which input.

        If they did not differ, a row's residual would say nothing of the slope that the level's other rows show.
        """
        data, inputs = self.fit.rows.sample, self.fit.context.inputs
        places, weights = self.block.places(data.X), data.weights[:, None]

        def by_level(values: Tensor) -> Tensor:
            return values.new_zeros(self.block.size, values.shape[1]).index_add_(0, places, values)

        ranks = torch.stack([column.ranks[column.inverse] for column in inputs], 1)
        ranks = ranks - (by_level(weights * ranks) / by_level(weights))[places]
        pulls, spreads = weights * ranks * self._residuals(data)[:, None], by_level(weights * ranks.square())
        scatter = by_level(pulls.square() / (1 - self._leverages(data))[:, None])
        agreement = by_level(pulls).square() - scatter
        pairs = spreads.square() - by_level((weights * ranks.square()).square())
        variances = agreement.sum(0) / pairs.sum(0).clamp_min(settings.PRECISION) * spreads.sum(0) / data.total_weight
        # By chance alone, a level's agreement over its scatter is about a χ² of one degree of freedom, less its mean.
        varies = spreads > settings.PRECISION
        scores = (agreement / scatter).where(varies, 0.0).sum(0) / (2 * varies.sum(0)).sqrt()
        is_clear = scores > -scipy.special.ndtri(settings.ALARM)
        variance, dim = variances.where(is_clear, 0.0).max(0)
        # Errors that are larger at one end of an input also agree a little, so a small variance does not count.
        least = max(settings.CLEAN, settings.MATERIAL_TO_NOISE * self.fit.pilot.noise)
        return (float(variance), int(dim)) if variance > least else None


def first_shifts(candidates: Sequence[WorkingRows], options: Options, policy: Policy, start: HatBasis) -> list[Shifted]:
    """A coarse fit for each candidate family; none if every category gets a grid. Every rank must call this."""
    problem, dim = candidates[0].problem, check_levels(candidates[0].problem)
    if dim is None or dim in start.axes:
        return []
    count = len(problem.columns.types[dim].levels)
    if count <= (size_limits.GRID_LEVELS if options.structure == "tensor" else policy.most_grid_levels):
        return []
    without = _without(candidates[0], dim)
    survey = Survey(Context.of(without.problem, without.picked.X, options, policy, start), [without])
    context, codes = survey.context.for_sketch, problem.domain.new_tensor(problem.columns.categories[dim])
    axes = {other: Axis(context.inputs[other].spread(settings.FEW_KNOTS, False)) for other in survey.dims}
    layout = Layout(zip(axes), axes, [LevelBlock({dim: Axis(codes)}, (), FIRST_SD)])

    def coarse_fit(rows: WorkingRows) -> Shifted:
        return Shifted(
            settled(train(Spec(context, rows.everything(), layout), [survey.untrained], settings.WARM_ITERATIONS))
        )

    first = coarse_fit(candidates[0])
    # A grid lets the levels have slopes of their own, if the usual budget has room for two knots each.
    may_interact = options.structure != "additive" and 2 * count <= (
        options.max_knots or options.usual_knots or settings.BUDGET
    )
    if may_interact and from_first_rank(first.interaction, problem.group):
        return []
    return [first, *map(coarse_fit, candidates[1:])]


def _without(rows: WorkingRows, dim: int) -> WorkingRows:
    """`rows` in which the category has only its first level, and so is never used."""
    columns = rows.problem.columns
    types = [Column("category", own.levels[:1]) if place == dim else own for place, own in enumerate(columns.types)]
    problem = dataclasses.replace(rows.problem, columns=dataclasses.replace(columns, types=tuple(types)))
    place = problem.domain.new_tensor([dim], dtype=torch.long)
    picked, screened = (
        table._replace(X=table.X.index_fill(1, place, types[dim].codes[0])) for table in (rows.picked, rows.screened)
    )
    return WorkingRows(problem, picked, screened, rows.known_noise, rows.anchor)
