"""The search as a function of a problem: rounds until it stops, on every rank alike."""

import dataclasses
import time

import torch

from torchmaxmod._ranks import from_first_rank
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.maxmod.history import Round
from torchmaxmod.maxmod.interpolation import interpolates, interpolation_offer
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import Pilot, State
from torchmaxmod.maxmod.plan import make_plan
from torchmaxmod.maxmod.sample import Sample
from torchmaxmod.maxmod.search import Search
from torchmaxmod.problem.problem import Problem


class Growth:
    """Grows `basis` for `problem`. It reads the noise of `own`, and changes nothing that it is given."""

    keeps_all_inputs = False

    def __init__(self, problem: Problem, basis: HatBasis, own: Hyperparameters, options: Options) -> None:
        self.problem, self.basis, self.own, self.options = problem, basis, own, options
        self.sample = Sample.of(problem, own, options.solver)
        self.pilot, self.stopped, self.searching = Pilot(problem.domain, self.sample.noise_floor), "running", True
        self.search: Search | None = None

    @torch.no_grad()
    def step(self, done: int) -> Round | None:
        """The next round after `done` others, in the user's units; `None` when growth has stopped."""
        started = time.perf_counter()
        record, self.stopped, state = from_first_rank(lambda: self._decide(done), self.problem.group)
        self.pilot.restore(state)
        if record is None:
            return None
        self.basis, variance = record.basis.to(self.problem.domain.device), self.problem.spread**2
        return dataclasses.replace(
            record,
            basis=self.basis,
            criterion=record.criterion * variance,
            reward=record.reward * variance,
            noise=record.noise * variance,
            seconds=time.perf_counter() - started,
        )

    def hyperparameters(self) -> Hyperparameters:
        """A copy of `own`, with what the pilot knows of its trainable parameters."""
        return self.pilot.handed_to(self.own, self.problem, self.sample.loc)

    def next_round(self, search: Search, done: int) -> Round | None:
        return search.step()

    def _decide(self, done: int) -> tuple[Round | None, str, State]:
        options = self.options
        if self.search is None:
            plan = make_plan(self.pilot, self.sample.data, self.basis, options, self.keeps_all_inputs)
            planned = dataclasses.replace(options, max_knots=plan.budget)
            self.search = Search(self.sample, self.pilot, plan, planned, self.basis)
        search, stopped = self.search, self.stopped
        if stopped == "running" and options.max_steps is not None and done >= options.max_steps:
            stopped = "max_steps"
        if stopped != "running":
            return None, stopped, self.pilot.snapshot()
        record = self.next_round(search, done) if self.searching else None
        self.searching = record is not None
        unmet = record is None and not interpolates(self.problem, self.hyperparameters(), search)
        if unmet and (offer := interpolation_offer(search)):
            record = search.accept(search.attempt(offer))
        if record is None:
            stopped = "max_knots" if search.offers.crowded else "evidence" if options.tol is None else "tol"
        return record, stopped, self.pilot.snapshot()
