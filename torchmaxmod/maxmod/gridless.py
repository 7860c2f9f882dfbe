"""Blocks without a grid as rivals of the grids that the search has grown.

A grid doubles with each input, so where many inputs interact it is too coarse, or leaves interactions out. Two kinds of
block can take those over: kernel features on the free inputs, and ridges, which may hold monotone inputs too. Each is
trained on the first `FEW_ROWS` rows, and if it does well there, is solved on all of them and goes before the judge.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torchmaxmod import _settings as settings
from torchmaxmod._threads import one_blas_thread
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Block, Layout, join_groups
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.hyperparameters.noise import LEARNT_FLOOR
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.candidate import Candidate, solve
from torchmaxmod.maxmod.centres import kernel_block
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.inputs import Input
from torchmaxmod.maxmod.judge import beats
from torchmaxmod.maxmod.plan import target_for
from torchmaxmod.maxmod.pursuit import Ridges
from torchmaxmod.maxmod.ridge_design import Design
from torchmaxmod.maxmod.survey import Survey

FEWEST_INPUTS = 3  # On fewer, a grid is as fine as it needs to be.


@dataclass(frozen=True)
class Interacting:
    """The survey's pilot with every interaction, the axes of its inputs, and its `gain` over the sum."""

    pilot: Pilot
    axes: dict[int, Axis]
    gain: float

    @classmethod
    def of(cls, survey: Survey) -> "Interacting | None":
        """`None` if the options rule gridless blocks out."""
        context, options, joint = survey.context, survey.context.options, survey.joint
        if not options.allows_gridless or context.exploring or joint is None:
            return None
        return cls(
            joint.pilot, survey.axes if len(survey.axes) <= settings.JOINT_INPUTS else joint.layout.axes, survey.gain
        )


class _Rival(NamedTuple):
    """A layout with gridless blocks, trained on the first rows; and by how much its features flatter its likelihood."""

    layout: Layout
    pilot: Pilot
    log_likelihood: float
    flattery: float = 0.0


def with_gridless(context: Context, fit: Candidate, interacting: Interacting) -> Candidate | None:
    """A fit with gridless blocks that beats `fit`, if there is one."""
    # On clean rows, an input that the search left out as too weak may be all that is left to find.
    is_clean = fit.pilot.noise < settings.RINGING
    dims = [dim for dim in interacting.axes if dim in fit.basis.axes or is_clean]
    if len(dims) < FEWEST_INPUTS or context.options.late or not fit.basis.axes:
        return None
    if is_clean and fit.contestant(context.data).losses.mean() < LEARNT_FLOOR / 2:
        return None  # Its errors are below the floor of the noise, where no rival could show itself better.
    contest, best = _Contest(context, fit, interacting, dims), fit
    if interacting.gain > 0 or max(map(len, fit.basis.blocks)) > 1:
        best = contest.judged(contest.kernel(), fit)
    best = contest.judged(contest.ridges(), best)
    return None if best is fit else best


class _Contest:
    """Makes the rivals of `fit`, on the inputs `dims`.

    Attributes:
        goal: The log marginal likelihood on the first rows that a rival must pass.
    """

    def __init__(self, context: Context, fit: Candidate, interacting: Interacting, dims: Sequence[int]) -> None:
        self.context, self.fit, self.interacting = context, fit, interacting
        self.few = context.data.first(settings.FEW_ROWS)
        self.signs = {dim: sign for dim in dims if (sign := direction(context.problem.constraints, dim)) is not None}
        self.goal = self._on_few_rows(fit)

    def _on_few_rows(self, fit: Candidate) -> float:
        """The merit of a fit as the first rows alone would show it."""
        gaussian, share = fit.posterior[0], self.few.count / self.context.data.count
        if share == 1:
            return fit.merit
        cost = float(gaussian.log_marginal_likelihood()) - fit.merit
        return float(fit.pilot.gaussian(fit.basis, self.few).log_marginal_likelihood()) - share * cost

    def judged(self, rival: _Rival | None, best: Candidate) -> Candidate:
        """The rival's fit to all rows if it beats the `best` so far, and else that."""
        context = self.context
        share = self.few.count / context.data.count
        if rival is None or rival.log_likelihood - share * rival.flattery <= self.goal or context.options.late:
            return best
        if rival.layout.size > context.options.budget(context.problem, rival.pilot.noise):
            return best
        new = solve(context, rival.layout, rival.pilot, None)
        new = dataclasses.replace(new, log_likelihood=new.log_likelihood - rival.flattery)
        contestants = [each.contestant(context.data) for each in (new, best)]
        if not new.is_solved or (best.is_solved and not beats(*contestants)):
            return best
        self.goal = self._on_few_rows(new)
        return dataclasses.replace(new, criterion=_criterion(context, self.fit, new))

    def _finer_axis(self, dim: int) -> Axis:
        """The axis of an input's own grid. With the interactions out of the way, the rows show more of its effect."""
        context, column = self.context, self.context.inputs[dim]
        first = context.first_axis(dim, self.fit.pilot.kernel)
        axis = self.fit.basis.axes.get(dim, first)
        if len(axis) > settings.FEW_KNOTS:
            return axis
        first = Axis(first.knots, axis.smooth)
        return column.grown(first, column.spread(settings.FEW_KNOTS + 1, axis.smooth), context.may_straighten(dim))

    def _grids(self, kept: Sequence[Block], dims: Sequence[int]) -> Layout:
        """Those blocks, and those that the search started from; and a grid for each other input, and each of `dims`."""
        basis = self.fit.basis
        blocks = join_groups([*kept, *self.context.start.blocks, *zip([*basis.axes, *dims])], 1)
        alone = {dim: self._finer_axis(dim) for (dim, *others) in blocks if not others}
        return Layout(blocks, basis.axes | alone)

    def _start(self, noise: float) -> Pilot:
        return dataclasses.replace(self.fit.pilot, noise_range=self.context.rows.noise_range).with_noise(noise)

    def ridges(self) -> _Rival | None:
        """Ridges on the ordered inputs that are free or monotone."""
        context, columns = self.context, self.context.inputs
        dims = {dim: sign for dim, sign in self.signs.items() if columns[dim].levels is None}
        if len(dims) < FEWEST_INPUTS:
            return None
        axes = {dim: _index_axis(columns[dim]) for dim in sorted({*self.fit.basis.axes, *dims})}
        discrete, deadline = [dim for dim in axes if columns[dim].discrete], context.options.deadline
        with one_blas_thread():
            additive = Ridges.without_any(Design.of(self.few, axes, dims, discrete))
            found = self._grown(additive.fitted(settings.WARM_ITERATIONS, deadline))
            # Clean rows repay finer knots with about a nat each.
            hope = self.few.stacked.count * (1 if found.noise < settings.CLEAN else 1 / 4)
            if not found.count or found.log_likelihood + hope < self.goal:
                return None
            if self.few is not context.data:
                found = found.on(context.data.first(settings.JUDGED_ROWS)).fitted(settings.PATIENCE, deadline)
            if found.noise < settings.CLEAN and not context.options.late:
                finer = found.finer(discrete).fitted(settings.WARM_ITERATIONS, deadline)
                if finer.log_likelihood > found.log_likelihood + settings.DECISIVE:
                    found = self._grown(finer)
            # The indices stay fixed later, so all rows settle them.
            if context.data.stacked.count > settings.JUDGED_ROWS:
                found = found.on(context.data).fitted(1, deadline)
        block, flattery = found.block(self.fit.basis.axes)
        layout = self._grids([own for own in self.fit.basis.blocks if not set(own) <= set(dims)], block.dims)
        layout = layout.with_gridless([block])
        trained = context.train(self._start(found.noise), layout, settings.ITERATIONS, self.few)
        return _Rival(layout, trained.pilot, trained.log_likelihood, flattery)

    def _grown(self, found: Ridges) -> Ridges:
        """With more ridges, for as long as each raises the marginal likelihood by more than it slows the search."""
        options = self.context.options
        while found.count < settings.MOST_RIDGES and found.noise > LEARNT_FLOOR and not options.late:
            grown = found.grown(options.deadline)
            if grown.log_likelihood < found.log_likelihood + settings.DECISIVE * grown.count:
                break
            found = grown
        return found

    def kernel(self) -> _Rival | None:
        """Kernel features on the free inputs, beside the grids that carry a constraint."""
        context, fit = self.context, self.fit
        dims = [dim for dim, sign in self.signs.items() if not sign and dim in fit.basis.axes]
        if len(dims) < FEWEST_INPUTS or context.options.late:
            return None
        grids = self._grids([block for block in fit.basis.blocks if not set(block) <= set(dims)], fit.basis.active_dims)
        axes = {dim: self.interacting.axes[dim] for dim in dims}
        trained = self._trained_with_copies(grids, axes)
        if trained.log_likelihood <= self.goal:
            return None
        kernel, count, target = trained.pilot.kernel, len(context.inputs), target_for(context, trained)
        if (room := target.budget - grids.size) < settings.FEW_KNOTS:
            return None
        block = kernel_block(
            axes,
            kernel.factors(trained.layout)[-1],
            context.data.merged.first(max(room, settings.FEW_ROWS)),
            target.tolerance,
            room,
            len(dims),  # Training has settled about one parameter for each input.
        )
        own = dataclasses.replace(kernel, raw=kernel.raw[:, :count], placement=fit.pilot.kernel.placement)
        own = dataclasses.replace(own, cycles=fit.pilot.kernel.cycles)
        pilot = dataclasses.replace(trained.pilot, kernel=own)
        return _Rival(grids.with_gridless([block]), pilot, trained.log_likelihood)

    def _trained_with_copies(self, grids: Layout, axes: dict[int, Axis]) -> Trained:
        """Train `grids` beside one block on copies of the inputs of `axes`, which get parameters of their own."""
        context, dims, few = self.context, list(axes), self.few
        own, joint, count = self.fit.pilot.kernel, self.interacting.pilot.kernel, len(context.inputs)
        copies = {count + place: axes[dim] for place, dim in enumerate(dims)}
        placement = Placement(torch.cat([own.placement.table, joint.placement.table[dims]]))
        cycles = [cycle._replace(dim=count + dims.index(cycle.dim)) for cycle in joint.cycles if cycle.dim in dims]
        kernel = Anova(torch.cat([own.raw, joint.raw[:, dims]], 1), placement, own.form, (*own.cycles, *cycles))
        noise = min(self.fit.pilot.noise, self.interacting.pilot.noise)
        start = dataclasses.replace(self._start(noise), kernel=kernel)
        layout = Layout([*grids.blocks, copies], grids.axes | copies)
        rows = few.with_columns([*range(count), *dims])
        return start.trained(layout, rows, settings.WARM_ITERATIONS, context.options.deadline, self.goal)


def _index_axis(column: Input) -> Axis:
    return Axis(column.spread(settings.INDEX_KNOTS, column.is_even), column.is_even)


def _criterion(context: Context, old: Candidate, new: Candidate) -> float:
    """The paper's criterion, at the rows: the new basis need not contain the old."""
    rows = context.data.first(settings.JUDGED_ROWS)
    change = float((new.residuals(rows) - old.residuals(rows)).square().mean())
    return change / max(new.basis.size - old.basis.size, 1)
