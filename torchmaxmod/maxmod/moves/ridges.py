"""Let ridge functions take over the interactions among the ordered inputs that are free or monotone."""

import dataclasses
from collections.abc import Iterator, Mapping

from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.gridless import FEWEST_INPUTS, allowed_signs, goal_on_first_rows, grids_beside
from torchmaxmod.maxmod.scans.pursuit import Ridges
from torchmaxmod.maxmod.scans.ridge_design import Design
from torchmaxmod.maxmod.survey import Survey

INDEX_KNOTS = 5  # Each input enters an index through a spline on this many knots, which follows a power or a logarithm.
import os

LOG = os.environ.get("GATES")


def ridges(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    signs = {dim: sign for dim, sign in allowed_signs(fit, survey).items() if fit.context.inputs[dim].levels is None}
    if len(signs) < FEWEST_INPUTS:
        return
    if LOG:
        joint = survey.joint(fit.rows.family)
        survey.notes.append(
            (
                "ridge gate",
                joint.gain,
                joint.fit.evidence - fit.on_first(settings.JOINT_ROWS).evidence,
                fit.spec.unresolved / fit.pilot.noise,
                fit.expected_error / fit.pilot.noise,
                max(map(len, fit.layout.blocks)),
                fit.pilot.noise,
                goal_on_first_rows(fit),
            )
        )
    with one_blas_thread():
        found = _fitted(fit, signs, survey)
    if found is not None:
        block, flattery = found.block(fit.layout.axes)
        layout = grids_beside(fit, signs, block.dims).with_gridless([block])
        spec = Spec(fit.context, fit.rows, layout, flattery=flattery)
        start = dataclasses.replace(fit.pilot, noise=found.noise)
        yield Proposal(f"join {named(block.dims)} by {found.count} ridges", spec, [start])


def _fitted(fit: Fit, signs: Mapping[int, int], survey) -> Ridges | None:
    """Ridges that are found on the first rows and settled on all; `None` if they have no hope of beating `fit`."""
    columns, data, deadline = fit.context.inputs, fit.rows.data, fit.context.options.deadline
    dims, few = sorted({*fit.layout.axes, *signs}), fit.rows.first(settings.FEW_ROWS).data
    axes = {dim: Axis(columns[dim].spread(INDEX_KNOTS, columns[dim].is_even), columns[dim].is_even) for dim in dims}
    discrete, goal = [dim for dim in dims if columns[dim].discrete], goal_on_first_rows(fit)
    found = Ridges.without_any(Design.of(few, axes, signs, discrete)).fitted(settings.WARM_ITERATIONS, deadline)
    trace = []
    found = found.grown(deadline, trace)
    survey.notes.append(("ridge trace", trace))
    # Finer knots and the grids beside them add to that. On clean rows they add about a nat a row.
    hope = few.stacked.count * (1 if found.noise < settings.CLEAN else 1 / 4)
    if not found.count or found.log_likelihood + hope < goal:
        return None
    if few is not data:
        found = found.on(data.first(settings.JUDGED_ROWS)).fitted(2, deadline)
    if found.noise < settings.CLEAN:
        finer = found.finer(discrete).fitted(settings.WARM_ITERATIONS, deadline)
        if finer.log_likelihood > found.log_likelihood + settings.DECISIVE:
            found = finer.grown(deadline, [])
    return found.on(data).fitted(1, deadline) if data.stacked.count > settings.JUDGED_ROWS else found
