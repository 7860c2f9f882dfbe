"""The search as a function of a problem: rounds until it stops, on every rank alike."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import torch

from torchmaxmod import _settings as settings
from torchmaxmod._ranks import from_first_rank, total
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import HEAVIEST
from torchmaxmod.hyperparameters.pilot import Pilot
from torchmaxmod.inference.solution import Solution
from torchmaxmod.kernels.modules import AnovaKernel
from torchmaxmod.maxmod.candidate import Candidate, solve
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.family_choice import best_survey, candidates
from torchmaxmod.maxmod.gridless import Interacting
from torchmaxmod.maxmod.history import Round, moves_between
from torchmaxmod.maxmod.interpolation import interpolates, towards_interpolation
from torchmaxmod.maxmod.levels import first_shifts, with_shifts
from torchmaxmod.maxmod.loop import plain_or_joint
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.plan import Plan, make_plan
from torchmaxmod.maxmod.residuals import find_structure
from torchmaxmod.maxmod.search import Search
from torchmaxmod.maxmod.search_data import Anchor, SearchData
from torchmaxmod.maxmod.training import handed_over
from torchmaxmod.posterior.data import Data
from torchmaxmod.problem.noise import Noise
from torchmaxmod.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class _Opening:
    """What the first rank has decided before the first round."""

    choice: int  # among the candidate problems
    anchor: Anchor | None
    noise: Noise
    plan: Plan
    noise_variance: float  # as the survey's best pilot found it
    rows: int  # that this pilot saw
    interacting: Interacting | None


class Growth:
    """Grows `basis` for `problem`. It reads the noise of `own`, and changes nothing that it is given.

    The first rank decides and tells the others; all ranks sum over their own rows.

    Attributes:
        own: `own`, for the family that was chosen.
        progress: Where the search stands.
        stopped: As in `History`, or `"running"`.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options) -> None:
        # A gridless block brings its own prior, which must not stand in for a kernel that the user has chosen.
        kernel = own.covar_module
        if not isinstance(kernel, AnovaKernel) or not all(p.requires_grad for p in kernel.parameters()):
            options = dataclasses.replace(options, grids_only=True)
        self.options, self._started = options, time.perf_counter()
        self._handed: tuple[HatBasis, HatBasis] | None = None
        problems = candidates(problem, own)
        rows = [SearchData.of(p, own.suited_to(p, problem)) for p in problems]
        contexts = [
            Context(r, options, basis.rescaled(p.scale / r.problem.scale)) for p, r in zip(problems, rows, strict=True)
        ]

        shifts = first_shifts(contexts)
        contexts = [each.for_search() for each in shifts] or [
            Context(each.rows, options, each.start.without_levels) for each in contexts
        ]

        def decide() -> _Opening:
            survey = best_survey(contexts)
            survey, plan = plain_or_joint(survey) if survey.context.may_be_plain else (survey, make_plan(survey))
            chosen, anchor = survey.context.problem, survey.context.rows.anchor
            choice = [(p.family, p.link) for p in problems].index((chosen.family, chosen.link))
            best = survey.best
            return _Opening(
                choice, anchor, chosen.noise, plan, best.pilot.noise, best.data.count, Interacting.of(survey)
            )

        self._opening = opening = from_first_rank(decide, problem.group)
        self._chosen = problems[opening.choice]
        self._shifted = shifts[opening.choice] if shifts else None
        self.context = contexts[opening.choice].under(opening.noise).around(opening.anchor)
        self.own, self.search = own.suited_to(self._chosen, problem), Search(self.context, opening.plan)
        self.progress, self.stopped = self.search.progress, "running"
        self._stages = [
            self._on_sample,
            self._without_grids,
            self._with_form,
            self._on_all_rows,
            self._with_levels,
            self._with_full_weights,
            self._for_exact_rows,
        ]

    @property
    def problem(self) -> Problem:
        """Under the family that was chosen, with what the search has learnt of it so far."""
        learnt = self.context.problem
        return dataclasses.replace(self._chosen, parameters=learnt.parameters, noise=learnt.noise)

    @property
    def basis(self) -> HatBasis:
        """On the scale of `problem`."""
        found = self.progress.fit.basis
        if self._handed is None or self._handed[0] is not found:
            whole = found.with_levels(self._shifted.block) if self._shifted else found
            self._handed = found, whole.rescaled(self.context.problem.scale / self._chosen.scale)
        return self._handed[1]

    @torch.no_grad()
    def step(self, done: int) -> Round | None:
        """The next round after `done` others, in the user's units; `None` when growth has stopped."""
        options, old, moved = self.options, self.basis if done else self.basis.without_levels, False
        if self.stopped == "running" and options.max_steps is not None and done >= options.max_steps:
            self.stopped = "max_steps"
        while self.stopped == "running" and not moved:
            moved = self._stages[0]() or self._next_stage()
            # The search rebuilds gridless blocks after the grids, and a basis halfway there would be a step back.
            moved &= not (self.context.start.gridless and self._without_grids in self._stages[1:])
        if not moved:
            return None
        fit, variance, now = self.progress.fit, self.context.problem.scale**2, time.perf_counter()
        seconds, self._started = now - self._started, now
        figures = (
            fit.criterion * variance,
            self.progress.reward * variance,
            fit.log_likelihood,
            fit.pilot.noise * variance,
        )
        return Round(moves_between(old, self.basis), self.basis, *figures, seconds)

    def hyperparameters(self) -> Hyperparameters:
        """A copy of `own`, with what the pilot knows of its trainable parameters."""
        fit, opening = self.progress.fit, self._opening
        # Noise that the survey, with its fine knots and all interactions, clearly did not need is the basis's doing.
        unresolved = max(
            self.progress.unresolved,
            fit.pilot.noise - fit.shape_cost - settings.CLEARLY_NOISIER * opening.noise_variance,
        )
        pilot = self._with_unbiased_noise(fit)
        return handed_over(pilot, self.context.rows, self.own, self.problem, unresolved, self._noise_share())

    def _with_unbiased_noise(self, fit: Candidate) -> Pilot:
        """As in a regression, fitted parameters take up rows, and the likeliest noise is too small by their share."""
        context, count = self.context, max(self.problem.count, self.context.data.stacked.count)
        if context.rows.known_noise or context.options.optimising:
            return fit.pilot
        spent = sum(block.spent for block in fit.basis.gridless)
        if count <= settings.JOINT_ROWS:
            spent += context.train(fit.pilot, fit.basis, 0).spent()
        return fit.pilot.with_noise(fit.pilot.noise * count / max(count - spent, count / 2))

    def _noise_share(self) -> float:
        """The survey's noise over the fit's, with room for chance where the survey saw only some of the rows."""
        opening, problem = self._opening, self.problem
        if self.context.rows.known_noise or problem.noise.profile or problem.noise.forms:
            return 1.0  # Two estimates of uneven or heavy-tailed noise differ by far more than that room.
        error = math.sqrt(2 / opening.rows - 2 / problem.count)
        largest = opening.noise_variance * (1 + math.sqrt(2 * settings.DECISIVE) * error)
        return min(largest / self.progress.fit.pilot.noise, 1.0)

    def shortfall(self, solution: Solution) -> str | None:
        """A message if the final fit leaves much that the residuals, or the pilot, show to be there."""
        context, data, basis = self.context, self.context.rows.everything, solution.basis
        if self.stopped == "max_steps" or self.options.tol is not None or context.exploring:
            return None
        basis = basis if self.progress.fit.basis.levels else basis.without_levels  # The rows may still have offsets.

        def residuals_of(rows: Data) -> torch.Tensor:
            fitted = evaluation.evaluate(basis, solution.mode.coefficients[: basis.size], rows.X)
            fitted = solution.problem.loc + solution.problem.scale * fitted
            return rows.y - (fitted - context.problem.loc) / context.problem.scale

        residuals = residuals_of(data)
        left = float(total(data.weights @ residuals.square(), data.group) / data.total_weight)
        least = max(settings.MATERIAL, settings.MATERIAL_TO_NOISE * left)
        if left < least:
            return None
        found = find_structure(
            context.inputs, context.data, residuals_of(context.data), settings.ALARM, context.joint_dims(basis)
        )
        if not context.rows.is_whole:  # All rows are too many for the sets of inputs, but not for each one alone.
            found += find_structure(context.inputs, data, residuals, settings.ALARM)
        labels = self.problem.columns.labels()
        missed = [(s.variance, " along " + " and ".join(labels[dim] for dim in s.dims)) for s in found]
        slopes = self._shifted.interaction() if self._shifted else None
        if self._shifted and slopes and slopes[0] >= least:
            return (
                f"The effect of {labels[slopes[1]]} differs between the levels of {labels[self._shifted.block.dim]}, "
                f"by about {min(slopes[0], 1):.0%} of the variance of y. But with so many levels, each only shifts "
                "the function. Group them into a few hundred."
            )
        unresolved = min(self.progress.unresolved, left)
        crowded = [labels[dim] for dim in basis.smooth if not context.inputs[dim].can_be_smooth]
        if self.stopped != "evidence":
            missed.append((unresolved, ""))
        elif crowded and unresolved >= least:
            return (
                f"The rows lie too unevenly along {crowded[0]} for a spline, so the fit may miss about "
                f"{min(unresolved, 1):.0%} of the variance of y. Look for stray values, take that input's logarithm, "
                'or leave smooth at "auto".'
            )
        variance, where = max(missed, default=(0.0, ""))
        if variance < least:
            return None
        remedy = (
            "Check the constraints, and the rows for outliers"
            if self.stopped == "evidence"
            else f"Raise {self.stopped}"
        )
        return f"The fit misses structure{where} worth about {min(variance, 1):.0%} of the variance of y. {remedy}."

    def _on_first_rank(self, move: Callable[[], bool]) -> bool:
        """Make a move of the search, and tell all ranks where it then stands."""
        moved, self.progress = from_first_rank(lambda: (move(), self.search.progress), self.problem.group)
        self.context = self.context.under(self.progress.noise).around(self.progress.anchor)
        return moved

    def _advance(self, fit: Candidate | None) -> bool:
        if fit is not None:
            self.progress = dataclasses.replace(self.progress, fit=fit)
        return fit is not None

    def _next_stage(self) -> bool:
        """Leave a stage that has no more moves. If time is up, make a last round, and say whether that moved."""
        stage = self._stages.pop(0)
        if self._stages and self.options.is_late(self.problem.group):
            if self.problem.rows.exact is None:
                self.stopped = "max_time"
            self._stages = [self._for_exact_rows]  # Exact rows must be met, however long that takes.
            return stage == self._on_sample and self._on_first_rank(self.search.hurry)
        if not self._stages:
            usual = "evidence" if self.options.tol is None else "tol"
            self.stopped = "max_knots" if self.progress.over_budget else usual
        return False

    def _on_sample(self) -> bool:
        return not self.options.is_late(self.problem.group) and self._on_first_rank(self.search.step)

    def _without_grids(self) -> bool:
        interacting, self._opening = self._opening.interacting, dataclasses.replace(self._opening, interacting=None)
        return interacting is not None and self._on_first_rank(functools.partial(self.search.drop_grids, interacting))

    def _with_form(self) -> bool:
        if self._chosen.rows.gradients is not None:
            return self._on_first_rank(self.search.learn_slope_noise)
        return self._chosen.learns_form and self._on_first_rank(self.search.learn_form)

    def _on_all_rows(self) -> bool:
        """Effects too weak for the sample, and the exact places of jumps, show in all rows."""
        context, group, repairer = self.context, self.problem.group, self.search.repairer
        if context.rows.is_whole or self.options.tol is not None or self.options.is_late(group):
            return False
        data = context.rows.everything
        fit = self._trained(data)
        self._advance(fit)
        for repair in () if self.options.is_late(group) else repairer.from_all_rows(context, fit, data):
            if self.options.is_late(group):
                break
            data.statistics(repair.layout)
            if self._advance(from_first_rank(functools.partial(repairer.judged, context, repair, fit, data), group)):
                break
        over_budget = self.progress.over_budget or repairer.over_budget
        self.progress = dataclasses.replace(self.progress, over_budget=over_budget)
        return self.progress.fit.basis != fit.basis

    def _with_levels(self) -> bool:
        """Put the shifts of a large category in place of the offsets that stood in for them. That makes no move."""
        if self._shifted is not None:
            context, old = self._shifted.context.under(self.progress.noise), self.progress.fit
            self._shifted = with_shifts(context, old.basis.with_levels(self._shifted.block), old.pilot, old)
            self.context = self._shifted.context
            self.progress = dataclasses.replace(self.progress, fit=self._shifted.fit, anchor=self.context.rows.anchor)
        return False

    def _with_full_weights(self) -> bool:
        """Give heavy rows as much of their weight as the basis can bear, by marginal likelihood."""
        rows, problem, tempering = self.context.rows, self.problem, settings.TEMPERING
        heavy = total((rows.screened.weights * tempering**0.5 > rows.typical_weight).sum(), problem.group)
        if not heavy or problem.rows.exact is not None or not problem.is_conjugate:
            return False
        best, kept = None, tempering
        while tempering * HEAVIEST >= 1 and not self.options.is_late(problem.group):
            fit = self._trained(rows.all_rows(tempering))
            if best is not None and fit.merit < best.merit:
                break
            best, kept, tempering = fit, tempering, tempering / 10
        if best is not None:
            self.progress = dataclasses.replace(self.progress, fit=best, unresolved=kept * best.pilot.noise)
        return False

    def _trained(self, data: Data) -> Candidate:
        """The present basis, trained and solved on `data`. All ranks add their sums, and then the first works alone."""
        context, fit = self.context, self.progress.fit
        data.add_up(fit.basis)

        def trained() -> Candidate:
            found = context.train(fit.pilot, fit.basis, settings.WARM_ITERATIONS, data)
            return solve(context, fit.basis, found.pilot, fit, found.gaussian)

        return from_first_rank(trained, self.problem.group)

    def _for_exact_rows(self) -> bool:
        if self.problem.rows.exact is None:
            return False
        context, fit = self.context.without_deadline(), self.progress.fit
        if interpolates(context, fit, self.problem, self.hyperparameters()):
            return False
        layout = towards_interpolation(context, fit, self.search.plan.target.budget)
        return layout is not None and self._advance(solve(context, layout, fit.pilot, fit))
