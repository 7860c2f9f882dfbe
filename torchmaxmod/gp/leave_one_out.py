"""How well a fit predicts each of its rows from the others."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.common.labels import run_labels
from torchmaxmod.common.numerics import ROUGH_DRAWS
from torchmaxmod.common.scatter import scattered
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.gp.gaussian import Gaussian
from torchmaxmod.gp.left_out import LeftOut, left_out, predicted_at, runs_left_out
from torchmaxmod.gp.runs import RunSpace
from torchmaxmod.gp.shared import SharedData
from torchmaxmod.gp.solution import Solution, constrained
from torchmaxmod.problem.output_axis import OutputAxis
from torchmaxmod.problem.problem import Problem


@dataclass(frozen=True)
class LeaveOneOut:
    """Each training row as the fit would predict it without that row, in the units of y. It prints as a sentence.

    Rows with equal inputs are left out together, and with their derivatives. So are all rows of one curve; under
    `output_axis`, each `n` below is `n x T`, with NaN in the gaps. After a default fit to at most 400 rows, five
    refits measure what choosing the kernel and the inputs has hidden, and the errors are enlarged by that. Rows that
    share an error are left out together too, and copies of a row count once. A row that alone sets an end of the domain
    would lie outside it in a refit. The function goes on to it, unless the extrapolation is flat. A censored
    row counts as missed only where its bound shows that.

    Attributes:
        observed: The targets, `n`.
        predictions: `n`. For counts they are counts too: the chance or the rate, times the row's trials or exposure.
        intervals: For an observation at each row, `2 x n`.
        level: The share of rows that the intervals should hold.
        rmse: Of the predictions. A row counts by its `sample_weight`, if it has one.
        coverage: The share of rows that lie in their intervals.
        caveat: Why the errors may be far too small, or else empty.
    """

    observed: Tensor
    predictions: Tensor
    intervals: Tensor
    level: float
    rmse: float
    coverage: float
    caveat: str = ""

    def __str__(self) -> str:
        error = f"RMSE {self.rmse:.3g} in the units of y"  # The line above it in a summary may be on a link's scale.
        line = f"leave-one-out: {error}, and {self.level:.0%} intervals cover {self.coverage:.0%} of rows"
        return line + (self.caveat and f". {self.caveat}")


def as_given(found: LeaveOneOut, axis: OutputAxis | None) -> LeaveOneOut:
    """That of all rows, as curves if they were given so."""
    if axis is None:
        return found
    observed, predictions, intervals = map(axis.as_curves, (found.observed, found.predictions, found.intervals))
    return dataclasses.replace(found, observed=observed, predictions=predictions, intervals=intervals)


@torch.no_grad()
def leave_one_out(
    solution: Solution,
    weights: Tensor,
    levels: Tensor,
    solver: str,
    extrapolation: str,
    optimism: float,
    most: int | None = None,
) -> LeaveOneOut:
    """Of all rows, or of about `most`. `weights` are the rows' in the RMSE, and `levels` the intervals' two ends.

    The errors and the intervals' widths are multiplied by the `optimism`.
    """
    problem, gaussian, mode, data = solution.problem, solution.gaussian, solution.mode, solution.gaussian.data
    if problem.group is not None:
        raise UnsupportedError("leave_one_out does not take sharded rows. Hold some rows back, and predict those.")
    shift = problem.shift(solution.noise)
    if problem.rows.exact is not None:  # a row that is left out must no longer pin the function
        mode = constrained(gaussian, problem.system(solution.basis, problem.constraints, float(shift)), solver)[1]
    axis = problem.axis_of_runs(solution.basis)
    blocks = data.blocks.labels if isinstance(data, SharedData) else None if axis is None else run_labels(data.X, axis)
    if blocks is None:
        taken = _sampled(data.labels, most)  # Rows that are left out together are taken together.
    else:
        taken = _sampled(blocks, None if most is None else max(most * (int(blocks.max()) + 1) // data.count, 1))
    rows = data if taken.all() else data.taken(taken)
    found = (
        left_out(gaussian, mode, rows, rows.count) if axis is None else runs_left_out(gaussian, mode, rows.merged, axis)
    )
    # A working row of next to no weight has a huge residual, but has not moved the kernel.
    shares = 1.0 if solution.laplace is None else (rows.merged.weights / rows.merged.weights.mean()).clamp_max(1)
    growth = 1 + shares * (gaussian.optimism if isinstance(gaussian, RunSpace) else optimism - 1)
    found = LeftOut(found.residuals * growth, found.variances * optimism**2)
    if solution.pilot is not None and extrapolation == "flat" and blocks is None:
        places = _within_the_others(problem, data.merged.X, rows.merged.X)
        found = predicted_at(gaussian, mode, rows.merged, found, places)
    if solution.mapped is not None:
        found = found._replace(residuals=found.residuals - solution.mapped.changes(mode.coefficients, rows.merged.X))
    shown = _sampled(torch.arange(rows.count, device=taken.device), most)  # A few inputs may have very many rows.
    latent = problem.loc + problem.scale * (rows.merged.y - found.residuals)[rows.labels[shown]]
    variance = problem.scale**2 * found.variances[rows.labels[shown]] + (problem.dependence.variance or 0.0)
    rows, taken = rows.taken(shown), taken.masked_scatter(taken, shown)

    def response(values: Tensor) -> Tensor:
        return problem.link.inverse(values).clamp(*value_limits(problem.constraints))

    unheeded = problem.noise.variances(rows.X) / problem.noise_variances[taken]
    unheeded = unheeded * (optimism**2 if problem.rows.variances is None else 1.0)
    if solution.laplace is None:
        dispersion = variance + problem.scale**2 * gaussian.noise * unheeded / rows.weights
        offsets = problem.noise.offset * (problem.noise_variances[taken] - 1)
        family, draws = problem.outcome(dispersion), response(latent - offsets + problem.noise_shift(dispersion))[None]
    else:
        family = solution.laplace.likelihood.of_rows(taken).family
        if not family.is_discrete:  # a weight makes a measurement more precise, but a count varies as it would alone
            family = problem.outcome(family.dispersion * unheeded / family.weights, family.sizes)
        ranks = (torch.arange(ROUGH_DRAWS, device=latent.device).to(latent) + 0.5) / ROUGH_DRAWS
        draws = response(latent + shift - problem.shared_shift + variance.sqrt() * torch.special.ndtri(ranks)[:, None])
    observed, weights = problem.rows.y.detach()[taken], weights[taken]
    predictions, intervals = family.mean(response(latent + shift)), family.quantiles(draws, levels)
    errors, inside = observed - predictions, (intervals[0] <= observed) & (observed <= intervals[1])
    if problem.rows.sides is not None:  # A censored row can only show a prediction on its wrong side.
        sides = problem.rows.sides[taken]
        errors = errors.where(sides * errors >= 0, 0.0)
        inside = torch.where(sides > 0, observed <= intervals[1], inside.where(sides == 0, intervals[0] <= observed))
    rmse, coverage = (weights @ errors.square() / weights.sum()).sqrt(), inside.double().mean()
    if problem.copies is not None and most is None:
        observed, predictions, intervals = (
            part[..., problem.copies.owners] for part in (observed, predictions, intervals)
        )
    return LeaveOneOut(
        observed, predictions, intervals, float(levels.diff()), float(rmse), float(coverage), _caveat(gaussian)
    )


def _within_the_others(problem: Problem, distinct: Tensor, X: Tensor) -> Tensor:
    """Some of the `distinct` inputs `X`, each moved into the domain that the others would have set without it."""
    if len(distinct) <= 2:  # One row alone spans no domain.
        return X
    for side, (ends, may_move) in enumerate(zip(problem.domain, problem.ends_from_data, strict=True)):
        runner_up = distinct.topk(2, 0, largest=bool(side)).values[-1]
        X = torch.where(may_move & (ends == X), runner_up, X)
    return X


def _caveat(gaussian: Gaussian) -> str:
    """Learnt features stay fixed when a row is left out, and no closed form undoes that if they used up most rows."""
    if (
        isinstance(gaussian, RunSpace)
        or 2 * sum(block.spent for block in gaussian.prior.layout.gridless) <= gaussian.residual_freedom()
    ):
        return ""
    return "The rows are few for the features learnt from them, so new rows may err far more. Check by refitting."


def _sampled(labels: Tensor, most: int | None) -> Tensor:
    """Which rows have one of about `most` labels."""
    share = 1.0 if most is None else most / (int(labels.max()) + 1)
    return scattered(labels) < share
