"""Where neighbours agree on what no function should follow, let them share an error.

Rows show that in two ways. An input may only name them, as a subject's age does in each of its visits: new rows will
have other values, so an effect of one value alone predicts nothing. Or they may wander to and fro along an input whose
shape forbids that.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.gp.shared import DRIFTING_UNITS, Sharing
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import from_scratch, settled, train

FIRST_MEMORY = 0.6  # Training starts from this correlation between neighbouring units.
PICKED = 4 * settings.DECISIVE  # Knots and seasons that were picked from drifting residuals gain fewer nats on drift.


def shared_errors(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """The present fit must earn its place against this one, on rows that are left out together."""
    rows, is_sketch = fit.rows, fit is survey.sketches[fit.rows.family]
    if rows.sharing is not None or not _may_share(fit) or (sharing := _suspected(fit, survey, is_sketch)) is None:
        return
    spec = survey.resketched(fit, rows.under_sharing(sharing))[0]
    if not is_sketch:
        spec = fit.changed(rows=spec.rows, least_noise=0.0)
    pilots = starts.by_ranks(survey.untrained, list(spec.layout.axes))  # The present kernel has followed those errors.
    new = settled(from_scratch(spec, pilots, settings.WARM_ITERATIONS))
    if _gain(new) < settings.DECISIVE + math.log(len(fit.context.inputs)):
        return
    if sharing.memory and _is_smooth(fit, new, survey):
        return
    what = f"let errors drift along x{sharing.dim}" if sharing.memory else f"share errors at each x{sharing.dim}"
    # A sketch without the shape that is tested has been free to pick its knots and seasons from the drift.
    charge = -PICKED if sharing.memory and sharing.dim in fit.context.policy.tested_dims else 0.0
    yield Proposal(what, new.spec, [new.trained.pilot], charge, is_simpler=True, iterations=0)


def own_errors(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """What a sum of curves took for shared errors may have been interactions."""
    sharing = fit.rows.sharing
    if sharing is not None and sharing.dim is not None and _gain(fit) < settings.DECISIVE:
        spec = fit.changed(rows=fit.rows.under_sharing(None))
        yield Proposal("let each row have its own error", spec, [fit.pilot], -settings.DECISIVE, is_simpler=True)


def _may_share(fit: Fit) -> bool:
    problem = fit.rows.problem
    is_plain = problem.group is None and problem.rows.gradients is None and problem.rows.exact is None
    is_plain &= problem.rows.groups is None  # The user has said which rows belong together.
    has_shifts = isinstance(fit.rows.picked.offsets, Tensor)
    # What the budget keeps the knots from following is function, although neighbours agree on it.
    return is_plain and not (has_shifts or fit.layout.gridless or fit.spec.over_budget) and bool(fit.layout.axes)


def _suspected(fit: Fit, survey: Survey, is_sketch: bool) -> Sharing | None:
    """Along the input where neighbours agree most clearly, if they do."""
    context, data, found = fit.context, fit.rows.data, list[tuple[float, int, float]]()
    for dim, column in enumerate(context.inputs):
        if column.levels is not None or len(column.values) <= settings.FEW_KNOTS or not column.repeats_evenly:
            continue
        # The fit may have followed these errors, so they are sought around a plain trend.
        if is_sketch and (column.names_rows or dim in context.policy.tested_dims):
            memory = 0.0 if column.names_rows else FIRST_MEMORY
            found.append(
                (_agreement(data.X[:, dim], data.weights.sqrt() * fit.trend_residuals(survey.untrained)), dim, memory)
            )
        elif any(isinstance(shape, Derivative) and shape.covers(dim) for shape in context.constraints):
            found.append((_agreement(data.X[:, dim], data.weights.sqrt() * fit.residuals), dim, FIRST_MEMORY))
    score, dim, memory = max(found, default=(0.0, 0, 0.0))
    if score < math.sqrt(2 * settings.DECISIVE):  # Less could not gain decisively.
        return None
    if survey.likeliest(fit.rows.family).pilot.noise < settings.CLEAN and not fit.shape_cost > settings.CLEAN:
        return None  # What clean rows agree on is function.
    return Sharing.among(fit.rows.problem.rows, dim, 1.0, memory)


def _agreement(x: Tensor, residuals: Tensor) -> float:
    """How alike the residuals of rows that follow each other along `x` are, as a standard normal score."""
    ordered = (residuals - residuals.mean())[x.argsort(stable=True)]
    products = ordered[1:] * ordered[:-1]
    return float(products.sum() / torch.linalg.vector_norm(products).clamp_min(1e-300))


def _is_smooth(old: Fit, new: Fit, survey: Survey) -> bool:
    """Whether a function without the shape explains the wandering better than drift, so that the shape is wrong.

    They are compared on about one row a unit, since drift does not claim to follow the rows within one.
    """
    few, drift = old.on_first(DRIFTING_UNITS), new.on_first(DRIFTING_UNITS).unshaped_evidence
    if few.unshaped_evidence > drift + PICKED:
        return True
    wiggly = starts.short(starts.by_ranks(survey.untrained, survey.dims)[-1], survey.dims)
    spec = Spec(few.context, few.rows, Layout(zip(survey.dims), survey.fine_axes))
    return train(spec, [wiggly], settings.WARM_ITERATIONS, drift).unshaped_evidence > drift


def _gain(fit: Fit) -> float:
    """The nats that the shared errors gain over independent ones, under the same kernel."""
    independent = fit.trained.pilot.on(fit.layout, fit.rows.under_sharing(None).data).climbed(0)
    pilot = independent.pilot.with_noise(independent.pilot.noise * independent.gaussian.noise_ratio())
    return fit.trained.log_likelihood - pilot.on(fit.layout, independent.data).log_likelihood
