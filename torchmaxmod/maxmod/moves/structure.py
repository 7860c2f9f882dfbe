"""Where the residuals of neighbours agree, add a block and knots at that scale.

A missed input, a missed wiggle and a missed interaction are all mended in this way.
"""

import math
from collections.abc import Iterator, Sequence

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout, join_groups
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.repair import may_be_repaired, repair
from torchmaxmod.maxmod.scans.neighbours import Structure, find_structure
from torchmaxmod.maxmod.scans.ripples import find_ripples
from torchmaxmod.maxmod.survey import Survey

KNOTS_FOR_A_CELL = math.sqrt(2)  # The cells only just follow a structure, so it gets more knots than cells.


def structure(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    if not may_be_repaired(fit):
        return
    context, rows = fit.context, fit.rows
    joint = () if rows.sees_all else context.joint_dims(fit.layout)  # All rows are too many for the sets of inputs.
    found = find_structure(context.inputs, rows.data, fit.residuals, settings.SUSPICION, joint)
    if not found and rows.problem.is_conjugate and not rows.sees_all:
        found = find_ripples(context.inputs, context.constraints, rows.data, fit.pilot.kernel.placement, fit.residuals)
    if found:
        what = "follow the residuals along " + "; ".join(named(each.dims) for each in found)
        pilots = [starts.at_the_scale_of(fit.pilot, found, KNOTS_FOR_A_CELL), starts.with_room_for(fit.pilot, found)]
        yield from with_knots_for(fit, found, what, pilots)


def with_knots_for(fit: Fit, found: Sequence[Structure], what: str, pilots: Sequence[Pilot]) -> Iterator[Proposal]:
    """The proposal with knots for some structures. If that is over the budget, the largest within it comes next."""
    budget, knots_for_a_cell = fit.context.budget(fit.pilot.noise), KNOTS_FOR_A_CELL
    while knots_for_a_cell * max(each.cells for each in found) >= 1:
        layout = _layout_for(fit, found, knots_for_a_cell, budget)
        if layout.size <= budget or knots_for_a_cell == KNOTS_FOR_A_CELL:
            yield repair(what, fit, layout, pilots)
        if layout.size <= budget:
            return
        knots_for_a_cell /= KNOTS_FOR_A_CELL


def _layout_for(fit: Fit, found: Sequence[Structure], knots_for_a_cell: float, budget: int) -> Layout:
    """The layout of `fit`, with the inputs of each structure in one block and on finer knots."""
    context, axes, blocks = fit.context, dict(fit.layout.axes), join_groups(fit.layout.blocks, 1)
    for each in found:
        blocks = context.linked(blocks, each.dims) if len(each.dims) > 1 else blocks
        for dim in each.dims:
            column, axis = context.inputs[dim], axes.get(dim) or context.first_axis(dim, fit.pilot.kernel)
            cells = round(knots_for_a_cell * each.cells)
            # Only a season says what lies between the rows, and so can use more knots than there are values.
            places = column.finer(axis, cells if each.period else min(cells, len(column.values) - 1))
            if len(places) > budget:  # To test a spline on thousands of knots, which cannot be had, takes seconds.
                axes[dim] = Axis(column.joined(axis.knots, places), axis.smooth)
            else:
                axes[dim] = column.grown(axis, places, context.may_straighten(dim))
    grids = [axes] if context.options.structure == "tensor" else join_groups([*blocks, *zip(axes)], 1)
    return Layout(grids, axes, fit.layout.gridless)
