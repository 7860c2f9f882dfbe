"""Let a plain GP, written as kernel features, take over interactions: among the free inputs, or among all."""

import dataclasses
from collections.abc import Iterator, Sequence

import torch

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Trained
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.plan import target_for
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.gridless import (
    FEWEST_INPUTS,
    allowed_signs,
    goal_on_first_rows,
    grids_beside,
    may_go_gridless,
    room_for_interactions,
)
from torchmaxmod.maxmod.scans.centres import kernel_block
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.shaping.split import may_be_cubic

FIBRE_KNOTS = (5, 7, 10, 14, 20)  # Those that an input with a shape may get. Draws bend even where the MAP does not.
WORTHWHILE = 2.0  # It gets more if they gain so many nats.
AFFORDED = 256  # A fibre's grid has at most about so many.


def kernel_features(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """On the free inputs alone. The grids beside the block then keep the shape."""
    dims = [dim for dim, sign in allowed_signs(fit, survey).items() if not sign and dim in fit.layout.axes]
    # The block is a part of the joint pilot, so it has little hope where the grids are clearly ahead of that.
    if (
        len(dims) >= FEWEST_INPUTS
        and _interacts(fit, survey)
        and room_for_interactions(fit, survey) > -settings.DECISIVE
    ):
        yield from _proposed(fit, fit, survey, grids_beside(fit, dims, ()), dims, ())


def fibres(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """On all inputs. A map then gives the shape along the few that have one."""
    if not (may_go_gridless(fit) and _interacts(fit, survey) and _shaped(fit, fit.layout.active_dims)):
        return
    base, joint = _on_the_best_scale(fit, survey)
    dims, few = sorted({*fit.layout.axes, *joint.layout.axes}), fit.on_first(settings.JOINT_ROWS)
    # What the shape costs the grids counts too, since a map takes less from a function than inequalities on few knots.
    cost = (fit.unshaped_evidence - fit.evidence) * few.rows.data.count / fit.rows.data.count
    lead = room_for_interactions(fit, survey) if base is fit else joint.evidence - few.evidence
    if lead + cost > 0 and (shaped := _shaped(fit, dims)):
        yield from _proposed(fit, base, survey, grids_beside(fit, dims, dims), dims, shaped)


def _shaped(fit: Fit, dims: Sequence[int]) -> list[int]:
    """Those of `dims` that a fibre would have; none unless that leaves enough free inputs to be of use."""
    shaped = fit.context.fibre_dims(dims) or []
    return shaped if len(dims) >= max(FEWEST_INPUTS, len(shaped) + 1) else []


def _interacts(fit: Fit, survey: Survey) -> bool:
    joint = survey.joint(fit.rows.family)
    return joint is not None and (joint.gain > 0 or max(map(len, fit.layout.blocks)) > 1)


def _on_the_best_scale(fit: Fit, survey: Survey) -> tuple[Fit, Fit]:
    """`fit`, or the sketch under a transformation of y that suits a plain GP decisively better; and its joint pilot."""
    found = []
    for family, sketch in survey.sketches.items():
        is_own = family == fit.rows.family
        if (is_own or sketch.rows.problem.is_conjugate) and (joint := survey.joint(family)):
            found.append((joint.fit.evidence + settings.DECISIVE * is_own, fit if is_own else sketch, joint.fit))
    return max(found, key=lambda entry: entry[0])[1:]


def _proposed(
    fit: Fit, base: Fit, survey: Survey, grids: Layout, dims: Sequence[int], shaped: Sequence[int]
) -> Iterator[Proposal]:
    """A block on `dims` beside the `grids`, for the rows of `base`, if it beats `fit` on the first of them."""
    joint, (own_rows, rows) = (
        survey.joint(base.rows.family),
        (each.rows.first(settings.FEW_ROWS) for each in (fit, base)),
    )
    assert joint is not None
    fine = grids.axes | survey.fine_axes | survey.sketches[base.rows.family].layout.axes
    axes, goal = {dim: fine[dim] for dim in dims}, goal_on_first_rows(fit) + own_rows.log_jacobian - rows.log_jacobian
    trained = _trained_with_copies(base, joint.fit, grids, axes, goal)
    if trained.log_likelihood <= goal:
        return
    copies = dict(zip(dims, trained.layout.blocks[-1], strict=True))
    for dim in shaped:
        trained = _on_few_knots(trained, fit.context, dim, copies[dim], round(AFFORDED ** (1 / len(shaped))))
        axes[dim] = trained.layout.axes[dim]
        grids = grids.with_axes({dim: axes[dim]})
    few = Fit(Spec(fit.context.unshaped, rows, trained.layout), trained)
    target, kernel = target_for(fit.context, few), trained.pilot.kernel
    if (room := target.budget - grids.size) < settings.FEW_KNOTS:
        return
    data = base.rows.data.merged.first(max(room, settings.FEW_ROWS))
    # Training has settled about one parameter of the block's kernel for each input.
    block = kernel_block(axes, kernel.factors(trained.layout)[-1], data, target.tolerance, room, spent=len(dims))
    own = dataclasses.replace(base.pilot.kernel, raw=kernel.raw[:, : len(fit.context.inputs)])
    spec = Spec(fit.context, base.rows, grids.with_gridless([block]))
    what = f"join {named(dims)} by kernel features" + f", with the shape along {named(shaped)}" * bool(shaped)
    yield Proposal(what, spec, [dataclasses.replace(trained.pilot, kernel=own)])


def _on_few_knots(trained: Trained, context: Context, dim: int, copy: int, most: int) -> Trained:
    """With one short axis for an input and its copy: the first on which the rows are about as likely."""
    column, found = context.inputs[dim], trained
    is_cubic = trained.layout.axes[copy].smooth and may_be_cubic(context.constraints, dim)
    first = Axis(context.first_axis(dim, trained.pilot.kernel).knots, is_cubic)
    for count in (count for count in FIBRE_KNOTS if count <= max(most, FIBRE_KNOTS[0])):
        axis = column.grown(first, column.spread(count, is_cubic), context.may_straighten(dim))
        found = trained.pilot.on(trained.layout.with_axes({dim: axis, copy: axis}), trained.data)
        if found.log_likelihood > trained.log_likelihood - WORTHWHILE:
            break
    return found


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
