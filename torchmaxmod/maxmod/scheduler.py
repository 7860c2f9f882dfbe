"""The scheduler that grows a model's basis between training rounds."""

import dataclasses
import time
from typing import Any

import torch

from torchmaxmod._cache import Cache
from torchmaxmod.basis import functions
from torchmaxmod.errors import InputError, SolverError
from torchmaxmod.inference.data import Data, total
from torchmaxmod.maxmod.history import History, Round, apply_moves
from torchmaxmod.maxmod.interpolation import interpolation_offer
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import Pilot
from torchmaxmod.maxmod.plan import make_plan
from torchmaxmod.maxmod.search import Problem, Search
from torchmaxmod.models.constrained_gp import ConstrainedGP

SEARCH_ROWS = 20_000  # moves are chosen on at most this many rows; the model always uses all


class MaxMod:
    """Grows the basis of `model`, a move for each call of `step`.

    The best move has the largest mean squared change of the MAP for each knot added, plus a reward.
    Moves are scored with the hyperparameters of a pilot GP. `step` changes `model.basis` and no
    parameter, so the user's optimiser keeps working.

    Args:
        model: The model. Growth starts from its basis.
        structure: `"tensor"` for one grid, as in the paper; `"additive"` for a block for each input;
            `"blocks"` to join the inputs that interact; `"auto"` to take the best of these by evidence.
        max_knots: The budget. By default 2,048, which is quick to sample; 1,024 past 1,200 rows; and ten
            for each input if that is more, up to 4,096.
        max_steps: The most rounds.
        tol: Stop, as the paper does, when criterion plus reward falls below this, in units of y². By
            default growth stops when no move raises the penalised evidence.
        knot_reward: The paper's Δ, for each unit of distance from a new knot to the nearest old one, as a
            share of the input's range. In units of y²; by default `1e-9` var(y).
        input_reward: The paper's Δ′, for a new input. The same default.
        separation: The least distance between knots, as a share of the input's range.
    """

    _keeps_all_inputs = False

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
            model._count, model.domain.shape[1], model._spread**2, structure=structure, max_knots=max_knots,
            max_steps=max_steps, tol=tol, knot_reward=knot_reward, input_reward=input_reward, separation=separation,
        )  # fmt: skip
        if max_knots is not None and model.basis.size > max_knots:
            raise InputError(
                f"The basis already has {model.basis.size} knots. Raise max_knots, or start smaller."
            )
        self.model, self._cache, self._stopped = model, Cache(), "running"
        self._rounds: list[Round] = []
        self._pilot: Pilot | None = None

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
            record = self._on_first_rank(self._prepare())
        model._has_knots = True
        if record is None:
            return None
        model.basis = apply_moves(model.basis, record.moves, model.domain)
        variance = model._spread**2
        record = dataclasses.replace(
            record, basis=model.basis, criterion=record.criterion * variance, reward=record.reward * variance,
            noise=record.noise * variance, seconds=time.perf_counter() - started,
        )  # fmt: skip
        self._rounds.append(record)
        self._cache.entries(self._sources())["search"] = self._search
        return record

    def _sources(self) -> list[Any]:
        rows = self.model._rows
        return [rows.X, rows.y, rows.variances, self.model.domain, self.model.basis]

    def _prepare(self) -> tuple[Problem, Pilot] | None:
        """A new problem, if the model is not as the last step left it. Every rank takes part."""
        model = self.model
        stale = model.domain.new_tensor(float("search" not in self._cache.entries(self._sources())))
        if not total(stale, model._group):
            return None
        rows, group = model._rows, model._group
        loc = float(rows.moments(group)[0])
        weights, floor = getattr(model.likelihood.noise_covar, "weights", None), 0.0
        if not any(p.requires_grad for p in model.likelihood.parameters()):
            variances = model._noise().diagonal() / model._spread**2
            floor = float(total(variances.sum(), group)) / model._count
            weights = floor / variances.clamp_min(1e-3 * floor) if floor else None
        data = Data(rows.X.detach(), (rows.y.detach() - loc) / model._spread, weights, group)
        problem = Problem(
            data.representative(SEARCH_ROWS, model.domain),
            model.shape_constraints,
            loc,
            model._spread,
            model.solver,
        )
        self._pilot = Pilot(model.domain, floor)
        self._start_pilot(self._pilot)
        return problem, self._pilot

    def _start_pilot(self, pilot: Pilot) -> None:
        """A hook to start the pilot elsewhere than at its prior."""

    def _on_first_rank(self, fresh: tuple[Problem, Pilot] | None) -> Round | None:
        """One rank decides and tells the others, so that rounding cannot set them apart."""
        group, pilot = self.model._group, self._pilot
        if group is None or pilot is None:
            return self._decide(fresh)
        message: list[Any] = [None]
        if torch.distributed.get_rank(group) == 0:
            try:
                record = self._decide(fresh)
                record = record and dataclasses.replace(record, basis=record.basis.to("cpu"))
                message = [(record, self._stopped, [value.cpu() for value in pilot.snapshot()])]
            except Exception as error:  # or the other ranks would wait for ever
                message = [error]
        else:
            self._search = self._cache.entries(self._sources())["search"] = None  # type: ignore[assignment]
        torch.distributed.broadcast_object_list(message, group=group, group_src=0)
        if isinstance(message[0], Exception):
            raise message[0]
        record, self._stopped, state = message[0]
        pilot.restore(state)
        return record

    def _decide(self, fresh: tuple[Problem, Pilot] | None) -> Round | None:
        options, basis = self._options, self.model.basis
        if fresh is not None:
            problem, pilot = fresh
            plan = make_plan(
                pilot, problem.data, basis, options.structure, options.max_knots, self._keeps_all_inputs
            )
            self._search = self._cache.entries(self._sources())["search"] = Search(
                problem, pilot, plan, options, basis
            )
            self._stopped, self._searching = "running", True
        if self._stopped != "running":
            return None
        if options.max_steps is not None and len(self._rounds) >= options.max_steps:
            self._stopped = "max_steps"
            return None
        search = self._search
        record = self._next() if self._searching else None
        self._searching = record is not None
        if record is None and not self._interpolates() and (offer := interpolation_offer(search)) is not None:
            record = search.accept(search.attempt(offer))
        if record is None:
            self._stopped = (
                "max_knots" if search.offers.crowded else "evidence" if options.tol is None else "tol"
            )
        return record

    def _next(self) -> Round | None:
        return self._search.step()

    def _interpolates(self) -> bool:
        """Whether exact observations can be met without bending the fit far from the noisy one."""
        model, search = self.model, self._search
        if model._rows.variances is None or not (model._rows.variances == 0).any():
            return True
        try:
            exact = model._scale * model._solve()[2].coefficients + functions.constant(
                model.basis, model._loc - search.problem.loc
            )
        except SolverError:
            return False
        change = functions.mean_square(model.basis, exact / model._spread - search.fit.coefficients)
        return bool(change < 10 * search.pilot.noise + 1e-5)
