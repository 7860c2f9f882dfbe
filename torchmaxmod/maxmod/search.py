"""MaxMod's loop: propose a larger basis, solve for its MAP, accept it, and stop when no more is worth its knots."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

from torchmaxmod import _settings as settings
from torchmaxmod.basis.layout import Layout
from torchmaxmod.maxmod import repairs
from torchmaxmod.maxmod.fits import Fit, floored, solve
from torchmaxmod.maxmod.paper import best_single_move
from torchmaxmod.maxmod.plan import Plan, unknown_variance
from torchmaxmod.maxmod.repairs import Repair
from torchmaxmod.maxmod.schedule import Step, after_steps, make_schedule, restricted, tolerated
from torchmaxmod.maxmod.setting import Setting
from torchmaxmod.maxmod.working import settled
from torchmaxmod.posterior.data import Data


class Search:
    """Grows the basis of a setting towards a plan, and then by what the residuals show.

    Attributes:
        fit: The present basis and its MAP.
        steps: Those of the plan's schedule that are yet to be made.
        reward: The reward of the last round's moves.
        unresolved: The variance that the basis is expected to miss.
        crowded: Whether the budget has held a move back.
    """

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.plan, self.rounds, self.reward = setting, plan, 0, 0.0
        self.steps, self.unresolved, self.crowded = (
            list(plan.schedule.steps),
            plan.schedule.before,
            plan.schedule.crowded,
        )
        self.fit = solve(
            setting, setting.start, plan.pilot.with_noise(plan.pilot.noise + self.unresolved + plan.dropped), None
        )
        self._trained_on: Layout | None = None
        self._repairs, self._excess = 0, 0.0
        self._refuted: list[Layout] = []

    def step(self) -> Fit | None:
        """Make the next round's moves, or return `None`."""
        fit = self._merged()
        if fit is None and self.setting.options.tol is not None:
            fit, self.reward, self.crowded = best_single_move(self.setting, self.plan, self.fit)
        elif fit is None:
            fit = self._scheduled() or self._rescheduled() or self._repaired()
        self.fit, self.rounds = fit or self.fit, self.rounds + 1
        return fit

    def hurried(self) -> Fit | None:
        """A last round when time is up: the schedule's next steps, as far as the basis stays quick to solve."""
        sizes = (
            after_steps(self.plan.blocks, self.fit.basis, self.steps[: count + 1]).size
            for count in range(len(self.steps))
        )
        steps = self.steps[: len(list(itertools.takewhile(lambda size: size <= settings.HURRIED_KNOTS, sizes)))]
        if not steps:
            return None
        self.fit, self.reward = self._after(steps), steps[0].reward
        self.unresolved = self.plan.schedule.after + sum(step.gain for step in self.steps[len(steps) :])
        return self.fit

    def _merged(self) -> Fit | None:
        """Give the inputs of a starting basis the blocks and the interpolation that the plan has for them."""
        basis, self.reward = self.fit.basis, 0.0
        if self.rounds:
            return None
        axes = {dim: self.setting.first_axis(dim, self.plan.pilot.kernel) for dim in basis.axes}
        layout = Layout(restricted(self.plan.blocks, set(axes)), axes)
        fits = layout != basis and layout.size <= self.plan.budget
        return solve(self.setting, layout, self.fit.pilot, self.fit) if fits else None

    def _scheduled(self) -> Fit | None:
        """The schedule's next moves: at first the best of a few by the criterion, and later ever more at once."""
        steps, old = self.steps, self.fit
        # A cost of the shape that changes with the knots is the coarse basis's, and no contradiction.
        lasting, self._excess = old.excess * (self._excess / 2 < old.excess < 2 * self._excess), old.excess
        if old.binding > settings.MOST_BINDING or self.unresolved < settings.FUTILE * lasting:
            # It is the shape that limits the fit, and no longer the knots; only inputs may still join.
            new = {step.dim: step for step in reversed(steps) if step.dim not in old.basis.axes}
            steps = self.steps = list(new.values())
        if not steps:
            return None
        if self.setting.options.optimising:  # a loop refits at every step, and nobody reads its rounds
            offers = [list(steps)]
        elif self.rounds < settings.SINGLE_MOVES:
            firsts = [step for index, step in enumerate(steps) if all(step.dim != other.dim for other in steps[:index])]
            offers = [[step] for step in firsts[: settings.SHORTLIST]]
        else:
            offers = [steps[: (self.rounds - settings.SINGLE_MOVES + 2) ** 2]]
        trials = [(self._after(offer), offer) for offer in offers]
        fit, offer = max(trials, key=lambda trial: trial[0].criterion + trial[1][0].reward)
        self.steps, self.reward = [step for step in steps if step not in offer], offer[0].reward
        self.unresolved = self.plan.schedule.after + sum(step.gain for step in self.steps)
        return fit

    def _after(self, steps: Sequence[Step]) -> Fit:
        """What the basis cannot resolve counts as noise, or the fit would bend to it."""
        plan, old = self.plan, self.fit
        missed = max(self.unresolved - sum(step.gain for step in steps), 0.0) + plan.dropped
        pilot = plan.pilot.with_noise(plan.pilot.noise + missed + settings.FUTILE * old.excess)
        return solve(self.setting, after_steps(plan.blocks, old.basis, steps), pilot, old)

    def _rescheduled(self) -> Fit | None:
        """Train the pilot on the basis, and go on if it then finds much unresolved."""
        setting, basis = self.setting, self.fit.basis
        if self._trained_on is basis or not basis.axes or self.fit.pilot.kernel.plain:
            return None
        trained = floored(setting, self.fit.pilot, self.fit, self.unresolved).trained(
            basis, setting.data, setting.options.iterations(settings.WARM_ITERATIONS)
        )
        if (
            self.fit.binding > settings.MOST_BINDING
        ):  # the shape will cost what it did, and a solve to learn that is dear
            fit = solve(
                setting, basis, trained.pilot.with_noise(trained.pilot.noise + self.fit.excess), self.fit, once=True
            )
        else:
            fit = solve(setting, basis, trained.pilot, self.fit, trained.gaussian)
        self.setting, self.fit = settled(setting, fit)
        self._trained_on, kernel, unknown = self.fit.basis, trained.pilot.kernel, unknown_variance(setting, trained)
        schedule = make_schedule(
            kernel,
            basis.blocks,
            basis,
            setting.ladders(kernel, basis.axes, basis),
            unknown,
            trained.pilot.noise,
            self.plan.budget,
        )
        if not schedule.steps or schedule.before - schedule.after < settings.REPLAN * max(
            tolerated(unknown, trained.pilot.noise), settings.UNRESOLVED * unknown / 4
        ):
            return None
        pilot = dataclasses.replace(trained.pilot, noise_range=setting.sample.noise_range)
        self.plan = Plan(pilot, basis.blocks, schedule, self.plan.budget, unknown)
        self.steps, self.unresolved = list(schedule.steps), schedule.before
        self.crowded |= schedule.crowded
        return self._scheduled()

    def _repaired(self) -> Fit | None:
        """The first repair that the residuals call for and the evidence accepts."""
        setting, fit, data = self.setting, self.fit, self.setting.data
        self._repairs += 1
        if setting.exploring or self._repairs > settings.MOST_REPAIRS or fit.binding > settings.MOST_BINDING:
            return None
        residuals, pilot = fit.residuals(data), fit.pilot
        if data.weights @ residuals.square() < settings.PRECISION * data.count:
            return None
        candidates = itertools.chain(
            repairs.for_splines(setting, fit.basis, pilot, fit.pressed),
            repairs.along_inputs(setting, fit.basis, pilot, residuals),
            repairs.for_pairs(setting, fit.basis, pilot, residuals),
        )
        repaired = self.first_accepted(candidates, fit, data)
        self.unresolved = self.unresolved if repaired is None else 0.0  # it was of another kernel
        return repaired

    def first_accepted(self, candidates: Iterable[Repair], fit: Fit, data: Data) -> Fit | None:
        """The first of `candidates` that the budget allows and the evidence on `data` accepts."""

        def affordable(repair: Repair) -> bool:
            self.crowded |= repair.layout.size > self.plan.budget
            return repair.layout.size <= self.plan.budget

        return repairs.first_accepted(self.setting, filter(affordable, candidates), fit, data, self._refuted)
