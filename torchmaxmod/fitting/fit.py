"""The whole fit in one call."""

import dataclasses
import warnings
from collections.abc import Callable

import torch
from tqdm.auto import tqdm

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError, ShapeWarning
from torchmaxmod.fitting.scheduler import checked_options
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.maxmod.growth import Growth
from torchmaxmod.maxmod.history import History, Round
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.training import train
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.hat_gp import State
from torchmaxmod.problem.problem import Problem


def fit_maxmod(
    model: ConstrainedGP,
    *,
    structure: str = "auto",
    max_knots: int | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    knot_reward: float | None = None,
    input_reward: float | None = None,
    separation: float = 1e-4,
    progress: bool | None = None,
) -> History:
    """Choose the inputs, the blocks and the knots of `model`, train it, and leave it in eval mode.

    The options other than `progress` are those of `MaxMod`. An error leaves the model as it was, and
    Ctrl-C leaves it at its last whole round.

    Args:
        model: The model, changed in place.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Returns:
        The rounds.
    """
    options = checked_options(
        model,
        structure=structure,
        max_knots=max_knots,
        max_steps=max_steps,
        tol=tol,
        knot_reward=knot_reward,
        input_reward=input_reward,
        separation=separation,
    )
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    return run(model, model.basis, options, progress)


def run(
    model: ConstrainedGP,
    start: HatBasis,
    options: Options,
    progress: bool | None,
    grow: Callable[[Problem, HatBasis, Hyperparameters, Options], Growth] = Growth,
) -> History:
    """Grow from `start` and train, apart from `model`, which then adopts the result."""
    rounds: list[Round] = []
    hidden = None if progress is None else not progress
    with torch.inference_mode(False), tqdm(desc="MaxMod", unit=" rounds", disable=hidden, leave=False) as bar:
        problem = model.problem.map(torch.Tensor.detach)
        growth = grow(problem, start, model.hyperparameters, options)
        try:
            while record := growth.step(len(rounds)):
                rounds.append(record)
                bar.set_postfix(inputs=len(record.basis.active_dims), knots=record.basis.size, refresh=False)
                bar.update()
            trained = growth.hyperparameters()
            solution, message = train(problem, growth.basis, trained, options.solver)
        except KeyboardInterrupt:
            if rounds:
                model.adopt(State(model.problem, rounds[-1].basis), growth.hyperparameters())
            raise
        if message:  # before the model changes, for those who turn warnings into errors
            warnings.warn(message, ShapeWarning, stacklevel=3)
        model.adopt(State(model.problem, growth.basis), trained)
        model.eval().keep(dataclasses.replace(solution, problem=model.problem))
    return History(tuple(rounds), growth.stopped)
