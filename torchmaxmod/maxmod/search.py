"""A whole search: the loop on a sketch, on finished fits and on all rows, with the phases that stand around it."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.ranks import from_first_rank
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.maxmod.candidates import candidates
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.curves import fit_curves
from torchmaxmod.maxmod.exact import interpolates, towards_interpolation
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.handover import NoiseBound, estimates, handed_over
from torchmaxmod.maxmod.history import Round, Trial
from torchmaxmod.maxmod.levels import Shifted, first_shifts
from torchmaxmod.maxmod.loop import improve
from torchmaxmod.maxmod.moves.base import Turn
from torchmaxmod.maxmod.noise import for_new_rows
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import Policy
from torchmaxmod.maxmod.rounds import Grown, all_rounds, criterion, recorded
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import settled, train
from torchmaxmod.maxmod.working_rows import Assumptions, WorkingRows
from torchmaxmod.problem.copies import shows_copies
from torchmaxmod.problem.dependence import Dependence
from torchmaxmod.problem.noise import Noise
from torchmaxmod.problem.problem import Problem


class _Message(NamedTuple):
    """What the first rank has found on the sample, without the rows."""

    assumptions: Assumptions
    spec: dict[str, Any]
    pilot: Pilot
    trials: list[Trial]
    bound: NoiseBound | None
    for_new_rows: Noise | None


class Search:
    """Finds a basis and hyperparameters for `problem`. It reads the noise of `own`, and changes no argument.

    If the rows are sharded, every rank must make each call. The first decides, and all sum over their own rows.

    Attributes:
        fit: The best finished fit so far.
        trials: All that the loop has tried.
        stopped: As in `History`, or `"running"`.
        shifted: The shifts of a large category, if there is one.
    """

    fit: Fit

    def __init__(
        self, problem: Problem, start: HatBasis, own: Hyperparameters, options: Options, policy: Policy
    ) -> None:
        kernel = own.covar_module
        if not isinstance(kernel, AnovaKernel) or not all(p.requires_grad for p in kernel.parameters()):
            policy = policy.on_grids()  # A block's own prior must not stand in for a kernel that the user has chosen.
        has_copies = policy.merges_copies and problem.rows.exact is None and shows_copies(problem.rows, problem.group)
        problem = dataclasses.replace(problem, dependence=Dependence(bool(has_copies)))
        self._given, self._own, self.start, self.options, self.policy = problem, own, start, options, policy
        self._ranks = problem.group, problem.domain.device
        self.trials, self.stopped = list[Trial](), "running"
        self._problems = {(each.family, each.link): each for each in candidates(problem, own)}
        self._bound: NoiseBound | None = None
        self._for_new_rows: Noise | None = None
        self.shifted: Shifted | None = None

    @property
    def has_fit(self) -> bool:
        return "fit" in vars(self)

    @torch.no_grad()
    def run(self, tick: Callable[[], object] = bool) -> None:
        """Search, and call `tick` after each trial."""
        rows = [WorkingRows.of(each, self._own.suited_to(each, self._given)) for each in self._problems.values()]
        if shifts := first_shifts(rows, self.options, self.policy, self.start):
            rows = [each.rows_without_category() for each in shifts]
        context = Context.of(rows[0].problem, rows[0].picked.X, self.options, self.policy, self.start)
        survey = Survey(context, rows)
        if not shifts and (curves := fit_curves(survey)) is not None:
            self.fit, trial, self._bound = curves
            self.trials, self.stopped = [trial], self._why_stopped(self.fit)
            return
        message = from_first_rank(lambda: self._on_sample(survey, tick), *self._ranks)
        if self._given.group is not None:
            self._take_over(message, survey)
        if self.policy.on_all_rows and not self.fit.rows.is_whole and not self._is_late():
            spec = dataclasses.replace(self.fit.spec, rows=self.fit.rows.everything())
            self.fit = train(spec, [self.fit.trained.pilot], settings.WARM_ITERATIONS)
            self._improve(self.policy.on_all_rows, survey, tick)
        self.stopped = self._why_stopped(self.fit)
        if shifts:
            first = next(each for each in shifts if each.fit.rows.family == self.fit.rows.family)
            self.shifted = first.joined_to(self.fit)
            self.fit = self.shifted.fit

    def _on_sample(self, survey: Survey, tick: Callable[[], object]) -> _Message:
        """The loop on sketches, and then on finished fits. Only the first rank runs this."""
        sketch = survey.first_sketch
        survey.sketches[sketch.rows.family] = sketch
        for trial, sketch in improve(sketch, self.policy.on_sketch, survey):  # noqa: B020
            survey.sketches[sketch.rows.family] = sketch
            self.trials.append(trial)
            tick()
        plan = self.policy.opening(sketch, survey)
        iterations = 0 if plan.pilot.kernel.plain or plan.pilot.kernel.tasks else settings.WARM_ITERATIONS
        self.fit = settled(train(plan.spec, [plan.pilot], iterations))
        self._improve(self.policy.on_plan, survey, tick)
        self.fit = fit = settled(self.fit, slope_noise=True)
        if not fit.spec.is_late():
            self._bound = NoiseBound.of(survey.likeliest(fit.rows.family))
            self._for_new_rows = for_new_rows(fit, survey.shown_noise(fit))
        spec = {name: value for name, value in vars(fit.spec).items() if name not in ("context", "rows")}
        return _Message(fit.rows.assumptions, spec, fit.trained.pilot, self.trials, self._bound, self._for_new_rows)

    def _take_over(self, message: _Message, survey: Survey) -> None:
        """Make the first rank's fit on this rank's own rows."""
        rows = next(each for each in survey.candidates if each.family == message.assumptions.family)
        self.fit = Fit.of(Spec(survey.context, rows.assuming(message.assumptions), **message.spec), message.pilot)
        self.trials, self._bound, self._for_new_rows = message.trials, message.bound, message.for_new_rows

    def _why_stopped(self, fit: Fit) -> str:
        if self._is_late() and self._given.rows.exact is None:  # Exact rows are met however long that takes.
            return "max_time"
        over_budget = fit.spec.over_budget or any(trial.outcome == "over budget" for trial in self.trials)
        return "max_knots" if over_budget and not fit.layout.gridless else "evidence"

    def _improve(self, turns: Sequence[Turn], survey: Survey, tick: Callable[[], object]) -> None:
        for trial, fit in improve(self.fit, turns, survey):
            self.fit = fit
            self.trials.append(trial)
            tick()

    def _is_late(self) -> bool:
        return from_first_rank(lambda: self.options.deadline.passed, self._given.group)

    @property
    def problem(self) -> Problem:
        """Under the family that was chosen, with what the search has learnt of it."""
        learnt = self.fit.rows.problem
        level = self.fit.trained.pilot.noise * self.fit.rows.noise_unit * bool(learnt.noise.slope_ratios)
        noise = self._for_new_rows or learnt.noise
        noise = dataclasses.replace(noise, slope_ratios=learnt.noise.slope_ratios, slope_level=level)
        problem, dependence = self._problems[self.fit.rows.family], self.fit.rows.dependence(self.fit.pilot.noise)
        return dataclasses.replace(problem, parameters=learnt.parameters, noise=noise, dependence=dependence)

    @property
    def own(self) -> Hyperparameters:
        """The model's modules, for the family that was chosen."""
        return self._own.suited_to(self.problem, self._given)

    @property
    def basis(self) -> HatBasis:
        """That of `fit`, on the scale of `problem`."""
        return self.fit.basis.rescaled(self.fit.rows.problem.scale / self.problem.scale)

    def hyperparameters(self) -> Hyperparameters:
        """A copy of `own`, with what `fit` knows of its trainable parameters."""
        found = from_first_rank(functools.partial(estimates, self.fit, self._bound), *self._ranks)
        return handed_over(found, self.fit.rows, self.own, self.problem)

    def grow(self) -> Iterator[Round]:
        """The policy's rounds, and then any that exact rows need. `fit` goes back to the start, and follows them."""
        found = self.fit
        spec = dataclasses.replace(found.spec, rows=found.rows.sample_only())
        start = self.start.rescaled(self.problem.scale / found.rows.problem.scale).with_levels(found.layout.levels)
        self.fit = Fit.of(dataclasses.replace(spec, layout=start), found.trained.pilot)
        return self._grown(found, spec)

    def _grown(self, found: Fit, spec: Spec) -> Iterator[Round]:
        rounds, old = self.policy.rounds(found, self.start), self.start.without_levels

        def advance() -> tuple[Round, Layout, Pilot] | str:
            started = time.perf_counter()
            try:
                grown = next(rounds)
            except StopIteration as end:
                return end.value or self.stopped
            record = recorded(grown, old, self.problem.scale, time.perf_counter() - started)
            return record, grown.fit.layout, grown.fit.trained.pilot

        while not isinstance(step := from_first_rank(advance, *self._ranks), str):
            record, layout, pilot = step
            self.fit, old = Fit.of(dataclasses.replace(spec, layout=layout), pilot), record.basis
            yield record
        self.stopped = step
        if self.fit.layout.without_levels == found.layout.without_levels:
            self.fit = found
        for grown in self.meet_exact_rows():
            old = (record := recorded(grown, old, self.problem.scale, 0.0)).basis
            yield record

    def replay(self, device: torch.device) -> Callable[[], list[Round]]:
        """What gives the rounds that lead to `fit`, on that device. It holds the sample, but no matrices."""
        spec = dataclasses.replace(self.fit.spec, rows=self.fit.rows.sample_only())
        return functools.partial(all_rounds, spec, self.fit.trained.pilot, self.start, self.problem.scale, device)

    def meet_exact_rows(self) -> Iterator[Grown]:
        """Grow `fit` until the exact rows, if there are any, can be interpolated."""
        while self._given.rows.exact is not None and not interpolates(self.fit, self.problem, self.hyperparameters()):
            old = self.fit
            if (layout := towards_interpolation(old)) is None:
                return
            spec = dataclasses.replace(old.spec, context=old.context.without_deadline(), layout=layout)
            self.fit = Fit.of(spec, old.pilot, old.function)
            yield Grown(self.fit, criterion(old, self.fit))
