"""The opening for the first rows of an optimisation, which starts from the kernel of a plain GP: a product of RBFs.

So few rows can seldom show which inputs interact, and a model that rules an interaction out never looks for it. The
plain kernel assumes them all. It goes on one grid, or else the free inputs get a block of kernel features beside a grid
of the others. Without any constraint, that block is the plain GP.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.constraints.shapes import built_in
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
from torchmaxmod.maxmod.train import train

PLAIN_BONUS = 3.0  # The plain kernel gets this many nats, since the default's many parameters gain as much by chance.


def plain_or_planned(sketch: Fit, survey: Survey) -> Plan:
    """The plan for the plain kernel, unless the default one is clearly likelier, or the plain one lacks the knots."""
    context, problem = survey.context, sketch.rows.problem
    if not problem.is_conjugate or problem.columns.has_levels or context.options.structure == "additive":
        return planned(sketch, survey)
    joint = survey.joint(sketch.rows.family)
    for gridded, free in _partitions(context, survey.dims):
        spec = Spec(context.unshaped, sketch.rows, Layout([gridded, free], survey.fine_axes))
        start = Pilot(Anova.plain_on(problem.domain), math.exp(EXPECTED_NOISE), sketch.rows.noise_range)
        plain = train(spec, [start], settings.ITERATIONS)
        gain = plain.trained.value + PLAIN_BONUS - sketch.trained.value
        if joint and joint.gain > max(gain, 0) + settings.DECISIVE:
            break  # As on a simulator without noise, where the rows do show how the inputs interact.
        planner = Planner(context, plain, plain)
        # Every active input has knots, as users expect. Those of a free one get next to no variance.
        planner.pilot = plain.pilot.with_kernel(VARIANCE, free, PARAMETERS["variance"].low)
        planner.target = dataclasses.replace(planner.target, budget=_room(context, free))
        plan = planner.plan([gridded, *zip(free)])
        if plan and (gain > _lost_on(plan, plain, gridded) or context.options.structure == "tensor"):
            return _with_kernel_block(plan, plain, free, planner.target.tolerance) if free else plan
    return planned(sketch, survey)


def _partitions(context: Context, dims: list[int]) -> Iterator[tuple[list[int], list[int]]]:
    """The inputs of a grid that the budget can hold, and those of a kernel block; first with all inputs together."""
    free = [dim for dim in dims if direction(context.constraints, dim) == 0 and dim not in context.start.axes]
    free = free if context.allows_gridless and len(free) >= FEWEST_INPUTS else []
    least = 3 if any(shape.bends for shape in built_in(context.constraints)) else 2
    for own in [free] if free in ([], dims) else [[], free]:
        gridded = [dim for dim in dims if dim not in own]
        knots = math.prod(max(len(context.start.knots.get(dim, ())), least) for dim in gridded)
        if knots + 2 * len(own) <= _room(context, own):
            yield gridded, own


def _room(context: Context, free: Sequence[int]) -> int:
    """The most knots of the grid. It shares the budget equally with any kernel block."""
    return context.budget(1.0) // (2 if free else 1)


def _lost_on(plan: Plan, plain: Fit, gridded: Sequence[int]) -> float:
    """The log likelihood that the `plain` fit loses if the `gridded` inputs have only the knots of `plan`."""
    layout = plain.layout.with_axes({dim: axis for dim, axis in plan.spec.layout.axes.items() if dim in gridded})
    return (
        plain.trained.log_likelihood
        - plain.pilot.with_noise(plan.pilot.noise).on(layout, plain.rows.data).log_likelihood
    )


def _with_kernel_block(plan: Plan, plain: Fit, free: Sequence[int], tolerance: float) -> Plan:
    """With a block on the `free` inputs, which takes what the grid leaves of the budget."""
    layout, room = plain.layout, _room(plan.spec.context, ()) - plan.spec.layout.size
    axes, matrices = {dim: layout.axes[dim] for dim in free}, plain.pilot.kernel.factors(layout)
    block = kernel_block(
        axes, matrices[layout.block_of(free[0])], plain.rows.data.merged, tolerance, room, between=room
    )
    return plan._replace(spec=dataclasses.replace(plan.spec, layout=plan.spec.layout.with_gridless([block])))
