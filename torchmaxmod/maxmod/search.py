"""MaxMod's loop: propose a larger basis, solve for its MAP, accept it, and stop when no more is worth its knots."""

import dataclasses
import itertools
from collections.abc import Iterable

from torchmaxmod.basis.layout import Layout
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.pilot import Pilot
from torchmaxmod.maxmod import repairs, thresholds
from torchmaxmod.maxmod.fits import Fit, solve
from torchmaxmod.maxmod.paper import best_single_move
from torchmaxmod.maxmod.plan import Plan, unknown_variance
from torchmaxmod.maxmod.repairs import Repair
from torchmaxmod.maxmod.schedule import make_schedule, restricted
from torchmaxmod.maxmod.setting import Setting


class Search:
    """Grows the basis of a setting towards a plan, and then by what the residuals show.

    Attributes:
        fit: The present basis and its MAP.
        reward: The reward of the last round's moves.
        unresolved: The variance that the basis is expected to miss.
        crowded: Whether the budget has held a move back.
    """

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.plan, self.rounds, self.reward = setting, plan, 0, 0.0
        self.done, self.unresolved, self.crowded = 0, plan.schedule.before, plan.schedule.crowded
        self.fit = solve(setting, setting.start, self._noisier(plan.pilot), None)
        self._trained_on: Layout | None = None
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
        """The next moves of the schedule: one at first, and then ever more."""
        plan, count = self.plan, max(1, self.rounds - thresholds.SINGLE_MOVES + 2) ** 2
        steps = plan.schedule.steps[self.done : self.done + count]
        if not steps or (
            self.unresolved < thresholds.FUTILE * self.fit.excess
            and all(step.dim in self.fit.basis.axes for step in plan.schedule.steps)
        ):
            return None
        self.done, self.unresolved, self.reward = self.done + len(steps), steps[-1].unresolved, steps[0].reward
        layout = plan.schedule.layout(plan.blocks, self.fit.basis, self.done)
        return solve(self.setting, layout, self._noisier(plan.pilot, self.fit.excess * thresholds.FUTILE), self.fit)

    def _rescheduled(self) -> Fit | None:
        """Train the pilot on the basis, and go on if it then finds much unresolved."""
        setting, basis = self.setting, self.fit.basis
        if self._trained_on is basis or not basis.axes:
            return None
        trained = self._floored(self.fit.pilot, self.unresolved).trained(
            basis, setting.data, thresholds.WARM_ITERATIONS
        )
        self.fit = solve(setting, basis, trained.pilot, self.fit, trained.gaussian)
        self._trained_on, kernel, unknown = self.fit.basis, trained.pilot.kernel, unknown_variance(setting, trained)
        schedule = make_schedule(
            kernel, basis.blocks, basis, setting.ladders(kernel, basis.axes, basis), unknown, self.plan.budget
        )
        if not schedule.steps or schedule.before - schedule.after < thresholds.REPLAN * thresholds.UNRESOLVED * unknown:
            return None
        pilot = dataclasses.replace(trained.pilot, noise_range=setting.sample.noise_range)
        self.plan, self.done = Plan(pilot, basis.blocks, schedule, self.plan.budget), 0
        self.crowded |= schedule.crowded
        return self._scheduled()

    def _repaired(self) -> Fit | None:
        """The first repair that the residuals call for and the evidence accepts."""
        setting, fit, data = self.setting, self.fit, self.setting.data
        residuals, pilot = fit.residuals(data), self._floored(fit.pilot)
        candidates = itertools.chain(
            repairs.for_splines(setting, fit.basis, pilot, fit.pressed),
            repairs.along_inputs(setting, fit.basis, pilot, residuals, False),
            repairs.for_pairs(setting, fit.basis, pilot, residuals),
        )
        repaired = self.first_accepted(candidates, fit, data)
        self.unresolved = self.unresolved if repaired is None else 0.0  # it was of another kernel
        return repaired

    def first_accepted(self, candidates: Iterable[Repair], fit: Fit, data: Data) -> Fit | None:
        """The first of `candidates` whose score on `data` beats that of `fit` by its price."""
        for repair in candidates:
            if repair.layout == fit.basis or repair.layout in self._refuted:
                continue
            if repair.layout.size > self.plan.budget:
                self.crowded = True
                continue
            trained = repair.trained(data)
            if trained.evidence > fit.score + repair.price:  # the constraints can only lower it
                new = solve(self.setting, repair.layout, trained.pilot, fit, trained.gaussian)
                if new.score > fit.score + repair.price:
                    return new
            self._refuted.append(repair.layout)
        return None

    def _noisier(self, pilot: Pilot, excess: float = 0.0) -> Pilot:
        """What the basis cannot resolve counts as noise, or the fit would bend to it."""
        return pilot.with_noise(pilot.noise + self.unresolved + self.plan.dropped + excess)

    def _floored(self, pilot: Pilot, unresolved: float = 0.0) -> Pilot:
        """Training ignores the shape, so keep it from a noise far below what the MAP leaves."""
        low, high = self.setting.sample.noise_range
        return dataclasses.replace(pilot, noise_range=(min(max(low, unresolved, self.fit.excess / 4), high), high))
