"""Let a plain GP, written as kernel features, take over the interactions among the free inputs."""

import dataclasses
from collections.abc import Iterator

import torch

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Trained
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.plan import target_for
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.gridless import (
    FEWEST_INPUTS,
    allowed_signs,
    goal_on_first_rows,
    grids_beside,
    room_for_interactions,
)
from torchmaxmod.maxmod.scans.centres import kernel_block
from torchmaxmod.maxmod.survey import Survey


def kernel_features(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    dims = [dim for dim, sign in allowed_signs(fit, survey).items() if not sign and dim in fit.layout.axes]
    if len(dims) < FEWEST_INPUTS or (joint := survey.joint(fit.rows.family)) is None:
        return
    # The block is a part of the joint pilot, so it has little hope where the grids are clearly ahead of that.
    is_sum = joint.gain <= 0 and max(map(len, fit.layout.blocks)) == 1
    if is_sum or room_for_interactions(fit, survey) < -settings.DECISIVE:
        return
    fine = fit.layout.axes | survey.fine_axes | survey.sketches[fit.rows.family].layout.axes
    grids, axes, goal = grids_beside(fit, dims, ()), {dim: fine[dim] for dim in dims}, goal_on_first_rows(fit)
    trained = _trained_with_copies(fit, joint.fit, grids, axes, goal)
    if trained.log_likelihood <= goal:
        return
    few = Fit(Spec(fit.context.unshaped, fit.rows.first(settings.FEW_ROWS), trained.layout), trained)
    target, kernel = target_for(fit.context, few), trained.pilot.kernel
    if (room := target.budget - grids.size) < settings.FEW_KNOTS:
        return
    rows = fit.rows.data.merged.first(max(room, settings.FEW_ROWS))
    # Training has settled about one parameter of the block's kernel for each input.
    block = kernel_block(axes, kernel.factors(trained.layout)[-1], rows, target.tolerance, room, spent=len(dims))
    own = dataclasses.replace(fit.pilot.kernel, raw=kernel.raw[:, : len(fit.context.inputs)])
    spec = Spec(fit.context, fit.rows, grids.with_gridless([block]))
    yield Proposal(f"join {named(dims)} by kernel features", spec, [dataclasses.replace(trained.pilot, kernel=own)])


def _trained_with_copies(fit: Fit, joint: Fit, grids: Layout, axes: dict[int, Axis], goal: float) -> Trained:
    """Train `grids` beside one block on copies of the inputs of `axes`, which get parameters of their own."""
    own, other, dims, count = fit.pilot.kernel, joint.pilot.kernel, list(axes), len(fit.context.inputs)
    copies = {count + place: axes[dim] for place, dim in enumerate(dims)}
    placement = Placement(torch.cat([own.placement.table, other.placement.table[dims]]))
    cycles = [cycle._replace(dim=count + dims.index(cycle.dim)) for cycle in other.cycles if cycle.dim in dims]
    kernel = Anova(torch.cat([own.raw, other.raw[:, dims]], 1), placement, own.form, (*own.cycles, *cycles))
    start = dataclasses.replace(fit.pilot, kernel=kernel, noise_range=fit.rows.noise_range)
    start = start.with_noise(min(fit.pilot.noise, joint.pilot.noise))
    rows = fit.rows.first(settings.FEW_ROWS).data.with_columns([*range(count), *dims])
    point = start.on(Layout([*grids.blocks, copies], grids.axes | copies), rows)
    return point.climbed(settings.WARM_ITERATIONS, fit.context.options.deadline, goal)
