"""The knots for some blocks, as a function of a trained kernel: as many as it asks for, within the budget."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchmaxmod.basis.layout import Block, join_groups
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.refinements import Refinements
from torchmaxmod.maxmod.knots.schedule import Scheduler, Target


class Plan(NamedTuple):
    """A spec with planned knots, and the hyperparameters that they were planned for."""

    spec: Spec
    pilot: Pilot


def target_for(context: Context, fit: Fit) -> Target:
    """How well to resolve the function, given what the posterior of all rows would leave unknown at a typical point."""
    noise = fit.pilot.noise
    # Over the rows, the upper quartile is usually near the mean. But one stray value can raise the mean a hundredfold.
    typical = fit.gaussian.typical_variance(lambda variances: variances.quantile(3 / 4))
    unknown = min(typical * fit.rows.data.count / context.problem.count, noise * context.policy.most_unknown)
    return Target(unknown, noise, context.budget(noise))


class Planner:
    """Plans knots from the start of `context` on.

    Args:
        context: The search's.
        sketch: A sum of curves on fine knots.
        source: The fit whose kernel asks for the knots: the sketch itself, or a joint pilot.

    Attributes:
        pilot: That of `source`.
        target: What plans aim for.
    """

    def __init__(self, context: Context, sketch: Fit, source: Fit) -> None:
        self.context, self._sketch, self._source = context, sketch, source
        self.pilot, self.target = source.pilot, target_for(context, source)
        self._rows = sketch.rows.under(source.rows.problem.noise)
        self._refinements: dict[tuple[int, bool], Refinements] = {}

    def plan(self, blocks: Iterable[Iterable[int]], left_out: float = 0.0) -> Plan | None:
        """For blocks that leave interactions of that variance out; `None` if the budget cannot hold their start."""
        context = self.context
        joined = join_groups([*blocks, *context.start.blocks], 1)
        refinements = {dim: self._refined(dim, joined) for dim in {dim for block in joined for dim in block}}
        rewards = context.options.rewards(self._rows.problem)
        scheduler = Scheduler(self.pilot.kernel, joined, context.start, refinements, self.target, rewards)
        schedule = scheduler.run(context.required_dims)
        if schedule.layout.size > self.target.budget:
            return None
        spec = Spec(context, self._rows, schedule.layout, schedule.after, schedule.over_budget)
        # What the basis cannot resolve counts as noise, or the fit would bend to it.
        return Plan(spec, self.pilot.with_noise(self.pilot.noise + schedule.after + left_out))

    def _refined(self, dim: int, blocks: list[Block]) -> Refinements:
        """The refinements of one input within `blocks`. Plans share them, since each level is costly."""
        context, kernel, column = self.context, self.pilot.kernel, self.context.inputs[dim]
        first = context.first_axis(dim, kernel, context.is_curve(dim, blocks))
        if (key := (dim, first.smooth)) not in self._refinements:
            # With a few lone rows, what a coarse spline misses at them would pass for noise, so their effect counts.
            is_sparse = len(column.values) <= settings.FEW_KNOTS and not column.discrete
            effect = self._effects.get(dim) if is_sparse or not first.smooth else None
            seen = self._source.layout.axes.get(dim, first)
            self._refinements[key] = Refinements.beyond(kernel, dim, column, first, seen, effect)
        return self._refinements[key]

    @cached_property
    def _effects(self) -> dict[int, Tensor]:
        """The sketch's curve for each input that is too uneven or rough for a spline, to place its hats by."""
        sketch = self._sketch
        dims = [dim for dim in sketch.layout.axes if not sketch.context.is_smooth(dim, sketch.pilot.kernel)]
        dims = [dim for dim in dims if self._source.layout.axes.get(dim) is sketch.layout.axes[dim]]
        return {dim: sketch.layout.grids(sketch.coefficients)[sketch.layout.block_of(dim)] for dim in dims}


def refined(fit: Fit) -> Plan | None:
    """`fit` on finer knots, if its kernel finds much unresolved."""
    context, layout, kernel, grids = fit.context, fit.layout, fit.pilot.kernel, fit.layout.grids_only
    # Noise that rests on its floor is the knots' own doing, and must not set how well they are to resolve.
    is_floored = fit.pilot.noise <= fit.spec.unresolved * (1 + settings.PRECISION)
    unfloored = dataclasses.replace(fit.spec, unresolved=0.0)
    source = (
        Fit(
            unfloored,
            unfloored.bounded(fit.pilot)
            .on(layout, fit.rows.data)
            .climbed(settings.WARM_ITERATIONS, context.options.deadline),
        )
        if is_floored and not fit.spec.over_budget
        else fit
    )
    kernel = source.pilot.kernel
    target = target_for(context, source)
    target = dataclasses.replace(target, budget=target.budget - layout.size + grids.size)
    columns = context.inputs
    refinements = {dim: Refinements.beyond(kernel, dim, columns[dim], axis, axis) for dim, axis in layout.axes.items()}
    schedule = Scheduler(kernel, layout.blocks, grids, refinements, target).run()
    if schedule.before - schedule.after < target.tolerance:
        return None
    finer = schedule.layout.with_gridless(layout.gridless)
    spec = fit.changed(layout=finer, unresolved=schedule.after, over_budget=schedule.over_budget)
    return Plan(spec, source.pilot)
