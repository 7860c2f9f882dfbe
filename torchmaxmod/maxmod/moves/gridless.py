"""What the moves to blocks without a grid have in common.

A grid doubles with each input, so where many inputs interact it is too coarse, or leaves interactions out. Two kinds of
block can take those over: kernel features on the free inputs, and ridges, which may hold monotone inputs too. Each is
fitted to the first `FEW_ROWS` rows, and is proposed only if it does well there.
"""

import dataclasses
import math
from collections.abc import Collection, Iterable

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.survey import Survey

NEAR_FLOOR = 10.0  # Within this factor of the floor of the noise, no rival could show itself better.
FEWEST_INPUTS = 3  # On fewer, a grid is as fine as it needs to be.


def may_go_gridless(fit: Fit) -> bool:
    return bool(fit.context.allows_gridless and fit.layout.axes) and fit.expected_error >= NEAR_FLOOR * LEARNT_FLOOR


def allowed_signs(fit: Fit, survey: Survey) -> dict[int, int]:
    """The inputs that a block without a grid may hold, each with the direction that it must keep, or 0."""
    if not may_go_gridless(fit):
        return {}
    dims = set(fit.layout.axes)
    if fit.pilot.noise < settings.RINGING:
        dims.update(survey.dims)  # On clean rows, an input that was too weak to keep may be all that is left to find.
    signs = {dim: direction(fit.context.stated, dim) for dim in sorted(dims)}
    return {dim: sign for dim, sign in signs.items() if sign is not None}


def room_for_interactions(fit: Fit, survey: Survey) -> float:
    """The nats by which the pilot with every interaction is ahead of `fit`, on the rows that it has seen."""
    joint = survey.joint(fit.rows.family)
    if joint is None:
        return -math.inf
    own = fit.on_first(settings.JOINT_ROWS)
    if own.rows.problem.noise.profile is not joint.fit.rows.problem.noise.profile:  # They must weigh the rows alike.
        own = Fit.of(dataclasses.replace(own.spec, rows=joint.fit.rows), own.pilot)
    return joint.fit.evidence - own.evidence


def goal_on_first_rows(fit: Fit) -> float:
    """The log marginal likelihood on the first rows that a rival must pass, with their share of the shape's cost."""
    few = fit.on_first(settings.FEW_ROWS)
    share = few.rows.data.count / fit.rows.data.count
    return few.trained.log_likelihood + share * (fit.evidence - fit.unshaped_evidence - fit.spec.flattery)


def grids_beside(fit: Fit, taken: Collection[int], active: Iterable[int]) -> Layout:
    """The grids of `fit` but for those within the inputs that a block has `taken` over; every input keeps a curve."""
    kept = [block for block in fit.layout.blocks if not set(block) <= set(taken)]
    blocks = join_groups([*kept, *fit.context.start.blocks, *zip([*fit.layout.axes, *active])], 1)
    return Layout(blocks, fit.layout.axes | {dim: _finer_axis(fit, dim) for (dim, *others) in blocks if not others})


def _finer_axis(fit: Fit, dim: int) -> Axis:
    """The axis of an input's own curve. With the interactions out of the way, the rows show more of its effect."""
    context, column = fit.context, fit.context.inputs[dim]
    first = context.first_axis(dim, fit.pilot.kernel)
    axis = fit.layout.axes.get(dim, first)
    if len(axis) > settings.FEW_KNOTS:
        return axis
    places = column.spread(settings.FEW_KNOTS + 1, axis.smooth)
    return column.grown(Axis(first.knots, axis.smooth), places, context.may_straighten(dim))
