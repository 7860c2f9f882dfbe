"""MaxMod's loop: propose a larger basis, solve for its MAP, accept it, and stop when no more is worth its knots."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from torchmaxmod import _settings as settings
from torchmaxmod.basis.layout import Layout
from torchmaxmod.maxmod.candidate import Candidate, solve, with_noise_floor
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.gridless import Interacting, with_gridless
from torchmaxmod.maxmod.judge import beats
from torchmaxmod.maxmod.linearisation import relinearised
from torchmaxmod.maxmod.noise import does_harm, unweighed, with_form, with_profile
from torchmaxmod.maxmod.paper import best_single_move
from torchmaxmod.maxmod.plan import Plan, target_for
from torchmaxmod.maxmod.repairs import Repairer
from torchmaxmod.maxmod.schedule import Scheduler, Step, after_steps, restricted
from torchmaxmod.maxmod.search_data import Anchor
from torchmaxmod.maxmod.slope_noise import with_slope_noise
from torchmaxmod.problem.noise import Noise


@dataclass(frozen=True)
class Progress:
    """Where the search stands. The first rank sends this to the others after each round.

    Attributes:
        fit: The present basis and its MAP.
        anchor: Where a family that is not conjugate is linearised.
        noise: What is known of the noise besides its level.
        reward: The reward of the last round's moves.
        unresolved: The variance that the basis is expected to miss.
        over_budget: Whether the budget has held a move back.
    """

    fit: Candidate
    anchor: Anchor | None
    noise: Noise
    reward: float
    unresolved: float
    over_budget: bool


class Search:
    """Grows the basis towards a plan, and then by what the residuals show.

    Attributes:
        plan: What it grows towards. Training on a larger basis may replace its schedule.
        rounds: How many it has made.
        progress: Where it stands.
    """

    def __init__(self, context: Context, plan: Plan) -> None:
        self.context, self.repairer, self.rounds, self.reward = context, Repairer(), 0, 0.0
        self.over_budget, self._repairs, self._has_reweighed = False, 0, False
        self._trained: Candidate | None = None  # The fit after the last training.
        self.unresolved: float
        self._follow(plan)
        pilot = plan.pilot.with_noise(plan.pilot.noise + self.unresolved + plan.left_out)
        self.fit = solve(context, context.start, pilot, None)

    @property
    def progress(self) -> Progress:
        over_budget = self.over_budget or self.repairer.over_budget
        rows = self.context.rows
        return Progress(self.fit, rows.anchor, rows.problem.noise, self.reward, self.unresolved, over_budget)

    def step(self) -> bool:
        """Make the next round's moves, and say whether there were any."""
        self.reward = 0.0
        fit = None if self.rounds else self._with_planned_blocks()
        if fit is None and self.context.options.tol is not None:
            fit, self.reward, self.over_budget = best_single_move(self.context, self.plan, self.fit)
        elif fit is None:
            # The floor goes before the noise is read again, or the faults of a basis on clean rows pass for noise.
            fit = self._scheduled() or self._rescheduled() or self._repaired() or self._without_floor()
            fit = fit or self._reweighed() or self._halved_for_shape()
        if fit is None or self._was_cut_short(fit):
            return False
        self.fit, self.rounds = fit, self.rounds + 1
        return True

    def hurry(self) -> bool:
        """A last round when time is up: the schedule's next steps, as far as the basis stays quick to solve."""
        count = 0
        while count < len(self._steps):
            if after_steps(self.plan.blocks, self.fit.basis, self._steps[: count + 1]).size > settings.QUICK_KNOTS:
                break
            count += 1
        if count:
            self.context = self.context.without_deadline()
            self.fit = self._after(self._steps[:count])
            self._mark_done(self._steps[:count])
        return count > 0

    def drop_grids(self, interacting: Interacting) -> bool:
        """Let blocks without a grid take over the interactions, if the judge prefers that."""
        if (fit := with_gridless(self.context, self.fit, interacting)) is None:
            return False
        self.context, self.fit = relinearised(self.context, fit)
        self.reward, self.unresolved = 0.0, 0.0
        self.over_budget = self.repairer.over_budget = False  # What held the grids back no longer matters.
        return True

    def learn_slope_noise(self) -> bool:
        """Take the noise of the observed derivatives from the present fit. That makes no move."""
        old, start = self.fit, with_noise_floor(self.context, self.fit.pilot, self.fit)
        context, trained = with_slope_noise(self.context, start, old.basis, settings.JUDGED_ROWS)
        if (fit := solve(context, old.basis, trained.pilot, old)).is_solved:
            self.context, self.fit = context, fit
        return False

    def learn_form(self) -> bool:
        """Take the form of the noise from the errors of the present fit. That makes no move."""
        self.context = self.context.under(with_form(self.context, *self.fit.posterior))
        return False

    def _follow(self, plan: Plan) -> None:
        self.plan, self._steps, self.unresolved = plan, list(plan.schedule.steps), plan.schedule.before
        self.over_budget |= plan.schedule.over_budget

    def _mark_done(self, steps: Sequence[Step]) -> None:
        self._steps, self.reward = [step for step in self._steps if step not in steps], steps[0].reward
        self.unresolved = max(self.unresolved - sum(step.gain for step in steps), self.plan.schedule.after)

    def _has_harmed(self, fit: Candidate) -> bool:
        """Whether the present fit is decisively better. The schedule ignores the shape, so knots can do harm."""
        old, new = (each.contestant(self.context.data) for each in (self.fit, fit))
        return fit.is_solved and self.fit.merit > fit.merit + settings.DECISIVE and beats(old, new)

    def _was_cut_short(self, fit: Candidate) -> bool:
        """Whether the deadline ended the solve of `fit`. Its basis may then be too slow for the last solve too."""
        return not fit.is_solved and self.context.options.late

    def _with_planned_blocks(self) -> Candidate | None:
        """The starting basis, with the blocks and the interpolation that the plan has for its inputs."""
        context, basis, kernel = self.context, self.fit.basis, self.plan.pilot.kernel
        axes = {dim: context.first_axis(dim, kernel, context.is_curve(dim, self.plan.blocks)) for dim in basis.axes}
        layout = Layout(restricted(self.plan.blocks, set(axes)), axes)
        if layout == basis or layout.size > self.plan.target.budget:
            return None
        return solve(self.context, layout, self.fit.pilot, self.fit)

    def _scheduled(self) -> Candidate | None:
        """The schedule's next moves: at first the best of a few by the criterion, and later ever more at once."""
        if self.fit.binding > settings.MOST_BINDING:  # The shape limits the fit now, so only new inputs may still join.
            self._steps = [step for step in _first_of_each_input(self._steps) if step.dim not in self.fit.basis.axes]
        if not (steps := self._steps):
            return None
        if self.context.options.optimising:  # A loop refits at every iteration, and nobody reads its rounds.
            offers = [steps]
        elif self.rounds < settings.SHORTLIST:
            offers = [[step] for step in _first_of_each_input(steps)[: settings.SHORTLIST]]
        else:  # This keeps the number of QPs on large grids small.
            offers = [steps[: max(self.rounds - settings.SHORTLIST, 1) ** 2]]
        trials = [(self._after(offer), offer) for offer in offers]
        fit, offer = max(trials, key=lambda trial: trial[0].criterion + trial[1][0].reward)
        if self._trained is not None and self._has_harmed(fit):
            self._steps = []
            return None
        if not self._was_cut_short(fit):
            self._mark_done(offer)
        return fit

    def _after(self, steps: Sequence[Step]) -> Candidate:
        """The fit after `steps`. What its basis cannot resolve counts as noise, or the fit would bend to it."""
        plan, old = self.plan, self.fit
        missed = max(self.unresolved - sum(step.gain for step in steps), 0.0) + plan.left_out
        pilot = plan.pilot.with_noise(plan.pilot.noise + missed)
        return solve(self.context, after_steps(plan.blocks, old.basis, steps).with_gridless(plan.gridless), pilot, old)

    def _rescheduled(self) -> Candidate | None:
        """Train the pilot on the present basis, and go on with a new schedule if it then finds much unresolved."""
        context, old, basis = self.context, self.fit, self.fit.basis
        if (
            (self._trained and self._trained.basis is basis)
            or not basis.axes
            or old.pilot.kernel.plain
            or context.options.late
        ):
            return None
        start = with_noise_floor(context, old.pilot, old, self.unresolved)
        trained = context.train(start, basis, settings.WARM_ITERATIONS)
        if old.binding > settings.MOST_BINDING:  # Reuse the shape's old cost, since measuring it takes a slow solve.
            fit = solve(context, basis, trained.pilot.with_noise(trained.pilot.noise + old.shape_cost), old)
        else:
            fit = solve(context, basis, trained.pilot, old, trained.gaussian)
        if self._was_cut_short(fit):
            return None
        self.context, self.fit = relinearised(context, fit)
        self._trained = self.fit
        if context.options.late:  # On a long axis, a new schedule takes seconds.
            return None
        target = target_for(context, trained)
        target = dataclasses.replace(target, budget=max(target.budget, self.plan.target.budget))
        refinements = context.refinements(trained, basis.axes)
        schedule = Scheduler(trained.pilot.kernel, basis.blocks, basis, refinements, target).run()
        if schedule.before - schedule.after < target.tolerance:
            return None
        pilot = dataclasses.replace(trained.pilot, noise_range=self.context.rows.noise_range)
        self._follow(Plan(pilot, basis.blocks, schedule, target))
        return self._scheduled()

    def _repaired(self) -> Candidate | None:
        """A larger basis from the repairs that the residuals call for, if the judge accepts one."""
        while self._repairs < settings.MOST_REPAIRS and self.fit.binding <= settings.MOST_BINDING:
            self._repairs += 1
            if (repaired := self.repairer.repaired(self.context, self.fit)) is None:
                break
            self.unresolved, self._trained = 0.0, None  # Both were of another kernel.
            if repaired.basis != self.fit.basis:
                return repaired
            self.fit = repaired  # Only the kernel has changed, which makes no round, but may ask for more knots.
            if (refined := self._rescheduled()) is not None:
                return refined
        return None

    def _without_floor(self) -> Candidate | None:
        """Train and schedule once more if the noise is no higher than its floor, which then has set the tolerance."""
        if self.over_budget or self.fit.pilot.noise > self.unresolved * (1 + settings.PRECISION):
            return None
        before = self.context, self.fit, self.unresolved
        self.unresolved, self._trained = 0.0, None
        if (refined := self._rescheduled()) is None:  # The bands and the warnings still need what is unresolved.
            self.context, self.fit, self.unresolved = before
        return refined

    def _reweighed(self) -> Candidate | None:
        """Find the profile of the noise once more, from a fit that has its shape and all its blocks, and go on."""
        context, fit = self.context, self.fit
        if self._has_reweighed:
            return None
        self._has_reweighed = True
        noise = with_profile(context, fit.posterior[0], fit.basis, fit.coefficients)
        self.context = moved = context.under(noise)
        if not (noise.weighs or context.problem.noise.weighs):
            return None
        pilot = dataclasses.replace(fit.pilot, noise_range=moved.rows.noise_range)
        trained = moved.train(with_noise_floor(moved, pilot, fit), fit.basis, settings.WARM_ITERATIONS)
        new = solve(moved, fit.basis, trained.pilot, fit, trained.gaussian)
        if not new.is_solved or (noise.weighs and does_harm(fit.posterior, new.posterior, moved)):
            self.context = context.under(unweighed(noise, context.problem.noise))
            return None
        self.context, self.fit = relinearised(moved, new)
        return self._repaired()

    def _halved_for_shape(self) -> Candidate | None:
        """Halve the cells of a curve on which the shape binds, if that moves the MAP by as much as its knots cost.

        The schedule counts the knots that the kernel needs. But a spline may need more to be flat, or straight, in
        one stretch alone. With several inputs, that has not shown its worth.
        """
        context, old = self.context, self.fit
        if len(old.basis.axes) != 1 or not (old.basis.smooth and old.binding):
            return None
        ((dim, axis),) = old.basis.axes.items()
        finer = context.inputs[dim].grown(axis, (axis.knots[:-1] + axis.knots[1:]) / 2, False)
        most = min(settings.QUICK_KNOTS, self.plan.target.budget)
        if not len(axis) < len(finer) <= most or context.options.optimising or context.options.late:
            return None
        layout = Layout(old.basis.blocks, {dim: finer})
        new = solve(context, layout, old.pilot, old)
        return new if new.criterion > self.plan.target.knot_penalty and new.merit > old.merit - 1 else None


def _first_of_each_input(steps: Sequence[Step]) -> list[Step]:
    """Each input's next step, in the order of the schedule."""
    firsts = {step.dim: step for step in reversed(steps)}
    return [step for step in steps if step is firsts[step.dim]]
