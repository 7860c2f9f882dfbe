"""Let ridge functions take over the interactions among the ordered inputs that are free or monotone."""

import dataclasses
from collections.abc import Iterator, Mapping

from torchmaxmod.basis.axis import Axis
from torchmaxmod.common import settings
from torchmaxmod.common.threads import one_blas_thread
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.moves.gridless import (
    FEWEST_INPUTS,
    allowed_signs,
    goal_on_first_rows,
    grids_beside,
    room_for_interactions,
)
from torchmaxmod.maxmod.scans.pursuit import Ridges
from torchmaxmod.maxmod.scans.ridge_design import Design
from torchmaxmod.maxmod.survey import Survey

HOPE = 0.1  # Finer knots, and the grids beside them, add at most about this many nats a row to what ridges gain.
INDEX_KNOTS = 5  # Each input enters an index through a spline on this many knots, which follows a power or a logarithm.


def ridges(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    signs = {dim: sign for dim, sign in allowed_signs(fit, survey).items() if fit.context.inputs[dim].levels is None}
    if len(signs) < FEWEST_INPUTS or fit.rows.sharing is not None:  # Their pursuit takes the rows to be independent.
        return
    interacts = fit.layout.gridless or max(map(len, fit.layout.blocks)) > 1
    if not (interacts or room_for_interactions(fit, survey) > 1):
        return
    with one_blas_thread():
        found = _fitted(fit, signs)
    if found is not None:
        block, flattery = found.block(fit.layout.axes)
        layout = grids_beside(fit, signs, block.dims).with_gridless([block])
        spec = Spec(fit.context, fit.rows, layout, flattery=flattery)
        start = dataclasses.replace(fit.pilot, noise=found.noise)
        yield Proposal(f"join {named(block.dims)} by {found.count} ridges", spec, [start])


def _fitted(fit: Fit, signs: Mapping[int, int]) -> Ridges | None:
    """Ridges that are found on the first rows and settled on all; `None` if they have no hope of beating `fit`."""
    columns, data, deadline = fit.context.inputs, fit.rows.data, fit.context.options.deadline
    dims, few = sorted({*fit.layout.axes, *signs}), fit.rows.first(settings.FEW_ROWS).data
    axes = {dim: Axis(columns[dim].spread(INDEX_KNOTS, columns[dim].is_even), columns[dim].is_even) for dim in dims}
    discrete, goal = [dim for dim in dims if columns[dim].discrete], goal_on_first_rows(fit)
    found = Ridges.without_any(Design.of(few, axes, signs, discrete)).fitted(settings.WARM_ITERATIONS, deadline)
    found = found.grown(deadline)
    if not found.count or found.log_likelihood + HOPE * few.stacked.count < goal:
        return None
    if few is not data:
        found = found.on(data.first(settings.JUDGED_ROWS)).fitted(2, deadline)
    if found.noise < settings.CLEAN:
        finer = found.finer(discrete).fitted(settings.WARM_ITERATIONS, deadline)
        if finer.log_likelihood > found.log_likelihood + settings.DECISIVE:
            found = finer.grown(deadline)
    return found.on(data).fitted(1, deadline) if data.stacked.count > settings.JUDGED_ROWS else found
