"""Rows that are runs times a common axis, such as the curves of a simulator.

The loop would take each point for an observation of its own, and so be slow and far too sure. These rows get a
`CurveBlock` instead: their principal curves, each times a pilot with every interaction that is trained on the runs.
"""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.curves import CurveBlock
from torchmaxmod.basis.gridless import KernelBlock
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings, size_limits
from torchmaxmod.common.labels import first_rows, labels_of, run_labels
from torchmaxmod.common.numerics import PROBES
from torchmaxmod.common.scatter import scattered
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.left_out import runs_left_out
from torchmaxmod.gp.noise import LEARNT_FLOOR
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.handover import NoiseBound
from torchmaxmod.maxmod.history import Trial
from torchmaxmod.maxmod.knots.schedule import Target
from torchmaxmod.maxmod.moves.gridless import FEWEST_INPUTS
from torchmaxmod.maxmod.past_places import continued
from torchmaxmod.maxmod.scans.centres import kernel_block
from torchmaxmod.maxmod.scans.loadings import MOST_KNOTS, Loadings, point_noise, principal_curves
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.working_rows import WorkingRows
from torchmaxmod.shaping.split import may_be_cubic

FEWEST_POINTS, FEWEST_RUNS = 12, 8  # Rows in long form count as curves from so many on, if they fill half of that grid.
NEGLECTED = 0.02  # Terms get no kernel once all that is left of them is this share of the error of those before.
BUDGET_WITH_GAPS = 3_072  # Of features. Gaps tie the terms together, and then one matrix holds them all.
FIBRE_KNOTS = 64  # The other inputs that have a shape get about so many between them, or a short axis each.


def fit_curves(survey: Survey) -> tuple[Fit, Trial, NoiseBound] | None:
    """The fit under the best family that is normal on its scale; `None` if the rows cannot be fitted as curves."""
    context, started = survey.context, time.perf_counter()
    problem, first = context.problem, survey.candidates[0]
    is_plain = problem.is_conjugate and problem.group is None and problem.rows.gradients is None
    is_plain &= problem.rows.groups is None
    is_whole = len(first.screened.y) == problem.count and all(len(block) < 2 for block in context.start.blocks)
    if not (context.allows_maps and is_plain and is_whole) or problem.noise.choice == "varying":
        return None
    X = first.screened.X
    axis = _axis_in_long_form(X, context) if problem.output_axis is None else problem.output_axis.dim
    if axis is None or (shaped := context.fibre_dims(range(X.shape[1]), (axis,))) is None:
        return None
    runs = _Runs(X, axis, context, shaped)
    if not runs.axes or len(runs.places) < 2:
        return None
    fits = [runs.fitted(rows) for rows in survey.candidates if rows.problem.is_conjugate]
    losses = functools.cache(functools.partial(_losses, axis=axis))
    fit = min(fits, key=lambda fit: float(losses(fit).mean())) if len(fits) > 1 else fits[0]
    if fit.layout.size > (context.options.max_knots or math.inf):
        return None
    if problem.output_axis is None:  # Where the inputs only add up, the loop makes better use of that.
        savings = losses(survey.first_sketch) - losses(fit)
        if not savings.mean() > savings.std() / math.sqrt(len(savings)):
            return None
    assert fit.layout.curves is not None
    what = f"fit {len(runs.points)} runs by {len(fit.layout.curves.terms)} curves along x{axis}"
    noise = max(point_noise(*runs.as_tables(fit.rows.data)), fit.rows.noise_range[0])  # Known noise is never less.
    bound = NoiseBound(min(noise, fit.trained.pilot.noise), problem.count)
    return fit, Trial("curves", what, "kept", math.nan, math.nan, time.perf_counter() - started), bound


def _axis_in_long_form(X: Tensor, context: Context) -> int | None:
    """The input that each of many runs follows, with at least two others that tell the runs apart."""
    if len(X) <= settings.FEW_ROWS or sum(len(column.values) > 1 for column in context.inputs) < FEWEST_INPUTS:
        return None
    counts = {}
    for dim, column in enumerate(context.inputs):
        count, most = len(column.values), 2 * len(X) / len(column.values)
        is_long = column.levels is None and FEWEST_POINTS <= count <= len(X) / FEWEST_RUNS
        if is_long and FEWEST_RUNS <= int(run_labels(X, dim, most).max()) + 1 <= most:
            counts[dim] = count
    if not counts:
        return None
    longest, *others = sorted(counts, key=lambda dim: -counts[dim])
    # Where several inputs would do, the rows are a plain factorial design. Where rows repeat, they are a survey.
    if any(2 * counts[dim] > counts[longest] for dim in others):
        return None
    return longest if int(labels_of(X).max()) + 1 == len(X) else None


def _losses(fit: Fit, axis: int) -> Tensor:
    """The squared error in y of each run that is left out, for the first runs that fill a sample."""
    problem, data = fit.rows.problem, dataclasses.replace(fit.rows, sees_all=True).data
    rows = data.taken(scattered(run_labels(data.X, axis)) < settings.SEARCH_ROWS / data.count).merged
    gaussian = fit.trained.gaussian if fit.rows.sees_all else fit.trained.pilot.gaussian(fit.layout, data)
    latent, labels = problem.loc + problem.scale * rows.y, run_labels(rows.X, axis)
    errors = problem.scale * runs_left_out(gaussian, None, rows, axis).residuals
    return labels.bincount((problem.link.inverse(latent) - problem.link.inverse(latent - errors)).square())


class _Runs:
    """Rows as a table of runs by places. The runs are in an order of which any first part is representative.

    Attributes:
        points: The inputs of each run.
        places: The values of the axis.
        axes: Those of the other inputs that vary, or that the shape needs.
    """

    def __init__(self, X: Tensor, axis: int, context: Context, shaped: Sequence[int]) -> None:
        self.axis, self.context, problem = axis, context, context.problem
        labels = run_labels(X, axis)
        order = scattered(torch.arange(int(labels.max()) + 1, device=X.device)).argsort()
        self.points, self._runs = X[first_rows(labels)[order]], order.argsort()[labels]
        self.places, self._places = X[:, axis].unique(return_inverse=True)
        # The kernel measures each input by the runs. It is never asked about the axis, but needs a range for it.
        self.points[:, axis] = self.places[torch.arange(len(self.points), device=X.device) % len(self.places)]
        inputs, self.axes = Context.of(problem, self.points, context.options, context.policy, context.start).inputs, {}
        short = min(round(FIBRE_KNOTS ** (1 / max(len(shaped) - 1, 1))), settings.FEW_KNOTS)
        for dim, column in enumerate(inputs):
            if dim != axis and (len(column.values) > 1 or dim in context.required_dims):
                is_cubic = column.can_be_smooth and may_be_cubic(context.constraints, dim)
                count = short if dim in shaped else settings.PILOT_KNOTS
                self.axes[dim] = Axis(column.spread(count, is_cubic), is_cubic)

    def fitted(self, rows: WorkingRows) -> Fit:
        rows = dataclasses.replace(rows, sees_all=True)  # Even a sample that holds them all has another order.
        values, weights = self.as_tables(rows.data)
        found = self._loadings(values, weights)
        is_even = bool((weights == weights[:, :1]).all())
        budget = size_limits.DENSE_SIDE if is_even else BUDGET_WITH_GAPS
        if (most := self.context.options.max_knots) is not None:
            budget = min(budget, most - len(found.axis) - sum(map(len, self.axes.values())))
        block, left = self._block(found, budget)
        block = continued(block, self.context.inputs[self.axis].ends)
        problem, axes = rows.problem, {**block.axes, **self.context.start.axes}
        layout = problem.completed(HatBasis.on(zip(axes), axes, [block]))
        least = rows.noise_range[0]
        pilot = Pilot(
            self.context.policy.first_kernel(problem, self.points), max(found.noise + left, least), rows.noise_range
        )
        spec = Spec(self.context.with_policy(checks_residuals=False), rows, layout)
        return Fit.of(dataclasses.replace(spec, unresolved=(pilot.noise - least) * rows.known_noise), pilot)

    def as_tables(self, data: Data) -> tuple[Tensor, Tensor]:
        """The mean target and the total weight of each run at each place."""
        blank, cells = data.y.new_zeros(len(self.points), len(self.places)), (self._runs, self._places)
        weights, sums = (
            blank.index_put(cells, part, accumulate=True) for part in (data.weights, data.weights * data.y)
        )
        return sums / weights.clamp_min(1e-300), weights

    def _loadings(self, values: Tensor, weights: Tensor) -> Loadings:
        """Cubic, unless the places are too uneven, or a spline would ring at a kink by more than hats miss.

        A spline would also carry inwards what is unknown of a domain that reaches past the places.
        """
        column, count = self.context.inputs[self.axis], min(len(self.places), MOST_KNOTS)
        sizes = [
            *itertools.takewhile(lambda size: size < count, (round(4 * 1.4**step) for step in itertools.count())),
            count,
        ]
        picks = (torch.linspace(0, len(self.places) - 1, size, device=values.device).round().long() for size in sizes)
        is_cubic = may_be_cubic(self.context.constraints, self.axis) and torch.equal(column.ends, self.places[[0, -1]])
        axes = [Axis(self.places[pick], is_cubic) for pick in picks]
        axes = [axis if axis.overshoot <= settings.OVERSHOOT else Axis(axis.knots) for axis in axes]
        found = principal_curves(values, weights, self.places, axes)
        if len(found.axis) >= len(self.places) and _rings(found, self.context.constraints, self.axis):
            return found._replace(axis=Axis(found.axis.knots))
        return found

    def _block(self, found: Loadings, budget: int) -> tuple[CurveBlock, float]:
        """The block, and the variance at a point of the terms that it leaves out."""
        # A run's own error in a score is not known yet, so a small part of the scores' variance stands in for it.
        spreads = (found.scores - found.scores.median(0).values).abs().median(0).values
        precisions = (found.errors + settings.CLEAN * spreads.square()).reciprocal()
        shares = precisions / precisions.amax(0)
        means = (shares * found.scores).sum(0) / shares.sum(0)
        variances = (shares * (found.scores - means).square()).sum(0) / shares.sum(0)
        noises = found.errors.amin(0).tolist()  # Those of the scores of weight 1.
        terms, sds, kept, error, left = list[KernelBlock](), [], [], 0.0, 0.0
        for place, (variance, noise) in enumerate(zip(variances.tolist(), noises, strict=True)):
            remaining, room = float(variances[place:].sum()), budget - sum(1 + term.size for term in terms)
            is_worthwhile = (
                remaining > NEGLECTED * error and variance > noise and not self.context.options.deadline.passed
            )
            if (is_worthwhile and room > settings.FEW_KNOTS) or not terms:
                scores = Data(self.points, found.scores[:, place] - means[place], shares[:, place])
                term, unknown, run_variance = self._term(scores, max(variance, noise), noise, error, room // 3)
                error += unknown + run_variance
            elif max(variance, float(means[place]) ** 2) > NEGLECTED**2 * error:
                term, run_variance = terms[0].emptied(), max(variance - noise, 0.0)
            else:
                left += (variance + float(means[place]) ** 2) / len(self.places)
                continue
            terms.append(term)
            sds.append([math.sqrt(float(means[place]) ** 2 + variance + noise), math.sqrt(run_variance)])
            kept.append(place)
        return CurveBlock.of(self.axis, found.axis, found.table[:, kept], means.new_tensor(sds).mT, terms), left

    def _term(
        self, scores: Data, variance: float, noise: float, error: float, most: int
    ) -> tuple[KernelBlock, float, float]:
        """The GP of one term's centred `scores`, its variance at a new run, and that of a run's own error.

        It is resolved no better than the `error` of the terms before it makes worth while.
        """
        data, dims = Data(scores.X, scores.y / math.sqrt(variance), scores.weights), list(self.axes)
        start = starts.untrained(self.context.policy.first_kernel(self.context.problem, self.points), dims)
        start = dataclasses.replace(start, noise_range=(max(noise / variance, LEARNT_FLOOR), math.inf))
        layout, few = Layout([dims], self.axes), data.first(settings.JOINT_ROWS)
        points = [own.with_noise(own.noise).on(layout, few) for own in starts.by_ranks(start, dims)]
        trained = max(points, key=lambda point: point.value).climbed(settings.ITERATIONS, self.context.options.deadline)
        unknown, own_noise = trained.gaussian.typical_variance() * few.count / data.count, trained.pilot.noise
        tolerance = Target(max(unknown, NEGLECTED * error / variance), own_noise, most).tolerance
        matrices = trained.pilot.kernel.rescaled(variance).factors(layout)[0]
        rows = data.first(settings.FEW_ROWS)
        term = kernel_block(self.axes, matrices, rows, tolerance * variance, max(most, 2), trained.spent())
        return term, unknown * variance, max(own_noise * variance - noise, 0.0)


def _rings(found: Loadings, constraints: Constraints, dim: int) -> bool:
    """Whether the runs' splines break a shape along the axis at their control points more than at the places."""
    shapes = tuple(
        c.with_dims([dim]) for c in constraints if isinstance(c, Derivative) and c.covers(dim) and not c.has_units
    )
    values = found.scores[:PROBES] @ found.table.mT
    bases = (HatBasis.on([[dim]], {dim: axis}) for axis in (found.axis, Axis(found.axis.knots)))
    cubic, linear = (
        float(InequalitySystem(basis, shapes, values.device).violation(values).square().mean()) for basis in bases
    )
    return cubic > 4 * linear + settings.RINGING
