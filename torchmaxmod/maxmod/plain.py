"""The opening of a loop, which starts from the kernel of a plain GP: a product of RBFs.

A loop's rows can seldom show which inputs interact, and a model that rules an interaction out never looks for it. The
plain kernel assumes them all. If few inputs have a shape, it becomes a block of kernel features, which gets the shape
along fibres and the bounds by clipping. Without any constraint, that block is the plain GP. Otherwise the kernel goes
on one grid, or gives way to `twists`.
"""

import dataclasses
import math
from collections.abc import Sequence

from torchmaxmod.basis.gridless import KernelBlock
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.constraints.shapes import UNBOUNDED, any_bends, built_in, value_limits
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.pilot import EXPECTED_NOISE, Pilot
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import PARAMETERS, VARIANCE
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.plan import Plan, Planner
from torchmaxmod.maxmod.moves.gridless import FEWEST_INPUTS
from torchmaxmod.maxmod.openings import planned
from torchmaxmod.maxmod.scans.centres import kernel_block
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.tasks import fit_tasks
from torchmaxmod.maxmod.train import train
from torchmaxmod.maxmod.twists import may_twist, twisted
from torchmaxmod.shaping.split import MOST_INPUTS, WIDEST

PLAIN_BONUS = 3.0  # The plain kernel gets this many nats, since the default's many parameters gain as much by chance.
BETWEEN_ROWS = 192  # So many features hold the variance that few rows leave.
FIBRE_KNOTS = (10, 25, 48, 48, 48, 64)  # The most along one input, two, and so on. Each draw is mapped at each point.


def plain_or_planned(sketch: Fit, survey: Survey) -> Plan:
    """The plan for the plain kernel, unless the default one is clearly likelier, or the plain one lacks the knots."""
    context, problem = survey.context, sketch.rows.problem
    if context.options.task_dim is not None:
        return _for_tasks(sketch, survey)
    if not problem.is_conjugate or problem.count > settings.FEW_ROWS or context.options.structure == "additive":
        return planned(sketch, survey)
    shaped = _along_fibres(context, survey.dims)
    if shaped is None and may_twist(context, survey.dims):
        return twisted(sketch, survey) or planned(sketch, survey)
    if shaped is None and not _has_room_for_grid(context, survey.dims):
        return planned(sketch, survey)
    spec = Spec(context.unshaped, sketch.rows.first(settings.JOINT_ROWS), Layout([survey.dims], survey.fine_axes))
    plain = train(spec, [_untrained(sketch)], settings.ITERATIONS)
    gain = plain.trained.value + PLAIN_BONUS - sketch.on_first(settings.JOINT_ROWS).trained.value
    is_forced = context.options.structure == "tensor"
    if not (gain > 0 or is_forced):
        return planned(sketch, survey)
    if (joint := survey.joint(sketch.rows.family)) and joint.gain > max(gain, 0) + settings.DECISIVE:
        return planned(sketch, survey)  # As on a simulator without noise, where the rows do show how inputs interact.
    whole = Fit.of(dataclasses.replace(spec, rows=sketch.rows), plain.pilot)
    plan, lost = _on_few_knots(context, whole, shaped)
    affordable = max(gain, settings.DECISIVE) if shaped else gain  # A loop gains from fibres in more than likelihood.
    return plan if plan and (is_forced or lost < affordable) else planned(sketch, survey)


def _on_few_knots(context: Context, fit: Fit, shaped: Sequence[int] | None) -> tuple[Plan | None, float]:
    """`fit` as a block along the `shaped` inputs, or on one grid if that clearly loses less; and the nats lost."""
    block = None if shaped is None else _as_block(context, fit, shaped)
    lost = math.inf if block is None else _lost_on(block, fit) if shaped else 0.0
    if lost > settings.DECISIVE and _has_room_for_grid(context, fit.layout.active_dims):
        grid = _on_its_grids(context, fit)
        if grid is not None and (on_grid := _lost_on(grid, fit)) < lost - settings.DECISIVE:
            return grid, on_grid
    return block, lost


def _for_tasks(sketch: Fit, survey: Survey) -> Plan:
    """The likeliest of three: every interaction under the plain kernel or the default one, or a sum of curves."""
    context, dims, task = survey.context, survey.dims, survey.context.options.task_dim
    default = dataclasses.replace(survey.untrained, noise_range=sketch.rows.noise_range)
    shaped, plans = _along_fibres(context, dims), list[tuple[float, Plan | None]]()
    if shaped is not None or _has_room_for_grid(context, dims):
        for start, bonus in ((_untrained(sketch), PLAIN_BONUS), (default, 0.0)):
            fit, value = fit_tasks(sketch, survey, [dims], start)
            plan, lost = _on_few_knots(context, fit, shaped)
            plans.append((value + bonus - lost, plan))
    if context.may_overlap and len(dims) > 2 and task is not None:
        fit, value = fit_tasks(sketch, survey, [(dim, task) for dim in dims if dim != task], default)
        plans.append((value, _on_its_grids(context, fit)))
    for _, plan in sorted(plans, key=lambda entry: -entry[0]):
        if plan is not None:
            return plan
    raise UnsupportedError(
        f"With task_feature, this shape and structure need more than {context.budget(1.0):,} knots. Raise max_knots, "
        "or list the task's column in cat_dims."
    )


def _on_its_grids(context: Context, fit: Fit) -> Plan | None:
    """With the knots that the kernel asks for. Unlike a plan's own blocks, those of `fit` may lie within each other."""
    plan = Planner(context, fit, fit).plan(fit.layout.blocks)
    if plan is None or plan.spec.layout.active_dims != fit.layout.active_dims:  # The budget has left an input out.
        return None
    layout = Layout({*plan.spec.layout.blocks, *fit.layout.blocks}, plan.spec.layout.axes)
    return plan._replace(spec=dataclasses.replace(plan.spec, layout=layout))


def _untrained(sketch: Fit) -> Pilot:
    problem = sketch.rows.problem
    rising = [shape for shape in built_in(sketch.context.stated) if shape.is_monotonicity]
    monotone = tuple(dim for dim in range(problem.columns.count) if any(shape.covers(dim) for shape in rising))
    kernel = dataclasses.replace(Anova.plain_on(problem.domain, problem.columns.categories), monotone=monotone)
    return Pilot(kernel, math.exp(EXPECTED_NOISE), sketch.rows.noise_range)


def _along_fibres(context: Context, dims: Sequence[int]) -> list[int] | None:
    """The inputs along which a block of kernel features would get its shape; `None` if a grid suits it better."""
    if not context.allows_gridless or context.options.given_basis:
        return None
    is_free = all(direction(context.stated, dim) == 0 for dim in dims)
    shaped = [] if is_free else context.fibre_dims(dims, most=MOST_INPUTS if any_bends(context.constraints) else WIDEST)
    # Even on a fine grid, bounds on the control points would flatten a peak that lies near them.
    is_clipped = value_limits(context.constraints) != UNBOUNDED and not any_bends(context.constraints)
    is_of_use = shaped is not None and len(shaped) < len(dims) and (len(dims) >= FEWEST_INPUTS or is_clipped)
    return shaped if is_of_use else None


def _has_room_for_grid(context: Context, dims: Sequence[int]) -> bool:
    kernel = Anova.plain_on(context.problem.domain)
    least = (max(len(context.first_axis(dim, kernel)), 2 + any_bends(context.constraints)) for dim in dims)
    return math.prod(least) <= context.budget(1.0)


def _lost_on(plan: Plan, plain: Fit) -> float:
    """The log likelihood that the `plain` fit loses on the knots of `plan`."""
    coarse = plan.pilot.on(plan.spec.layout, plain.rows.data).climbed(0)
    return plain.trained.log_likelihood - coarse.log_likelihood


def _as_block(context: Context, plain: Fit, shaped: Sequence[int]) -> Plan | None:
    """`plain` as kernel features, with short axes for the `shaped` inputs; `None` if the budget leaves no room."""
    planner, kernel, axes = Planner(context, plain, plain), plain.pilot.kernel, dict(plain.layout.axes)
    if shaped and (fibre := planner.plan([shaped], budget=max(FIBRE_KNOTS[len(shaped) - 1], 2 * context.start.size))):
        axes |= {dim: fibre.spec.layout.axes[dim] for dim in shaped}
    # Every active input has knots, as users expect. They get next to no variance, but for the levels of any tasks.
    ends = {dim: axes[dim] if dim in shaped else context.first_axis(dim, kernel) for dim in axes}
    grids = Layout(join_groups([*context.start.blocks, *zip(axes)], 1), ends)
    if (room := context.budget(1.0) - grids.size) < settings.FEW_KNOTS:
        return None
    whole = plain.layout.with_axes(axes)
    block = _kernel_features(whole, kernel, plain.rows.data.merged, planner.target.tolerance, room)
    pilot = plain.pilot.with_kernel(VARIANCE, list(axes), PARAMETERS["variance"].low)
    return Plan(Spec(context, plain.rows, grids.with_gridless([block])), pilot)


def _kernel_features(layout: Layout, kernel: Anova, data: Data, tolerance: float, most: int) -> KernelBlock:
    """For the block of all inputs in `layout`."""
    matrices = kernel.factors(layout)[layout.blocks.index(tuple(layout.axes))]
    if (tasks := kernel.tasks) is None:
        return kernel_block(layout.axes, matrices, data, tolerance, most, between=BETWEEN_ROWS)
    # Centres go where the variance is, and a task of small scale must get its share. So they are chosen at one scale.
    sds = tasks.covariance.diagonal().sqrt()
    alike = [own / sds.outer(sds) if dim == tasks.dim else own for dim, own in zip(layout.axes, matrices, strict=True)]
    centres, factors, *_ = kernel_block(layout.axes, alike, data, tolerance, most, between=BETWEEN_ROWS).parts
    # The bands must count that a parameter was learnt for each input, and a scale and a correlation for each task.
    return KernelBlock(layout.axes, [centres, factors, *matrices], spent=len(layout.axes) + 2 * (len(sds) - 1))
