"""The whole fit in one call."""

from collections.abc import Callable

import torch
from tqdm.auto import tqdm

from torchmaxmod.errors import InputError
from torchmaxmod.maxmod.history import History
from torchmaxmod.maxmod.scheduler import MaxMod
from torchmaxmod.maxmod.training import adopt, train
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.observations import Observations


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
    scheduler = MaxMod(
        model,
        structure=structure,
        max_knots=max_knots,
        max_steps=max_steps,
        tol=tol,
        knot_reward=knot_reward,
        input_reward=input_reward,
        separation=separation,
    )
    return run(scheduler, progress)


def run(scheduler: MaxMod, progress: bool | None) -> History:
    """Grow until `scheduler` is done, then train."""
    model = scheduler.model
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    first = last = _checkpoint(model)
    rows, hidden = model._rows, None if progress is None else not progress
    model._rows = Observations(rows.X.detach(), rows.y.detach(), rows.variances)
    try:
        loc = rows.moments(model._group)[0]
        with torch.inference_mode(False), tqdm(desc="MaxMod", unit=" rounds", disable=hidden, leave=False) as bar:
            while True:
                record = scheduler.step()
                adopt(model, scheduler._pilot, loc)
                last = _checkpoint(model)
                if record is None:
                    break
                bar.set_postfix(inputs=len(model.basis.active_dims), knots=model.basis.size, refresh=False)
                bar.update()
            train(model)
    except BaseException as error:
        (last if isinstance(error, KeyboardInterrupt) else first)()
        raise
    finally:
        model._rows = rows
    model.eval()
    return scheduler.history


def _checkpoint(model: ConstrainedGP) -> Callable[[], None]:
    """A function that puts the model back as it is now."""
    basis, has_knots = model.basis, model._has_knots
    values = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]

    def restore() -> None:
        model._basis, model._has_knots = basis, has_knots
        for parameter, value in values:
            parameter.data.copy_(value)

    return restore
