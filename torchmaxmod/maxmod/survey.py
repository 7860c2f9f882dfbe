"""The pilot's first look at the data, on fine knots: which inputs matter, and whether they interact.

A kernel trained on two knots an input has a long lengthscale, and then no knot seems to matter; nor can single
moves see a bump or a pure interaction. So the pilot is trained first, on a layout that only the likelihood can afford.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.hyperparameters.pilot import EXPECTED_NOISE, Pilot, Trained
from torchmaxmod.kernels import anova
from torchmaxmod.kernels.anova import LENGTH, ROUGH, VARIANCE, Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod import repairs
from torchmaxmod.maxmod.fits import solve
from torchmaxmod.maxmod.residuals import trend_scores
from torchmaxmod.maxmod.sample import Anchor
from torchmaxmod.maxmod.schedule import restricted
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.working import settled
from torchmaxmod.posterior.data import Data


@dataclass(frozen=True)
class Survey:
    """Two trained pilots.

    Attributes:
        setting: With the rows as they saw them.
        apart: With a block for each input that matters.
        joint: With one block of them, on fewer rows; `None` if there can be no interaction.
        gain: What the joint pilot gains in evidence on its rows.
        doubt: The variance that the better of the two still allowed the inputs that it dropped.
    """

    setting: Setting
    apart: Trained
    joint: Trained | None = None
    gain: float = 0.0
    doubt: float = 0.0

    @property
    def best(self) -> Trained:
        return self.joint if self.joint and self.gain > 0 else self.apart

    @property
    def evidence(self) -> float:
        """Of the better of the two, for the user's y, to compare families by."""
        return self.setting.sample.log_jacobian + self.apart.value + max(self.gain, 0.0)


def rough_effects(setting: Setting, apart: Trained) -> dict[int, tuple[Axis, Tensor]]:
    """The axis and the estimated effect of each input that has steps or kinks."""
    layout, rough = apart.layout, (apart.pilot.kernel.raw[ROUGH].exp() > settings.ROUGH).tolist()
    if not any(rough[dim] for dim in layout.axes):
        return {}
    effects = layout.grids(solve(setting.unbound, layout, apart.pilot, None, apart.gaussian).coefficients)
    return {dim: (axis, values) for (dim, axis), values in zip(layout.axes.items(), effects, strict=True) if rough[dim]}


def input_price(setting: Setting) -> float:
    return max(settings.LEAST_PRICE, math.log(len(setting.inputs) / 4))


def make_survey(setting: Setting, rival: Survey | None = None) -> Survey:
    """With a `rival` under another family, a sum that is far behind its sum is not followed up."""
    data, options, start = setting.data, setting.options, setting.start
    dims, domain, categories = _candidates(setting), setting.problem.domain, setting.problem.columns.categories
    count = settings.PILOT_KNOTS if len(dims) <= settings.JOINT_INPUTS else settings.WIDE_PILOT_KNOTS
    smooth = {dim: setting.inputs[dim].can_be_smooth for dim in dims}
    axes = {dim: Axis(setting.inputs[dim].spread(count, smooth[dim]), smooth[dim]) for dim in dims}
    if setting.exploring:
        form = "curved" if setting.bends else "noisy"
        kernel = Anova(anova.column("centre", domain, form).clone(), Placement.of_box(domain, categories), form)
    else:
        kernel = Anova(anova.column("centre", domain).clone(), Placement.of_rows(data.X, domain, categories))
    first = Pilot(kernel, 1.0, setting.sample.noise_range).with_noise(settings.FIRST_NOISE)
    first = first.with_kernel(VARIANCE, dims, -math.log(max(len(dims), 1)))
    short = first.with_kernel(LENGTH, dims, math.log(settings.SHORT_LENGTH)).with_at_least(
        ROUGH, dims, settings.SOME_ROUGHNESS
    )
    layout = Layout([[dim] for dim in dims], axes)
    # With many rows the residuals show a level that stands apart. With few, only a start that expects it does.
    coded = [dim for dim in dims if 2 < len(setting.inputs[dim].values) <= data.count // 2]
    starts = [first] if setting.exploring else [first, short]
    if coded and data.count <= settings.FEW_FOR_REPAIRS and not setting.exploring:
        starts.append(first.with_at_least(ROUGH, coded, 1.0))
    everything, anchor = _additive(setting, layout, starts)
    setting, data = setting.around(anchor), everything.data
    apart, doubt = _pruned(setting, everything, set(start.axes))
    if (
        rival
        and Survey(setting, apart).evidence < Survey(rival.setting, rival.apart).evidence - settings.BEHIND * data.count
    ):
        return Survey(setting, apart, doubt=doubt)
    axes = {**axes, **apart.layout.axes}
    if _may_be_plain(setting):
        rbf = dataclasses.replace(first, kernel=Anova.plain_on(domain)).with_noise(math.exp(EXPECTED_NOISE))
        joint = rbf.trained(Layout([dims], axes), data, options.iterations(settings.ITERATIONS))
        gain = joint.value - apart.value + settings.PLAINNESS
        return Survey(setting, apart, joint if gain > 0 or options.structure == "tensor" else None, gain)
    if len(dims) > settings.JOINT_INPUTS:
        dims = list(apart.layout.active_dims)
    if options.structure == "tensor":
        strength = apart.pilot.kernel.raw[VARIANCE].tolist()
        dims = sorted(dims, key=lambda dim: -math.inf if dim in start.axes else -strength[dim])[: settings.JOINT_INPUTS]
    if (
        options.structure == "additive"
        or (options.late and options.structure != "tensor")
        or not 1 < len(dims) <= settings.JOINT_INPUTS
    ):
        return Survey(setting, apart, doubt=doubt)
    few, layout, pilot = data.first(settings.JOINT_ROWS), Layout([dims], axes), apart.pilot
    # What the sum left unexplained may be an interaction of inputs that showed no effect of their own.
    warm = (
        dataclasses.replace(pilot, noise_range=first.noise_range)
        .with_at_least(VARIANCE, dims, min(pilot.noise, 0.1) / len(dims))
        .with_noise(pilot.noise / 2)
    )
    starts = (
        [warm, first]
        if pilot.noise > 1e-3 and not setting.exploring and few.count <= settings.JOINT_ROWS // 2
        else [warm]
    )
    joint = max(_tried(setting, starts, layout, few, settings.FOUND), key=lambda trial: trial.value)
    joint, joint_doubt = _pruned(setting, joint, set(start.axes if few is data else apart.layout.axes))
    plain = apart if few is data else apart.pilot.trained(apart.layout, few, settings.WARM_ITERATIONS)
    gain = joint.value - plain.value
    return Survey(setting, apart, joint, gain, joint_doubt if gain > 0 and few is data else doubt)


def _tried(setting: Setting, starts: Sequence[Pilot], layout: Layout, data: Data, enough: float) -> Iterator[Trained]:
    """`starts`, trained in turn until one errs on new rows by less than `enough`."""
    for pilot in starts:
        trial = pilot.trained(layout, data, setting.options.iterations(settings.ITERATIONS))
        yield trial
        if setting.options.late or trial.pilot.noise + trial.gaussian.typical_variance() < enough:
            return


def _may_be_plain(setting: Setting) -> bool:
    """Whether a loop's few rows may be better served by the plain kernel, on one grid that the budget can resolve."""
    problem, options = setting.problem, setting.options
    size = math.prod(
        max(len(setting.start.knots.get(dim, ())), settings.PLAIN_KNOTS) for dim in range(len(setting.inputs))
    )
    suited = options.structure != "additive" and problem.family.is_conjugate and not problem.columns.has_levels
    return setting.exploring and suited and size <= options.budget(problem, 1.0)


def _candidates(setting: Setting) -> list[int]:
    """The inputs that vary; of very many, those that correlate most with y. The residuals bring the others back."""
    data, kept = setting.data, set(setting.start.axes)
    if setting.options.optimising:
        return list(range(len(setting.inputs)))
    varied = [
        dim for dim, column in enumerate(setting.inputs) if len(column.values) > 1 and data.y.max() > data.y.min()
    ]
    most = max(2 * settings.JOINT_INPUTS, data.count // settings.ROWS_FOR_AN_INPUT)
    if len(varied) > most:
        scores = trend_scores(setting.inputs, data, data.y).tolist()
        varied = sorted(varied, key=lambda dim: -scores[dim])[:most]
    return sorted({*varied, *kept})


def _additive(setting: Setting, layout: Layout, starts: Sequence[Pilot]) -> tuple[Trained, Anchor | None]:
    """The best of `starts`, with knots for the steps and cycles that `layout` misses; and its anchor.

    The monotone constraints judge too, or the pilot would go after wiggles that the fit can never have.
    """
    setting, refuted = setting.unbound, list[Layout]()
    if not setting.problem.family.is_conjugate:
        setting = settled(setting, solve(setting, layout, starts[0], None))[0]
    trials = _tried(setting, starts, layout, setting.data, settings.CLEAN)
    fits = [
        (solve(setting, layout, trial.pilot, None, trial.gaussian), trial.value - trial.log_likelihood)
        for trial in trials
    ]
    setting, fit = settled(setting, max(fits, key=lambda pair: pair[0].score + pair[1])[0])
    for _ in range(settings.MOST_REPAIRS * (not setting.exploring)):
        candidates = repairs.along_inputs(setting, fit.basis, fit.pilot, fit.residuals(setting.data))
        affordable = (repair for repair in candidates if repair.layout.size <= settings.PILOT_SIZE)
        better = repairs.first_accepted(setting, affordable, fit, setting.data, refuted)
        if better is None:
            break
        setting, fit = settled(setting, better)
    return fit.pilot.trained(fit.basis, setting.data, 0), setting.sample.anchor


def _pruned(setting: Setting, trained: Trained, kept: set[int]) -> tuple[Trained, float]:
    """Without the inputs, weakest first, that do not earn the price of having been picked from all.

    Also returns what that takes out of the posterior: the squared change of the mean, and the fall of the variance.
    """
    layout, data = trained.layout, trained.data
    pilot = trained.pilot.with_noise(max(trained.pilot.noise, settings.INPUT_NOISE))
    strength = pilot.kernel.raw[VARIANCE].tolist()
    queue = [] if setting.options.optimising else sorted(set(layout.axes) - kept, key=strength.__getitem__)
    evidence, misses, count = _evidence(pilot, layout, data) if queue else 0.0, 0, 1
    while queue and misses <= settings.PATIENCE:
        smaller = Layout(restricted(layout.blocks, set(layout.axes) - set(queue[:count])), layout.axes)
        without = _evidence(pilot, smaller, data)
        if without > evidence - input_price(setting) and smaller.axes:
            # After a success, try twice as many at once: there may be hundreds.
            layout, evidence, queue, misses, count = smaller, without, queue[count:], 0, 2 * count
        else:
            queue, misses, count = (queue, misses, 1) if count > 1 else (queue[1:], misses + 1, 1)
    if layout is trained.layout:
        return trained, 0.0
    pruned = trained.pilot.trained(layout, data, 2 * (len(layout.blocks) == 1))
    before, after = trained.gaussian, pruned.gaussian
    change = float((before.fitted() - after.fitted()).square().mean())
    return pruned, change + max(before.typical_variance() - after.typical_variance(), 0.0)


def _evidence(pilot: Pilot, layout: Layout, data: Data) -> float:
    return float(pilot.gaussian(layout, data).log_marginal_likelihood())
