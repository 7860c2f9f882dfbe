"""The scheduler that grows a model's basis between training rounds."""

import dataclasses
import time
from typing import Any

import torch

from torchmaxmod._cache import Cache
from torchmaxmod.errors import InputError
from torchmaxmod.inference.data import total
from torchmaxmod.maxmod.history import History, Round, apply_moves
from torchmaxmod.maxmod.interpolation import interpolates, interpolation_offer
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import Pilot
from torchmaxmod.maxmod.plan import make_plan
from torchmaxmod.maxmod.problem import Problem
from torchmaxmod.maxmod.search import Search
from torchmaxmod.models.constrained_gp import ConstrainedGP


class MaxMod:
    """Grows the basis of `model`, a move for each call of `step`.

    The best move has the largest mean squared change of the MAP for each knot added, plus a reward.
    Moves are scored with the hyperparameters of a pilot GP. `step` changes `model.basis` and no
    parameter, so the user's optimiser keeps working.

    Args:
        model: The model. Growth starts from its basis.
        structure: `"tensor"` for one grid, as in the paper; `"additive"` for a block for each input;
            `"blocks"` to join the inputs that interact; `"auto"` to take the best of these by evidence.
        max_knots: The budget. By default 2,048, or 4,096 for data with next to no noise; 1,024 past 1,200
            rows; and at least ten for each input, up to 4,096.
        max_steps: The most rounds.
        tol: Stop, as the paper does, when criterion plus reward falls below this, in units of y². By
            default growth stops when no move raises the penalised evidence.
        knot_reward: The paper's Δ, for each unit of distance from a new knot to the nearest old one, as a
            share of the input's range. In units of y²; by default `1e-9` var(y).
        input_reward: The paper's Δ′, for a new input. The same default.
        separation: The least distance between knots, as a share of the input's range.
    """

    _keeps_all_inputs = False
    _pilot: Pilot
    _search: Search

    def __init__(
        self,
        model: ConstrainedGP,
        *,
        structure: str = "auto",
        max_knots: int | None = None,
        max_steps: int | None = None,
        tol: float | None = None,
        knot_reward: float | None = None,
        input_reward: float | None = None,
        separation: float = 1e-4,
    ) -> None:
        if not isinstance(model, ConstrainedGP):
            raise InputError(f"MaxMod grows a ConstrainedGP, not a {type(model).__name__}.")
        self._options = Options.checked(
            model._count,
            model.domain.shape[1],
            model._spread**2,
            structure=structure,
            max_knots=max_knots,
            max_steps=max_steps,
            tol=tol,
            knot_reward=knot_reward,
            input_reward=input_reward,
            separation=separation,
        )
        if max_knots is not None and model.basis.size > max_knots:
            raise InputError(f"The basis already has {model.basis.size} knots. Raise max_knots, or start smaller.")
        self.model, self._cache, self._stopped = model, Cache(), "running"
        self._rounds: list[Round] = []

    @property
    def history(self) -> History:
        """The rounds so far."""
        return History(tuple(self._rounds), self._stopped)

    def step(self) -> Round | None:
        """Make one move and return its record, or return `None` when done.

        If the model's data or basis have changed since the last call, the pilot is trained again first.
        """
        model, started = self.model, time.perf_counter()
        with torch.inference_mode(False), torch.no_grad():
            changed = model.domain.new_tensor(float(not self._cache.entries(self._sources())))
            problem = Problem.of(model) if total(changed, model._group) else None
            if problem is not None:
                self._pilot = self._first_pilot(problem)
            record = self._decide(problem) if model._group is None else self._decide_on_first_rank(problem)
        self._cache.entries(self._sources())["seen"] = True
        model._has_knots = True
        if record is None:
            return None
        model.basis = apply_moves(model.basis, record.moves, model.domain)
        variance = model._spread**2
        record = dataclasses.replace(
            record,
            basis=model.basis,
            criterion=record.criterion * variance,
            reward=record.reward * variance,
            noise=record.noise * variance,
            seconds=time.perf_counter() - started,
        )
        self._rounds.append(record)
        self._cache.entries(self._sources())["seen"] = True
        return record

    def _sources(self) -> list[Any]:
        rows = self.model._rows
        return [rows.X, rows.y, rows.variances, self.model.domain, self.model.basis]

    def _first_pilot(self, problem: Problem) -> Pilot:
        return Pilot(self.model.domain, problem.noise_floor)

    def _decide_on_first_rank(self, problem: Problem | None) -> Round | None:
        """One rank decides and tells the others, so that rounding cannot set them apart."""
        group = self.model._group
        message: list[Any] = [None]
        if torch.distributed.get_rank(group) == 0:
            try:
                record = self._decide(problem)
                record = record and dataclasses.replace(record, basis=record.basis.to("cpu"))
                message = [(record, self._stopped, [value.cpu() for value in self._pilot.snapshot()])]
            except Exception as error:  # or the other ranks would wait for ever
                message = [error]
        torch.distributed.broadcast_object_list(message, group=group, group_src=0)
        if isinstance(message[0], Exception):
            raise message[0]
        record, self._stopped, state = message[0]
        self._pilot.restore(state)
        return record

    def _decide(self, problem: Problem | None) -> Round | None:
        """The next round; a `problem` is given when the model is not as the last step left it."""
        options, basis = self._options, self.model.basis
        if problem is not None:
            plan = make_plan(self._pilot, problem.data, basis, options, self._keeps_all_inputs)
            options = dataclasses.replace(options, max_knots=plan.budget)
            self._search = Search(problem, self._pilot, plan, options, basis)
            self._stopped, self._searching = "running", True
        if self._stopped == "running" and options.max_steps is not None and len(self._rounds) >= options.max_steps:
            self._stopped = "max_steps"
        if self._stopped != "running":
            return None
        search = self._search
        record = self._next() if self._searching else None
        self._searching = record is not None
        if record is None and not interpolates(self.model, search) and (offer := interpolation_offer(search)):
            record = search.accept(search.attempt(offer))
        if record is None:
            self._stopped = "max_knots" if search.offers.crowded else "evidence" if options.tol is None else "tol"
        return record

    def _next(self) -> Round | None:
        return self._search.step()
