"""The whole fit in one call."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable

import torch
from tqdm.auto import tqdm

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.arguments import as_amount, plain
from torchmaxmod.common.deadline import Deadline
from torchmaxmod.errors import InputError, MaxModWarning, ShapeWarning
from torchmaxmod.fitting.host import on_host, suits_host
from torchmaxmod.fitting.options import checked_options, policy_for
from torchmaxmod.maxmod.handover import finish
from torchmaxmod.maxmod.history import History, Round
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import Policy
from torchmaxmod.maxmod.search import Search
from torchmaxmod.maxmod.shortfall import hidden_contradiction, shortfall
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.state import State
from torchmaxmod.problem.problem import Problem


def fit_maxmod(
    model: ConstrainedGP,
    *,
    structure: str = "auto",
    smooth: bool | str = "auto",
    max_knots: int | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    knot_reward: float | None = None,
    input_reward: float | None = None,
    separation: float | None = None,
    progress: bool | None = None,
    max_time: float | None = None,
) -> History:
    """Choose the inputs, the blocks and the knots of `model`, train it, and leave it in eval mode.

    The options other than `progress` and `max_time` are those of `MaxMod`. An error leaves the model as it was, and
    Ctrl-C leaves it with the best fit so far.

    Args:
        model: The model, changed in place.
        progress: Whether to show a progress bar; by default, only on a terminal.
        max_time: Seconds after which the search ends with the best model so far. Only the last solve, on all rows,
            comes on top. The result then depends on the machine's speed.

    Returns:
        What was tried, and the rounds that lead to the basis.
    """
    options = checked_options(
        model,
        structure=structure,
        smooth=smooth,
        max_knots=max_knots,
        max_steps=max_steps,
        tol=tol,
        knot_reward=knot_reward,
        input_reward=input_reward,
        separation=separation,
        deadline=Deadline.after(None if max_time is None else as_amount(plain(max_time), "max_time")),
    )
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    return run(model, model.basis, options, policy_for(options), progress)


def run(model: ConstrainedGP, start: HatBasis, options: Options, policy: Policy, progress: bool | None) -> History:
    """Search from `start` and train, apart from `model`, which then adopts the result."""
    hidden, device = None if progress is None else not progress, model.domain.device
    with torch.inference_mode(False), tqdm(desc="MaxMod", unit=" trials", disable=hidden, leave=False) as bar:
        problem, own = model.problem.map(torch.Tensor.detach), model.hyperparameters
        if is_moved := suits_host(problem, own):
            problem, own = on_host(problem, own)
        search = Search(problem, start.to(problem.domain.device), own, options, policy)
        try:
            search.run(bar.update)
            rounds = _rounds(search, device, bar.update)
            trained, is_settled = search.hyperparameters(), search.stopped != "max_steps" and options.tol is None
            solution, message = finish(search.problem, search.basis, trained, options, is_settled)
        except KeyboardInterrupt:
            if search.has_fit and problem.group is None:  # Other ranks may be anywhere in the search.
                model.adopt(_state(model, search.problem, search.basis), search.hyperparameters())
            raise
        # Before the model changes, for those who turn warnings into errors.
        if message := message or hidden_contradiction(search, solution, trained):
            warnings.warn(message, ShapeWarning, stacklevel=3)
        elif message := shortfall(search, solution):
            warnings.warn(message, MaxModWarning, stacklevel=3)
        model.adopt(_state(model, search.problem, solution.basis), trained)
        model.eval()
        if not is_moved:  # Otherwise the model solves again on its own device, when it is first asked.
            model.answers().solution = dataclasses.replace(solution, problem=model.problem.once)
    return History(rounds, search.stopped, search.trials)


@torch.no_grad()
def _rounds(
    search: Search, device: torch.device, tick: Callable[[], object]
) -> list[Round] | Callable[[], list[Round]]:
    """The rounds, if `tol` or `max_steps` lets them decide the basis. Otherwise only the means to replay them."""
    options, found, rounds = search.options, search.fit, list[Round]()
    if options.tol is None and options.max_steps is None:
        for _ in search.meet_exact_rows():
            tick()
        return search.replay(device)
    for record in itertools.islice(search.grow(), options.max_steps):
        rounds.append(dataclasses.replace(record, basis=record.basis.to(device)))
        tick()
    if len(rounds) == options.max_steps:
        search.stopped = "max_steps"
    elif search.stopped == "max_time" and options.max_steps is None:  # Rounds that were cut short are the worse fit.
        search.fit = found
        return search.replay(device)
    return rounds


def _state(model: ConstrainedGP, problem: Problem, basis: HatBasis) -> State:
    """What a fit has found, on the model's device and with its own rows, which may carry gradients."""
    rows, domain, noise = model.problem.rows, model.domain, problem.noise.to(model.domain.device)
    problem = dataclasses.replace(problem, rows=rows, domain=domain, noise=noise, output_axis=model.problem.output_axis)
    return State(problem, basis.to(domain.device), batch_rows=model.state.batch_rows)
