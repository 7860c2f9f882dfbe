"""The plan for a loop's first rows, which starts from the kernel of a plain GP: a product of RBFs.

So few rows can seldom show which inputs interact, and a model that rules an interaction out never looks for it. The
plain kernel assumes them all. It goes on one grid, or else the free inputs get a block of kernel features beside a grid
of the others. Without any constraint, that block is the plain GP.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from torchmaxmod import _settings as settings
from torchmaxmod.basis.layout import Layout
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.hyperparameters.pilot import EXPECTED_NOISE, Pilot, Trained
from torchmaxmod.kernels.anova import PARAMETERS, VARIANCE, Anova
from torchmaxmod.maxmod.centres import kernel_block
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.gridless import FEWEST_INPUTS
from torchmaxmod.maxmod.plan import Plan, make_plan, plan_of
from torchmaxmod.maxmod.schedule import after_steps
from torchmaxmod.maxmod.survey import Survey, with_joint_pilot


def plain_or_joint(survey: Survey) -> tuple[Survey, Plan]:
    """The plan for the plain kernel, unless the default one is clearly likelier. It comes with the survey behind it.

    If the plain kernel only lacks the knots, the usual plan looks for the few interactions that the budget can hold.
    """
    default = with_joint_pilot(survey)
    for gridded, free in _partitions(survey):
        trained, plan, lost = _plain(survey, gridded, free)
        gain = trained.value + settings.PLAIN_BONUS - survey.additive.value
        if default.gain > max(gain, 0) + settings.DECISIVE:
            break  # As on a simulator without noise, where the rows do show how the inputs interact.
        if gain > lost or survey.context.options.structure == "tensor":
            plan = _with_kernel_block(survey, trained, plan, free) if free else plan
            return dataclasses.replace(survey, joint=trained, gain=gain), plan
        if gain <= 0 and not (gridded and free):
            return survey, make_plan(survey)
    return default, make_plan(default)


def _partitions(survey: Survey) -> Iterator[tuple[list[int], list[int]]]:
    """The inputs of a grid that the budget can hold, and those of a kernel block; first with all inputs together."""
    context, dims = survey.context, list(survey.axes)
    free = [dim for dim in dims if direction(context.problem.constraints, dim) == 0 and dim not in context.start.axes]
    free = free if context.options.allows_gridless and len(free) >= FEWEST_INPUTS else []
    for own in [free] if free in ([], dims) else [[], free]:
        gridded, least = [dim for dim in dims if dim not in own], 3 if context.bends else 2
        knots = math.prod(max(len(context.start.knots.get(dim, ())), least) for dim in gridded)
        if knots + 2 * len(own) <= _room(context, own):
            yield gridded, own


def _room(context: Context, free: Sequence[int]) -> int:
    """The most knots of the grid. It shares the budget equally with any kernel block."""
    return context.options.budget(context.problem, 1.0) // (2 if free else 1)


def _plain(survey: Survey, gridded: list[int], free: list[int]) -> tuple[Trained, Plan, float]:
    """The plain kernel's pilot and plan, and the log likelihood that it loses on the knots of that plan."""
    context, data = survey.context, survey.additive.data
    start = Pilot(Anova.plain_on(context.problem.domain), 1.0, context.rows.noise_range)
    layout = Layout([gridded, free], survey.axes)
    trained = context.train(start.with_noise(math.exp(EXPECTED_NOISE)), layout, settings.ITERATIONS, data)
    # Every active input has knots, as users expect. Those of a free one get next to no variance.
    quiet = trained.pilot.with_kernel(VARIANCE, free, PARAMETERS["variance"].low)
    plan = plan_of(context, trained, quiet, [gridded, *zip(free)], _room(context, free))
    axes = after_steps([gridded], context.start, plan.schedule.steps).axes
    pilot = trained.pilot.with_noise(trained.pilot.noise + plan.schedule.after)
    coarse = pilot.gaussian(Layout([gridded, free], survey.axes | axes), data)
    return trained, plan, trained.log_likelihood - float(coarse.log_marginal_likelihood())


def _with_kernel_block(survey: Survey, trained: Trained, plan: Plan, free: Sequence[int]) -> Plan:
    """With a block on the `free` inputs, which takes what the grid leaves of the budget."""
    context, layout = survey.context, trained.layout
    budget = _room(context, ())
    room = budget - after_steps(plan.blocks, context.start, plan.schedule.steps).size
    axes, matrices = {dim: layout.axes[dim] for dim in free}, trained.pilot.kernel.factors(layout)
    block = kernel_block(
        axes, matrices[layout.block_of(free[0])], context.data.merged, plan.target.tolerance, room, between=room
    )
    return dataclasses.replace(plan, target=dataclasses.replace(plan.target, budget=budget), gridless=(block,))
