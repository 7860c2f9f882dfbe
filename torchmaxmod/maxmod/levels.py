"""A category of many levels, each of which shifts the function.

The search never sees it. A coarse fit estimates the shifts first, and each row has that of its level taken off, as the
level's other rows show it. The search then grows its basis on what is left, and the shifts join that basis at the end.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchmaxmod import _limits
from torchmaxmod import _settings as settings
from torchmaxmod._ranks import from_first_rank
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import LevelBlock
from torchmaxmod.basis.layout import Layout
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.hyperparameters.noise import LEARNT_FLOOR
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.maxmod.candidate import Candidate, solve, with_noise_floor
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.linearisation import anchor_at
from torchmaxmod.maxmod.search_data import Anchor, RowTable, SearchData
from torchmaxmod.maxmod.survey import first_pilot, tried_inputs
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.levels import LevelSpace
from torchmaxmod.problem.column_type import Column
from torchmaxmod.problem.large_categories import check_levels


@dataclass(frozen=True)
class Shifted:
    """A fit whose basis has a block of levels, with the `context` whose rows it was solved on.

    `weights` holds the total weight of each level's rows on all ranks, so that one rank can work without the others.
    """

    context: Context
    fit: Candidate
    weights: Tensor

    @property
    def block(self) -> LevelBlock:
        assert self.fit.basis.levels is not None
        return self.fit.basis.levels

    def _leverages(self, data: Data) -> Tensor:
        """The share of its level's shift that each row accounts for."""
        return data.weights / (self.fit.pilot.noise / self.block.sd**2 + self.weights[self.block.places(data.X)])

    def for_search(self) -> Context:
        """Without the category: rows have their shifts as offsets, and count for less where those are uncertain."""
        rows, block = self.context.rows, self.block

        def with_offsets(table: RowTable, data: Data) -> RowTable:
            shifts = block.sd * self.fit.coefficients[-block.size :][block.places(data.X)]
            leverages = self._leverages(data)
            # The leave-one-out identity gives the shift from a level's other rows, so no row explains its own noise.
            left_out = shifts - self.fit.residuals(data) * leverages / (1 - leverages)
            return table._replace(offsets=rows.problem.scale * left_out, weights=table.weights * (1 - leverages))

        # The sample and all screened rows each come twice: as a table in the user's units, and standardised.
        picked = with_offsets(rows.picked, rows.data)
        screened = picked if rows.is_whole else with_offsets(rows.screened, rows.everything)
        if (anchor := rows.anchor) is not None:
            rest = anchor.basis.without_levels
            anchor = anchor._replace(basis=rest, coefficients=anchor.coefficients[: rest.size])
        return _without(SearchData(rows.problem, picked, screened, rows.known_noise, anchor), self.context, block.dim)

    def interaction(self) -> tuple[float, int] | None:
        """If slopes clearly differ between the levels: the most variance that this is worth, and along which input.

        If they did not differ, a row's residual would say nothing of the slope that the level's other rows show.
        """
        data, inputs = self.context.data, self.context.inputs
        places, weights = self.block.places(data.X), data.weights[:, None]

        def by_level(values: Tensor) -> Tensor:
            return values.new_zeros(self.block.size, values.shape[1]).index_add_(0, places, values)

        ranks = torch.stack([column.ranks[column.inverse] for column in inputs], 1)
        ranks = ranks - (by_level(weights * ranks) / by_level(weights))[places]
        pulls, spreads = weights * ranks * self.fit.residuals(data)[:, None], by_level(weights * ranks.square())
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


def first_shifts(contexts: list[Context]) -> list[Shifted]:
    """A coarse fit for each candidate family; none if every category gets a grid. Every rank must call this."""
    context = contexts[0]
    problem, options, dim = context.problem, context.options, check_levels(context.problem)
    if dim is None or dim in context.start.axes:
        return []
    count = len(problem.columns.types[dim].levels)
    if count <= _limits.GRID_LEVELS and (options.optimising or options.grids_only or options.structure == "tensor"):
        return []
    if options.optimising:
        raise UnsupportedError(f"MaxModGP takes categories of up to {_limits.GRID_LEVELS:,} levels. Use ConstrainedGP.")
    first = _coarse_fit(context, dim)
    # A grid lets the levels have slopes of their own, if the usual budget has room for two knots each.
    may_interact = options.structure != "additive" and 2 * count <= (options.max_knots or settings.BUDGET)
    if may_interact and from_first_rank(first.interaction, problem.group):
        return []
    return [first, *(_coarse_fit(other, dim) for other in contexts[1:])]


def _coarse_fit(context: Context, dim: int) -> Shifted:
    """A sum of curves, and the shifts."""
    dims = tried_inputs(_without(context.rows, context, dim))
    knots = settings.FEW_KNOTS
    axes = {other: Axis(context.inputs[other].spread(knots, False)) for other in dims}
    block = LevelBlock({dim: Axis(context.inputs[dim].spread(knots, False))}, (), math.sqrt(settings.MATERIAL_TO_NOISE))
    found = with_shifts(context.for_pilot, Layout(zip(dims), axes, [block]), first_pilot(context, dims))
    return dataclasses.replace(found, context=context.around(found.context.rows.anchor))


def _without(rows: SearchData, context: Context, dim: int) -> Context:
    """A context for `rows` in which the category has only its first level, and so is never used."""
    columns = rows.problem.columns
    types = [Column("category", own.levels[:1]) if place == dim else own for place, own in enumerate(columns.types)]
    problem = dataclasses.replace(rows.problem, columns=dataclasses.replace(columns, types=tuple(types)))
    place = problem.domain.new_tensor([dim], dtype=torch.long)
    picked, screened = (
        table._replace(X=table.X.index_fill(1, place, types[dim].codes[0])) for table in (rows.picked, rows.screened)
    )
    rows = SearchData(problem, picked, screened, rows.known_noise, rows.anchor)
    return Context(rows, context.options, context.start.without_levels)


def with_shifts(context: Context, layout: Layout, pilot: Pilot, old: Candidate | None = None) -> Shifted:
    """Train `layout`, which has a block of levels, on all rows. An `old` fit bounds the noise. Every rank must call."""
    # Normal noise needs one pass. Under another family, each pass linearises the likelihood at the fit of the last.
    for passes in reversed(range(settings.MOST_REPAIRS)):
        context.rows.everything.add_up(layout)
        step = functools.partial(_trained, context, layout, pilot, old, passes > 0)
        fit, anchor = from_first_rank(step, context.problem.group)
        if anchor is None:
            break
        context, layout, pilot = context.around(anchor), fit.basis, fit.pilot
    return Shifted(context, fit, context.rows.everything.level_sums(layout).weights)


def _trained(
    context: Context, layout: Layout, pilot: Pilot, old: Candidate | None, may_go_on: bool
) -> tuple[Candidate, Anchor | None]:
    """Train the kernel and the variance of the shifts in turn. Also say where to linearise next, if anywhere."""
    rows, data, best = context.rows, context.rows.everything, -math.inf
    pilot = dataclasses.replace(pilot, noise_range=rows.noise_range)
    pilot = pilot if old is None else with_noise_floor(context, pilot, old)
    for _ in range(settings.ITERATIONS):
        trained = context.train(pilot, layout, settings.QUICK_ITERATIONS, data)
        pilot, gaussian = trained.pilot, trained.gaussian
        assert isinstance(gaussian, LevelSpace)
        if not layout.axes:  # Training then has no kernel to work on, and leaves the noise too.
            pilot = pilot.with_noise(pilot.noise * gaussian.noise_ratio())
        # MacKay's rule: the mean square of the shifts, over the number that the rows have settled.
        variance = gaussian.block.sd**2 * float(gaussian.level_square / gaussian.spent.clamp_min(settings.PRECISION))
        layout = layout.with_levels(LevelBlock(gaussian.block.axes, (), math.sqrt(max(variance, LEARNT_FLOOR))))
        if trained.value < best + 1 / 2 or context.options.late:  # A round that gains under half a nat is the last.
            break
        best = trained.value
    fit = solve(context, layout, pilot, None, pilot.gaussian(layout, data))
    if context.problem.is_conjugate or not may_go_on or context.options.late:
        return fit, None
    linearised_at = (rows.latent(rows.picked) - rows.problem.loc) / rows.problem.scale
    change = evaluation.evaluate(fit.basis, fit.coefficients, rows.picked.X) - linearised_at
    is_settled = float(rows.data.weights @ change.square()) < settings.CLEAN * rows.data.count * fit.pilot.noise
    return fit, None if is_settled else anchor_at(context, fit)
