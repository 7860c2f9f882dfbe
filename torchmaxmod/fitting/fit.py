"""The whole fit in one call."""

import dataclasses
import warnings

import torch
from tqdm.auto import tqdm

from torchmaxmod._deadline import Deadline
from torchmaxmod._inputs import as_amount, plain
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError, MaxModWarning, ShapeWarning
from torchmaxmod.fitting.host import on_host, suits_host
from torchmaxmod.fitting.scheduler import checked_options
from torchmaxmod.maxmod.growth import Growth
from torchmaxmod.maxmod.history import History, Round
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.training import train
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.hat_gp import State
from torchmaxmod.models.solved_gp import SolvedGP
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
    Ctrl-C leaves it at its last whole round.

    Args:
        model: The model, changed in place.
        progress: Whether to show a progress bar; by default, only on a terminal.
        max_time: Seconds after which the search ends with the best model so far. Only the last solve, on all rows,
            comes on top. The result then depends on the machine's speed.

    Returns:
        The rounds.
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
    return run(model, model.basis, options, progress)


def run(model: SolvedGP, start: HatBasis, options: Options, progress: bool | None) -> History:
    """Grow from `start` and train, apart from `model`, which then adopts the result."""
    rounds: list[Round] = []
    hidden = None if progress is None else not progress
    with torch.inference_mode(False), tqdm(desc="MaxMod", unit=" rounds", disable=hidden, leave=False) as bar:
        problem, own = model.problem.map(torch.Tensor.detach), model.hyperparameters
        if is_moved := suits_host(problem, own):
            problem, own = on_host(problem, own)
        growth = Growth(problem, start.to(problem.domain.device), own, options)
        try:
            while record := growth.step(len(rounds)):
                rounds.append(dataclasses.replace(record, basis=record.basis.to(model.domain.device)))
                bar.set_postfix(inputs=len(record.basis.active_dims), knots=record.basis.size, refresh=False)
                bar.update()
            trained = growth.hyperparameters()
            solution, message = train(
                growth.problem, growth.basis, trained, options, growth.stopped != "max_steps" and options.tol is None
            )
        except KeyboardInterrupt:
            if rounds:
                model.adopt(_state(model, growth.problem, rounds[-1].basis), growth.hyperparameters())
            raise
        # Before the model changes, for those who turn warnings into errors.
        if message:
            warnings.warn(message, ShapeWarning, stacklevel=3)
        elif message := growth.shortfall(solution):
            warnings.warn(message, MaxModWarning, stacklevel=3)
        model.adopt(_state(model, growth.problem, growth.basis), trained)
        model.eval()
        if not is_moved:  # Otherwise the model solves again on its own device, when it is first asked.
            model.keep(dataclasses.replace(solution, problem=model.problem))
    return History(tuple(rounds), growth.stopped)


def _state(model: SolvedGP, problem: Problem, basis: HatBasis) -> State:
    """What a fit has found, on the model's device and with its own rows, which may carry gradients."""
    rows, domain = model.problem.rows, model.domain
    problem = dataclasses.replace(problem, rows=rows, domain=domain, noise=problem.noise.to(domain.device))
    return State(problem, basis.to(domain.device))
