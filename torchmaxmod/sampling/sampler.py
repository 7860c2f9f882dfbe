"""The choice between the two posteriors."""

import dataclasses
import warnings
from functools import cached_property

import torch

from torchmaxmod.common import size_limits
from torchmaxmod.common.progress import progress
from torchmaxmod.errors import SamplingWarning
from torchmaxmod.gp.runs import RunSpace
from torchmaxmod.gp.solution import Solution
from torchmaxmod.maxmod.refits import optimism
from torchmaxmod.paths.tails import Tails
from torchmaxmod.sampling.averaged import Averaged, Averaging
from torchmaxmod.sampling.curves import curve_draws
from torchmaxmod.sampling.draws import Draws
from torchmaxmod.sampling.truncated import truncated

METHODS = ("auto", "truncated")


class Sampler:
    """Draws for one solution. What does not depend on their number or their seed is worked out once.

    A `plan` of a solution with nearly the same rows saves most of that work.
    """

    def __init__(self, solution: Solution, solver: str, plan: Averaging | None = None) -> None:
        self.solution, self.solver, self.plan = solution, solver, plan

    @cached_property
    def optimism(self) -> float:
        """That of the solution's errors on rows left out, and so of its bands."""
        with torch.inference_mode(False):
            return optimism(self.solution) if self.plan is None else self.plan.optimism

    @cached_property
    def _averaged(self) -> Averaged:
        self.plan = self.plan or Averaging.of(self.solution, self.optimism)
        return Averaged(self.solution, self.solver, self.plan)

    def sample(self, count: int, seed: int, method: str) -> Draws:
        """`count` draws, from a generator of their own."""
        draws = self._within_the_domain(count, seed, method)
        tails, mapped = Tails(self.solution, draws.system, draws.coefficients, seed), self.solution.mapped
        return dataclasses.replace(draws, tails=tails, mapped=mapped and mapped.on(draws.basis))

    @torch.no_grad()
    def _within_the_domain(self, count: int, seed: int, method: str) -> Draws:
        solution, generator = self.solution, torch.Generator(self.solution.system.device).manual_seed(seed)
        entries = count * solution.basis.size
        size_limits.check(entries, size_limits.DRAWN_ENTRIES, "The number of draws times knots", "Ask for fewer draws.")
        with progress("Sampling", "steps") as bar:
            if isinstance(solution.gaussian, RunSpace):
                if method == "auto" and not solution.system.kinds:
                    return curve_draws(solution, solution.gaussian, count, generator)
            elif method == "auto" and solution.pilot is not None:
                if (draws := self._averaged.sample(count, generator, bar.update)) is not None:
                    return draws
                message = (
                    'The shape leaves so little room that draws cannot be projected on it, so these are of method="'
                    'truncated", and their bands may be too narrow. Allow more noise, or use fewer knots.'
                )
                warnings.warn(message, SamplingWarning, stacklevel=6)
            return truncated(solution, count, generator, self.solver, bar.update)
