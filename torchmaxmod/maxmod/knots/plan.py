"""The knots for some blocks, as a function of a trained kernel: as many as it asks for, within the budget."""

import dataclasses
import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Block, Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import MOST_BINDING, Fit, Spec
from torchmaxmod.maxmod.knots.refinements import Refinements
from torchmaxmod.maxmod.knots.schedule import Schedule, Scheduler, Target
from torchmaxmod.maxmod.train import train

GROWTH = 1.5  # A fit that is not bound by its shape is still quick to solve on this many times its knots.


class Plan(NamedTuple):
    """A spec with planned knots, and the hyperparameters that they were planned for."""

    spec: Spec
    pilot: Pilot


def target_for(context: Context, fit: Fit) -> Target:
    """How well to resolve the function, given what the posterior of all rows would leave unknown at a typical point."""
    noise = fit.pilot.noise
    # Over the rows, the upper quartile is usually near the mean. But one stray value can raise the mean a hundredfold.
    typical = fit.gaussian.typical_variance(lambda variances: variances.quantile(3 / 4))
    least, most = (share * noise for share in context.policy.unknown)
    unknown = min(max(typical * fit.rows.data.count / context.problem.count, least), most)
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
        self._refinements: dict[tuple[int, bool], Refinements] = {}

    def plan(self, blocks: Iterable[Iterable[int]], left_out: float = 0.0, budget: int | None = None) -> Plan | None:
        """For blocks that leave interactions of that variance out; `None` if the budget cannot hold their start."""
        context, target = self.context, dataclasses.replace(self.target, budget=budget or self.target.budget)
        joined = join_groups([*blocks, *context.start.blocks], 1)
        refinements = {dim: self._refined(dim, joined) for dim in {dim for block in joined for dim in block}}
        rewards = context.options.rewards(self._sketch.rows.problem)
        scheduler = Scheduler(self.pilot.kernel, joined, context.start, refinements, target, rewards)
        schedule = scheduler.run(context.required_dims)
        if schedule.layout.size > target.budget:
            return None
        spec = Spec(
            context, self._sketch.rows, schedule.layout, schedule.unresolved, schedule.over_budget and budget is None
        )
        # What the basis cannot resolve counts as noise, or the fit would bend to it.
        return Plan(spec, self.pilot.with_noise(self.pilot.noise + schedule.unresolved + left_out))

    def solvable(self, plan: Plan) -> Plan:
        """`plan`, on fewer knots if it is the shape that limits the fit. More would only slow its QP, steeply.

        Only a solve shows how many inequalities bind. So the plans are solved from a small one upwards, and each is
        allowed only if the last one was not bound by its shape.
        """
        if not _may_be_shape_bound(plan):
            return plan
        if (smaller := self.plan(plan.spec.layout.blocks, budget=round(plan.spec.layout.size / GROWTH))) is None:
            return plan
        noise = plan.pilot.noise + smaller.spec.unresolved - plan.spec.unresolved
        smaller = Plan(smaller.spec, plan.pilot.with_noise(noise))
        largest = self.solvable(smaller)
        return plan if largest is smaller and not _on_first_rows(smaller).is_shape_bound else largest

    def _refined(self, dim: int, blocks: list[Block]) -> Refinements:
        """The refinements of one input within `blocks`. Plans share them, since each level is costly."""
        context, kernel, column = self.context, self.pilot.kernel, self.context.inputs[dim]
        first = context.first_axis(dim, kernel, context.is_curve(dim, blocks))
        sketched = self._sketch.layout.axes.get(dim, first)
        if not sketched.smooth and column.can_be_smooth and context.may_straighten(dim):
            first = Axis(first.knots)  # A move has found that a spline does not suit this input.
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
        curves = [block[0] for block in sketch.layout.blocks if len(block) == 1 == len(sketch.layout.homes[block[0]])]
        dims = [dim for dim in curves if not sketch.context.is_smooth(dim, sketch.pilot.kernel)]
        dims = [dim for dim in dims if self._source.layout.axes.get(dim) is sketch.layout.axes[dim]]
        return {dim: sketch.layout.grids(sketch.coefficients)[sketch.layout.block_of(dim)] for dim in dims}


def _on_first_rows(plan: Plan) -> Fit:
    return Fit.of(dataclasses.replace(plan.spec, rows=plan.spec.rows.first(settings.JUDGED_ROWS)), plan.pilot)


def _may_be_shape_bound(plan: Plan) -> bool:
    """Whether the mean without the shape breaks as many inequalities as may bind. This needs no QP."""
    spec = plan.spec
    if not spec.context.constraints or spec.layout.size <= GROWTH * MOST_BINDING:
        return False
    fit = _on_first_rows(plan)
    system = spec.rows.problem.system(fit.basis, spec.context.constraints, divided=True)
    return len(system.violated(fit.trained.gaussian.mean[None], MOST_BINDING)) >= MOST_BINDING


def replanned(fit: Fit) -> Plan | None:
    """`fit` on other knots, if its kernel expects those to resolve clearly more.

    They are finer ones. But if the budget leaves no room for those, the knots are shared out among the inputs afresh.
    """
    context, layout, grids = fit.context, fit.layout, fit.layout.grids_only
    source = _retrained_without_floor(fit)
    kernel, target = source.pilot.kernel, target_for(context, source)
    target = dataclasses.replace(target, budget=target.budget - layout.size + grids.size)

    def scheduled(start: Layout) -> Schedule:
        refinements = {
            dim: Refinements.beyond(kernel, dim, context.inputs[dim], first, seen=layout.axes[dim])
            for dim, first in start.axes.items()
        }
        return Scheduler(kernel, layout.blocks, start, refinements, target).run()

    schedule = scheduled(grids)
    unresolved_now = schedule.unresolved_at_start
    if schedule.over_budget and not fit.spec.over_budget:
        firsts = {dim: Axis(context.first_axis(dim, kernel).knots, axis.smooth) for dim, axis in grids.axes.items()}
        if (afresh := scheduled(grids.with_axes(firsts))).unresolved < schedule.unresolved / 2:
            schedule = afresh
    if unresolved_now - schedule.unresolved < target.tolerance:
        return None
    if fit.binding * schedule.layout.size / grids.size > GROWTH * MOST_BINDING:
        return None
    layout = schedule.layout.with_gridless(layout.gridless)
    return Plan(
        fit.changed(layout=layout, unresolved=schedule.unresolved, over_budget=schedule.over_budget), source.pilot
    )


def _retrained_without_floor(fit: Fit) -> Fit:
    """A noise that rests on what the knots leave unresolved is their own doing, and must not set what they aim for."""
    if fit.spec.over_budget or not math.isclose(fit.trained.pilot.noise, fit.spec.unresolved):
        return fit
    spec = dataclasses.replace(fit.spec, context=fit.context.unshaped, unresolved=0.0)
    return train(spec, [fit.pilot], settings.WARM_ITERATIONS)
