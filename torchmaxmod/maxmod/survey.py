"""The pilot's first look at the data, on fine knots: which inputs matter, and whether they interact.

A kernel trained on two knots an input has a long lengthscale, and then no knot seems to matter; nor can single
moves see a bump or a pure interaction. So the pilot is trained first, on a layout that only the likelihood can afford.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import TRIES
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.kernels import anova
from torchmaxmod.kernels.anova import BLEND, COUPLING, LENGTH, RANK, ROUGH, TREND, VARIANCE, WARP, Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.candidate import Candidate, solve
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import beats
from torchmaxmod.maxmod.linearisation import relinearised
from torchmaxmod.maxmod.noise import does_harm, unweighed, with_profile
from torchmaxmod.maxmod.proposals import Repair, as_seasons
from torchmaxmod.maxmod.repairs import Repairer
from torchmaxmod.maxmod.residuals import dependence, find_structure
from torchmaxmod.maxmod.schedule import restricted
from torchmaxmod.maxmod.search_data import Anchor
from torchmaxmod.maxmod.slope_noise import with_slope_noise
from torchmaxmod.posterior.slopes import WithSlopes


@dataclass(frozen=True)
class Survey:
    """One or two trained pilots.

    Attributes:
        context: With the rows as they saw them.
        additive: With a block for each input that matters.
        axes: The pilot's knots for every input that it tried.
        joint: With one block of all inputs that matter, on the first `JOINT_ROWS`; `None` if they cannot interact.
        gain: By how much its log marginal likelihood exceeds the additive pilot's on those rows.
    """

    context: Context
    additive: Trained
    axes: dict[int, Axis]
    joint: Trained | None = None
    gain: float = 0.0

    @property
    def best(self) -> Trained:
        return self.joint if self.joint and self.gain > 0 else self.additive


def additive_survey(context: Context) -> Survey:
    """Train the pilot as a sum over the inputs, and drop those that do not matter."""
    data, dims, axes = context.data, tried_inputs(context), {}
    count = settings.PILOT_KNOTS if len(dims) <= settings.JOINT_INPUTS else settings.FEW_KNOTS
    for dim in dims:
        # What hats miss of a smooth effect would pass for roughness.
        smooth = context.inputs[dim].can_be_smooth
        axes[dim] = Axis(context.inputs[dim].spread(count, smooth), smooth)
    first, layout = first_pilot(context, dims), Layout(zip(dims), axes)
    starts = [first]
    if (ranked := _by_ranks(first, dims)) is not first:
        starts = [max(first, ranked, key=lambda start: float(start.gaussian(layout, data).log_marginal_likelihood()))]
    if not context.exploring and data.count <= settings.JOINT_ROWS:
        # More rows would show a wiggle in their residuals, which makes this second start needless.
        short = ranked.with_at_most(LENGTH, dims, settings.SHORT_LENGTH)
        starts.append(short.with_at_least(ROUGH, dims, settings.ROUGH))
    trained, anchor = _trained_sum(context.for_pilot, layout, starts)
    context = context.around(anchor)
    additive = _pruned(context, trained, set(context.start.axes))
    return Survey(context, additive, axes | additive.layout.axes)


def with_interactions(survey: Survey) -> Survey:
    """`survey` with a joint pilot, unless a loop is to try the plain kernel first."""
    return survey if survey.context.may_be_plain else with_joint_pilot(survey)


def with_joint_pilot(survey: Survey) -> Survey:
    """`survey` with a joint pilot, if the options and the number of inputs allow one."""
    context, additive, dims = survey.context, survey.additive, list(survey.axes)
    options, given = context.options, set(context.start.axes)
    if len(dims) > settings.JOINT_INPUTS:
        dims = list(additive.layout.active_dims)
    if options.structure == "tensor":
        strength = additive.pilot.kernel.raw[VARIANCE].tolist()
        dims = sorted(dims, key=lambda dim: (dim not in given, -strength[dim]))[: settings.JOINT_INPUTS]
    elif options.structure == "additive" or options.late:
        return survey
    if not 1 < len(dims) <= settings.JOINT_INPUTS:
        return survey
    few, layout, noise = additive.data.first(settings.JOINT_ROWS), Layout([dims], survey.axes), additive.pilot.noise
    # What the sum left unexplained may be an interaction of inputs that showed no effect of their own.
    start = dataclasses.replace(additive.pilot, noise_range=context.rows.noise_range).with_noise(noise / 2)
    start = start.with_at_least(VARIANCE, dims, min(noise, 2 * settings.FIRST_NOISE) / len(dims))
    joint = context.train(start, layout, settings.ITERATIONS, few)
    if joint.pilot.noise > settings.MATERIAL_TO_NOISE and not context.exploring:
        short = _at_the_rows_spacing(start, dims, few.count)
        if short.trained(layout, few, 0).log_likelihood > joint.log_likelihood - settings.DECISIVE:
            joint = max(joint, context.train(short, layout, settings.ITERATIONS, few), key=lambda each: each.value)
    sees_all = few is additive.data
    joint = _pruned(context, joint, given if sees_all else set(additive.layout.axes))
    rival = additive if sees_all else context.train(additive.pilot, additive.layout, settings.WARM_ITERATIONS, few)
    return dataclasses.replace(survey, joint=joint, gain=joint.value - rival.value)


def _at_the_rows_spacing(pilot: Pilot, dims: Sequence[int], count: int) -> Pilot:
    """About an RBF kernel whose lengthscale is the distance between rows. From a long one, ripples pass for noise."""
    length, noise = count ** (-1 / len(dims)), settings.MATERIAL_TO_NOISE
    # An RBF correlation is its mean plus the rest times a centred one, which gives the variances and the coupling.
    mean = min(math.sqrt(2 * math.pi) * length, 1 / 2)
    coupling = mean ** -len(dims) / (1 - noise)
    pilot = dataclasses.replace(pilot, kernel=dataclasses.replace(pilot.kernel, cycles=()))
    for parameter, value in ((LENGTH, length), (VARIANCE, (1 / mean - 1) / coupling), (COUPLING, coupling)):
        pilot = pilot.with_kernel(parameter, dims, math.log(value))
    return pilot.with_kernel(WARP, dims, 0.0).with_at_most(TREND, dims, settings.MATERIAL).with_noise(noise)


def with_uneven_noise(survey: Survey) -> Survey:
    """`survey` under the profile that its errors show, made afresh for as long as that changes some weights by much.

    With wrong weights a pilot spends knots and roughness on the noisiest rows, and then sees too little noise there.
    """
    if survey.context.problem.rows.gradients is not None:
        return _with_slope_noise(survey)
    for _ in range(TRIES):
        context, additive, old = survey.context, survey.additive, survey.context.problem.noise
        basis = HatBasis.on(additive.layout.blocks, additive.layout.axes)
        noise = with_profile(context, survey.best.gaussian, basis, additive.gaussian.mean)
        if not (noise.weighs or old.weighs):
            return dataclasses.replace(survey, context=context.under(noise))
        rises = noise.fitted_variances(context.data.X) / old.fitted_variances(context.data.X)
        if old.weighs and noise.weighs and rises.max() < settings.CLEARLY_NOISIER * rises.median():
            break
        weighed = with_interactions(additive_survey(context.under(noise)))
        if noise.weighs and does_harm((survey.best.gaussian, None), (weighed.best.gaussian, None), weighed.context):
            return dataclasses.replace(survey, context=context.under(unweighed(noise, old)))
        survey = weighed
    return survey


def _with_slope_noise(survey: Survey) -> Survey:
    """`survey`, made afresh under the noise that it shows the observed derivatives to have, if that gains much."""
    best = survey.best
    context, trained = with_slope_noise(survey.context, best.pilot, best.layout, best.data.stacked.count)
    if trained.value < best.value + settings.DECISIVE:
        return survey
    return with_interactions(additive_survey(context))


def expected_error(trained: Trained) -> float:
    """The mean squared error that a pilot expects on new rows."""
    return trained.pilot.noise + trained.gaussian.typical_variance()


def tried_inputs(context: Context) -> list[int]:
    """The inputs that vary; of very many, those that y depends on most. The residuals bring the others back."""
    data, inputs = context.data, context.inputs
    if context.options.optimising:
        return list(range(len(inputs)))
    sloped = data.slopes.any(0).tolist() if isinstance(data, WithSlopes) else [False] * len(inputs)
    responds = bool(data.y.max() > data.y.min()) or any(sloped)
    varied = [dim for dim, column in enumerate(inputs) if sloped[dim] or (len(column.values) > 1 and responds)]
    most = max(2 * settings.JOINT_INPUTS, data.count // settings.FEW_KNOTS)  # More could not have a few knots each.
    if len(varied) > most:
        scores = dependence(inputs, data)
        varied = sorted(varied, key=lambda dim: -scores[dim])[:most]
    return sorted({*varied, *context.start.axes})


def first_pilot(context: Context, dims: Sequence[int]) -> Pilot:
    """The hyperparameters at the centres of their priors, with the variance of y shared out among `dims`."""
    domain, categories = context.problem.domain, context.problem.columns.categories
    if context.exploring:
        form, placement = "curved" if context.bends else "noisy", Placement.of_box(domain, categories)
    else:
        form, placement = "full", Placement.of_rows(context.data.X, domain, categories)
    pilot = Pilot(Anova(anova.column("centre", domain, form).clone(), placement, form), 1.0, context.rows.noise_range)
    return pilot.with_noise(settings.FIRST_NOISE).with_kernel(VARIANCE, dims, -math.log(max(len(dims), 1)))


def _by_ranks(pilot: Pilot, dims: Sequence[int]) -> Pilot:
    """A pilot that measures the skewed inputs among `dims` by their ranks; `pilot` itself if there are none.

    In an even mix of values and ranks, the gap before a stray value takes up half of the kernel's range. The function
    overshoots within that gap, and no small step of training leads from there to the ranks.
    """
    skewed, prior = [dim for dim in dims if pilot.kernel.placement.skewed[dim]], anova.PARAMETERS["rank"]
    mostly_ranks = prior.centre + 3 * prior.width  # These log odds give the ranks a share of 99%.
    return pilot.with_kernel(RANK, skewed, mostly_ranks) if skewed else pilot


def _trained_sum(context: Context, layout: Layout, starts: Sequence[Pilot]) -> tuple[Trained, Anchor | None]:
    """The best of `starts`, with knots for the steps and cycles that `layout` misses; and where it is linearised.

    The monotone constraints count too, or the pilot would go after wiggles that the fit can never have.
    """
    if not context.problem.is_conjugate:
        context = relinearised(context, solve(context, layout, starts[0], None))[0]
    fits: list[tuple[float, Candidate]] = []
    for start in starts:
        start = dataclasses.replace(start, noise_range=context.rows.noise_range)
        trained = context.train(start, layout, settings.ITERATIONS)
        if context.options.late and not fits:  # An untrained pilot would pick the inputs blindly.
            trained = trained.pilot.trained(layout, context.data, settings.QUICK_ITERATIONS)
        fit = solve(context, layout, trained.pilot, None, trained.gaussian)
        fits.append((_score(fit, trained), fit))
        if context.options.late or expected_error(trained) < settings.CLEAN:
            break
    context, fit = relinearised(context, _better_start(context, fits))
    if seasonal := _with_seasons(context, fit, starts[0]):
        context, fit = relinearised(context, seasonal)
    repairer = Repairer()
    for _ in range(settings.MOST_REPAIRS):
        if (better := repairer.repaired(context, fit)) is None:
            break
        context, fit = relinearised(context, better)
    return context.train(_retrained_as_rbf(context, fit).pilot, fit.basis, 0), context.rows.anchor


def _better_start(context: Context, fits: Sequence[tuple[float, Candidate]]) -> Candidate:
    """The fit with the higher score, unless the judge prefers the later one, which started from a short lengthscale.

    The likelihood charges a short lengthscale for wiggles that the shape forbids, so it can take a step for noise.
    """
    (first_score, first), (last_score, last) = fits[0], fits[-1]
    if last_score > first_score:
        return last
    long, short = (fit.contestant(context.data) for fit in (first, last))
    return last if first.is_solved and beats(short, long) else first


def _with_seasons(context: Context, fit: Candidate, untrained: Pilot) -> Candidate | None:
    """A fit with cycles in its kernel, if the rows have seasons and the judge prefers that to `fit`.

    Training may have followed a season with a short lengthscale, or with roughness, and then its residuals hide it. So
    seasons are sought in what an `untrained` pilot leaves, which takes all but the trend for noise.
    """
    if context.exploring or context.options.late or not fit.basis.axes:
        return None
    data, repairer = context.data, Repairer()
    trend = untrained.with_noise(1.0).gaussian(fit.basis, data).mean
    residuals = data.y - evaluation.evaluate(fit.basis, trend, data.X)
    found = [s for s in find_structure(context.inputs, data, residuals, settings.SUSPICION) if s.period]
    if (repair := repairer.for_structures(context, fit, found)) is None:
        return None
    return repairer.judged(context, Repair(repair.layout, [as_seasons(fit.pilot, untrained, found)]), fit, data)


def _retrained_as_rbf(context: Context, fit: Candidate) -> Candidate:
    """`fit`, or the same basis under a kernel that starts as an RBF, if that is decisively likelier.

    From a long lengthscale, only the Matérn part of the blend can follow a quick function, so training settles on it.
    The RBF part fits at a lengthscale several times shorter, and no small step leads there.
    """
    kernel, dims = fit.pilot.kernel, list(fit.basis.axes)
    matern_share = kernel.raw[BLEND, 0].exp()  # The raw parameters are logarithms, those of the lengthscales too.
    if context.exploring or context.options.late or matern_share < 1 / 2:
        return fit
    prior = anova.PARAMETERS["blend"]
    start = fit.pilot.with_kernel(BLEND, slice(None), prior.centre - 3 * prior.width)
    start = start.with_kernel(LENGTH, dims, kernel.raw[LENGTH, dims] - 1).with_at_most(VARIANCE, dims, 1.0)
    old = context.train(fit.pilot, fit.basis, 0)
    goal = old.log_likelihood + settings.DECISIVE  # On noisy rows, shorter lengthscales often gain a little by chance.
    new = start.trained(fit.basis, context.data, settings.WARM_ITERATIONS, context.options.deadline, goal)
    if new.log_likelihood <= goal:
        return fit
    smoother = solve(context, fit.basis, new.pilot, fit, new.gaussian)
    return smoother if _score(smoother, new) > _score(fit, old) else fit


def _score(fit: Candidate, trained: Trained) -> float:
    """The log posterior of the hyperparameters of `trained`, less what the shape costs its `fit`."""
    return fit.merit + trained.value - trained.log_likelihood


def _pruned(context: Context, trained: Trained, kept: set[int]) -> Trained:
    """Without the inputs, weakest first, that add too little to the log marginal likelihood; those `kept` stay.

    It stops once more than `PATIENCE` inputs in a row have had to stay, since the rest are stronger still; after
    `max_time`, at the first.
    """
    layout, data = trained.layout, trained.data
    # With next to no noise, an input that only absorbs the ringing of another's spline would seem to matter.
    pilot = trained.pilot.with_noise(max(trained.pilot.noise, settings.RINGING))
    strength = pilot.kernel.raw[VARIANCE].tolist()
    queue = sorted(set(layout.axes) - kept, key=strength.__getitem__)
    if context.options.optimising or not queue:
        return trained
    penalty = max(0.5, math.log(len(context.inputs) / 4))  # Among more inputs, the best fits more by chance.
    best, misses, count = trained.log_likelihood, 0, 1
    if trained.pilot.noise < settings.RINGING:
        best = float(pilot.gaussian(layout, data).log_marginal_likelihood())
    while queue and misses <= (0 if context.options.late else settings.PATIENCE):
        smaller = Layout(restricted(layout.blocks, set(layout.axes) - set(queue[:count])), layout.axes)
        without = float(pilot.gaussian(smaller, data).log_marginal_likelihood())
        if without > best - penalty and smaller.axes:  # Then try twice as many at once, since there may be hundreds.
            layout, best, queue = smaller, without, queue[count:]
            misses, count = 0, 2 * count
        elif count > 1:
            count = 1
        else:
            queue, misses = queue[1:], misses + 1
    if layout is trained.layout:
        return trained
    # In one block the inputs' kernels multiply, so dropping some changes what suits the rest. In a sum it hardly does.
    return context.train(trained.pilot, layout, settings.QUICK_ITERATIONS if len(layout.blocks) == 1 else 0, data)
