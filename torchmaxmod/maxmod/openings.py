"""The fit within the user's options that the loop starts from, once the sketch is done."""

import dataclasses

from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.plan import Plan, Planner
from torchmaxmod.maxmod.survey import Survey


def planned(sketch: Fit, survey: Survey) -> Plan:
    """The sketch's curves on the knots that its kernel asks for; or one grid, if the user has asked for that."""
    context, source, blocks = survey.context, sketch, sketch.layout.blocks
    if context.options.structure == "tensor":
        source = joint.fit if (joint := survey.joint(sketch.rows.family)) else sketch
        blocks = (source.layout.active_dims,)
    planner = Planner(context, sketch, source)
    if sketch.spec.is_late():  # The last solve cannot be cut short, so it must be quick.
        budget = max(min(planner.target.budget, settings.QUICK_KNOTS), context.start.size)
        planner.target = dataclasses.replace(planner.target, budget=budget)
    if (plan := planner.plan(blocks)) is None:
        return Plan(Spec(context, sketch.rows, context.start, over_budget=True), source.pilot)
    return planner.solvable(plan)
