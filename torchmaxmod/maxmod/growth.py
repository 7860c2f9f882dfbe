"""The search as a function of a problem: rounds until it stops, on every rank alike."""

import functools
import time
from collections.abc import Callable

import torch

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import from_first_rank, total
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.joint import Mixed
from torchmaxmod.families.base import Family
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.inference.solution import Solution
from torchmaxmod.maxmod import repairs
from torchmaxmod.maxmod.family_choice import best_survey, candidates
from torchmaxmod.maxmod.fits import Fit, solve
from torchmaxmod.maxmod.history import Round, moves_between
from torchmaxmod.maxmod.interpolation import interpolates, towards_interpolation
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.plan import Plan, make_plan
from torchmaxmod.maxmod.residuals import find_patterns, twist
from torchmaxmod.maxmod.sample import Anchor, Sample
from torchmaxmod.maxmod.search import Search
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.training import handed_over
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.problem import Problem


class Growth:
    """Grows `basis` for `problem`. It reads the noise of `own`, and changes nothing that it is given.

    The first rank decides and tells the others; all ranks sum over their own rows.

    Attributes:
        problem: Under the family that the evidence chose.
        own: `own`, for that family.
        fit: The present basis and pilot.
        stopped: As in `History`, or `"running"`.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options) -> None:
        self.options, self._started, problems = options, time.perf_counter(), candidates(problem, own)
        contexts = [Setting(Sample.of(p, own.suited_to(p, problem)), options, basis) for p in problems]

        def decide() -> tuple[type[Family], Anchor | None, Plan, float, float]:
            survey = best_survey(contexts)
            return (
                survey.setting.problem.family,
                survey.setting.sample.anchor,
                make_plan(survey),
                survey.best.pilot.noise,
                survey.doubt,
            )

        family, anchor, plan, self._least_noise, doubt = from_first_rank(decide, problem.group)
        self.problem, setting = next(pair for pair in zip(problems, contexts, strict=True) if pair[0].family == family)
        self.own, self.setting = own.suited_to(self.problem, problem), setting.around(anchor)
        self.search = Search(self.setting, plan)
        self._doubt = doubt * self.setting.data.count / problem.count + min(plan.dropped, plan.unknown)
        self.fit, self.stopped, self._stage = self.search.fit, "running", 0

    @torch.no_grad()
    def step(self, done: int) -> Round | None:
        """The next round after `done` others, in the user's units; `None` when growth has stopped."""
        options, search, old = self.options, self.search, self.fit.basis
        if self.stopped == "running" and options.max_steps is not None and done >= options.max_steps:
            self.stopped = "max_steps"
        stages, new = (self._on_sample, self._on_all_rows, self._with_full_weights, self._for_exact_rows), None
        while self.stopped == "running":
            # Exact rows must be met, however long that takes.
            if self.problem.rows.exact is None and options.is_late(self.problem.group):
                self.stopped, new = "max_time", None if self._stage else self._on_sample(search.hurried)
                break
            if (new := stages[self._stage]()) is not None:
                break
            self._stage += 1
            if self._stage == len(stages):
                self.stopped = "max_knots" if search.crowded else "evidence" if options.tol is None else "tol"
        if new is None:
            return None
        self.fit, variance = new, self.setting.problem.scale**2
        seconds, self._started = time.perf_counter() - self._started, time.perf_counter()
        moves = moves_between(old, new.basis)
        return Round(
            moves,
            new.basis,
            new.criterion * variance,
            search.reward * variance,
            new.score,
            new.pilot.noise * variance,
            seconds,
        )

    def hyperparameters(self) -> Hyperparameters:
        """A copy of `own`, with what the pilot knows of its trainable parameters."""
        # Noise that the survey, with its fine knots and all interactions, clearly did not need is the basis's doing.
        unresolved = max(
            self.search.unresolved,
            self.fit.pilot.noise - self.fit.excess - settings.CLEARLY_NOISIER * self._least_noise,
        )
        return handed_over(self.fit.pilot, self.setting.sample, self.own, self.problem, unresolved + self._doubt)

    def contradiction(self) -> str | None:
        """A message if the data want the interaction that a constraint forbids.

        The search then keeps the two inputs apart, so no row binds, and only the residuals tell.
        """
        setting = self.setting
        for shape in (c for c in self.problem.constraints if isinstance(c, Mixed)):
            residuals = self.fit.residuals(setting.data)
            score, variance = twist([setting.inputs[dim] for dim in shape.dims], setting.data, residuals)
            if -shape.sign * score > settings.TWISTED and variance > settings.MATERIAL:
                return (
                    f"The data contradict {self.problem.columns.named(shape)}: they show the opposite interaction, "
                    f"worth about {min(variance, 1):.0%} of the variance of y. The fit keeps the shape."
                )
        return None

    def shortfall(self, solution: Solution) -> str | None:
        """A message if the final fit leaves much that the residuals, or the pilot, show to be there."""
        options, setting, data = self.options, self.setting, self.setting.sample.everything
        if self.stopped not in ("evidence", "max_knots", "max_time") or options.tol is not None or setting.exploring:
            return None
        fitted = evaluation.evaluate(solution.basis, solution.mode.coefficients, data.X) * solution.problem.scale
        residuals = data.y - (fitted + solution.problem.loc - setting.problem.loc) / setting.problem.scale
        left = float(total(data.weights @ residuals.square(), data.group) / data.total_weight)
        found = [
            (p.variance, f" along {self.problem.columns.labels()[p.dim]}")
            for p in find_patterns(setting.inputs, data, residuals)
            if p.score > settings.ALARM
        ]
        variance, where = max([*found, (min(self.search.unresolved, left) * (self.stopped != "evidence"), "")])
        if variance < max(settings.MATERIAL, settings.MATERIAL_TO_NOISE * left):
            return None
        remedy = (
            "Check the constraints, and the rows for outliers."
            if self.stopped == "evidence"
            else f"Raise {self.stopped}."
        )
        return f"The fit misses structure{where} worth about {min(variance, 1):.0%} of the variance of y. {remedy}"

    def _on_sample(self, move: Callable[[], Fit | None] | None = None) -> Fit | None:
        search = self.search

        def step() -> tuple:
            return (
                (move or search.step)() is not None,
                search.fit,
                search.setting.sample.anchor,
                search.reward,
                search.unresolved,
                search.crowded,
            )

        moved, self.fit, anchor, search.reward, search.unresolved, search.crowded = from_first_rank(
            step, self.problem.group
        )
        self.setting = search.setting = search.setting.around(anchor)
        return self.fit if moved else None

    def _on_all_rows(self) -> Fit | None:
        """Effects too weak for the sample show in the sums over all rows."""
        setting, group, fit, data = self.setting, self.problem.group, self.fit, self.setting.sample.everything
        if data is setting.data or self.options.tol is not None:
            return None

        data.statistics(fit.basis)  # all ranks add theirs, and then the first needs no more help
        self.fit = fit = from_first_rank(functools.partial(self._trained, data), group)
        patterns = find_patterns(setting.inputs, data, fit.residuals(data))
        for repair in repairs.for_patterns(setting, fit.basis, fit.pilot, patterns):
            if repair.layout.size <= self.search.plan.budget:
                data.statistics(repair.layout)
            if new := from_first_rank(lambda repair=repair: self.search.first_accepted([repair], fit, data), group):  # type: ignore[misc]
                return new
        return None

    def _with_full_weights(self) -> None:
        """Give heavy rows as much of their weight as the basis can bear, by evidence."""
        sample, fit, group = self.setting.sample, self.fit, self.problem.group
        heavy = total((sample.table[:, 1] > settings.HEAVY * sample.typical_weight).sum(), group)
        if not heavy or self.problem.rows.exact is not None or not self.problem.family.is_conjugate:
            return
        scored = []
        for share in settings.TEMPERINGS:
            rows = sample.all_rows(share)
            rows.statistics(fit.basis)
            scored.append((from_first_rank(functools.partial(self._trained, rows), group), share))
            if len(scored) > 1 and scored[-1][0].score < scored[-2][0].score:
                break
        self.fit, share = max(scored, key=lambda pair: pair[0].score)
        self.search.unresolved = share * self.fit.pilot.noise

    def _trained(self, data: Data) -> Fit:
        fit = self.fit
        found = fit.pilot.trained(fit.basis, data, settings.WARM_ITERATIONS)
        return solve(self.setting, fit.basis, found.pilot, fit, found.gaussian)

    def _for_exact_rows(self) -> Fit | None:
        setting, fit = self.setting, self.fit
        if self.problem.rows.exact is None or interpolates(setting, fit, self.problem, self.hyperparameters()):
            return None
        layout = towards_interpolation(setting, fit, self.search.plan.budget)
        return None if layout is None else solve(setting, layout, fit.pilot, fit)
