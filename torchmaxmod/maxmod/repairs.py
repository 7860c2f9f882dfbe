"""Trying the repairs that the residuals call for. Each is kept only if the judge agrees."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from torchmaxmod import _settings as settings
from torchmaxmod.basis.layout import Layout
from torchmaxmod.hyperparameters.pilot import Pilot, Trained
from torchmaxmod.kernels.anova import ROUGH, prior_scores
from torchmaxmod.maxmod import proposals
from torchmaxmod.maxmod.candidate import Candidate, solve, with_noise_floor
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant, beats
from torchmaxmod.maxmod.proposals import Repair
from torchmaxmod.maxmod.residuals import Structure, find_structure
from torchmaxmod.maxmod.ripples import find_ripples
from torchmaxmod.posterior.data import Data


class Repairer:
    """Tries repairs, each layout only once on the same rows and with the same cycles.

    Attributes:
        over_budget: Whether the budget has held a repair back.
    """

    def __init__(self) -> None:
        self.over_budget, self._tried = False, list[tuple[Layout, int, int]]()

    def repaired(self, context: Context, fit: Candidate) -> Candidate | None:
        """A better fit than `fit`, if its residuals lead to one: by a few knots at kinks, or by finer grids."""
        data = context.data
        if context.exploring or context.options.late:
            return None
        residuals = fit.residuals(data)
        if data.weights @ residuals.square() / data.total_weight < settings.PRECISION:
            return None
        gaussian, joint = fit.posterior[0], context.joint_dims(fit.basis)
        freedom = float(gaussian.residual_freedom()) / gaussian.rows.count if fit.pilot.kernel.cycles else 1.0
        found = find_structure(context.inputs, data, residuals, settings.SUSPICION, joint, freedom)
        found = found or find_ripples(context, fit.pilot.kernel.placement, residuals)
        local = None
        for repair in (*proposals.for_kinks(context, fit, residuals), *proposals.for_ringing(context, fit)):
            if local is None and self._can_afford(context, fit, repair):
                local = self.judged(context, repair, fit, data)
        finer = self.for_structures(context, fit, found)
        if finer and (better := self.judged(context, finer, fit, data)):
            return max(better, local or better, key=lambda new: new.merit - _roughness_penalty(new.pilot))
        return local

    def from_all_rows(self, context: Context, fit: Candidate, data: Data) -> Iterator[Repair]:
        """The repairs to try in turn, for what the sample was too small to show. Every rank must ask."""
        residuals = fit.residuals(data)
        for repair in proposals.for_sharper_jumps(context, fit, data, residuals):
            if self._can_afford(context, fit, repair):
                yield repair
        found = find_structure(context.inputs, data, residuals, settings.SUSPICION)
        if finer := self.for_structures(context, fit, found):
            yield finer

    def for_structures(self, context: Context, fit: Candidate, found: Sequence[Structure]) -> Repair | None:
        """The finest repair of those structures that the budget allows."""
        repairs = proposals.for_structures(context, fit, found)
        return next((repair for repair in repairs if self._can_afford(context, fit, repair)), None)

    def judged(self, context: Context, repair: Repair, fit: Candidate, data: Data) -> Candidate | None:
        """`fit` after `repair`, trained on `data`, if the judge prefers that."""
        layout = repair.layout
        trial = layout, data.count, len(fit.pilot.kernel.cycles)  # A season's next overtone may need no new knots.
        if trial in self._tried or context.options.late:
            return None
        self._tried.append(trial)
        # The residuals that judge a repair have also picked it, from about as many places as there are rows.
        least = fit.merit + math.log(context.data.count)
        starts = [with_noise_floor(context, pilot, fit) for pilot in repair.starts]
        if len(starts) > 1:
            starts.sort(key=lambda pilot: -pilot.trained(layout, data, 0).value)
        for start in starts:  # The best start may be near the old optimum, from which training finds nothing new.
            trained = start.trained(layout, data, settings.WARM_ITERATIONS, context.options.deadline, least)
            if context.options.late:  # On a season's many knots, the solve and the judge would take seconds more.
                return None
            # Steps are unlikely a priori, so one that makes a smooth input rough must also make up for that.
            goal = max(least, fit.merit + _roughness_penalty(trained.pilot) - _roughness_penalty(fit.pilot))
            if trained.log_likelihood > goal and _needs_its_new_cycles(trained, fit.pilot):
                break
        else:  # The constraints can only lower the likelihood, so no QP is needed.
            return None
        new = solve(context, layout, trained.pilot, fit, trained.gaussian)
        if not (new.is_solved and fit.is_solved):
            return new if new.is_solved else None
        if data is not context.data:  # Rows are left out of the sample only, which was too small to show this repair.
            return new if new.merit > goal else None
        challenger = new.contestant(context.data)
        return new if beats(challenger, Contestant.of(goal, *fit.posterior, context.data)) else None

    def _can_afford(self, context: Context, fit: Candidate, repair: Repair) -> bool:
        affordable = repair.layout.size <= context.options.budget(context.problem, fit.pilot.noise)
        self.over_budget |= not affordable
        return affordable


def _needs_its_new_cycles(trained: Trained, old: Pilot) -> bool:
    """Whether the cycles that `old` lacks, if any, gain as much likelihood as any repair must.

    A season comes with many knots and with more training. A false one must not get the credit for what those gain.
    """
    kernel = trained.pilot.kernel
    if len(kernel.cycles) == len(old.kernel.cycles):
        return True
    without = dataclasses.replace(trained.pilot, kernel=dataclasses.replace(kernel, cycles=old.kernel.cycles))
    gain = trained.log_likelihood - float(without.gaussian(trained.layout, trained.data).log_marginal_likelihood())
    return gain > math.log(trained.data.count)


def _roughness_penalty(pilot: Pilot) -> float:
    """Minus the log prior of the inputs' roughness."""
    return float(prior_scores(pilot.kernel.raw, pilot.kernel.form)[ROUGH].square().sum()) / 2
