"""The rounds that lead from the start to a fit's basis. They decide nothing, so they are made only when asked for."""

import dataclasses
import itertools
import time
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import torch

from torchmaxmod.basis import evaluation, functions
from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.common.numerics import PROBES
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.history import Round, moves_between
from torchmaxmod.maxmod.knots.refinements import Refinements
from torchmaxmod.maxmod.knots.schedule import Schedule, Scheduler, Target

SINGLE_ROUNDS = 4  # So many rounds make one step each. Later ones make ever more, so that few large grids are solved.
MOST_PROBES = 256  # The order of the knots of a longer axis is worked out on a part of them.


class Grown(NamedTuple):
    """The fit after a round, with the paper's criterion and the reward for it."""

    fit: Fit
    criterion: float
    reward: float = 0.0


Rounds: TypeAlias = Generator[Grown, None, str | None]  # It may return why the rounds have stopped.


def criterion(old: Fit, new: Fit) -> float:
    """The paper's: the mean squared change of the MAP, over the knots added."""
    if new.layout.gridless or any(new.layout.block_with(block) is None for block in old.layout.blocks):
        X = new.rows.sample.X[: settings.JUDGED_ROWS]  # No formula integrates such a change, so the rows stand in.
        change = (evaluation.evaluate(*new.function, X) - evaluation.evaluate(*old.function, X)).square().mean()
    else:
        change = functions.mean_square(new.basis, new.coefficients - functions.transfer(*old.function, new.basis))
    return float(change) / max(new.layout.size - old.layout.size, 1)


def replayed(fit: Fit, start: HatBasis) -> Rounds:
    """Ever more of the knots of `fit`, in the order of the paper's criterion as the fit forecasts it."""
    context, pilot, schedule = fit.context.without_deadline(), fit.trained.pilot, _order_of_knots(fit)
    final = dataclasses.replace(fit.spec, context=context, rows=fit.rows.sample_only())

    def on(layout: Layout, unresolved: float, near: Fit | None) -> Fit:
        # A block without a grid joins as soon as all its inputs are active.
        ready = [block for block in final.layout.without_levels.gridless if set(block.dims) <= layout.axes.keys()]
        spec = dataclasses.replace(final, layout=layout.with_gridless(ready).with_levels(final.layout.levels))
        spec = dataclasses.replace(spec, flattery=final.flattery * bool(ready))
        spec = dataclasses.replace(spec, unresolved=final.unresolved + unresolved)
        # What a basis cannot resolve counts as noise, or the fit would bend to it.
        return Fit.of(spec, pilot.with_noise(pilot.noise + unresolved), None if near is None else near.function)

    old, done, steps = on(context.start, schedule.unresolved_at_start, None), 0, schedule.steps[:0]
    # Grids without the block that `start` has beside them would be a step back, so then there is one round only.
    # So there is for curves, whose grids hold nothing.
    for number in () if start.without_levels.gridless or fit.layout.curves else itertools.count(1):
        steps = schedule.steps[done : done + max(number - SINGLE_ROUNDS, 1) ** 2] if number > 1 else ()
        done += len(steps)
        layout = schedule.after_steps(done)
        if (number > 1 and not steps) or layout == final.layout.grids_only:
            break
        if layout != old.layout.grids_only:
            new = on(layout, schedule.unresolved + sum(step.gain for step in schedule.steps[done:]), old)
            yield Grown(new, criterion(old, new), steps[0].reward if steps else 0.0)
            old = new
    if final.layout.without_levels != start.without_levels or (final.layout.levels and not start.levels):
        new = Fit.of(final, pilot, old.function)
        yield Grown(new, criterion(old, new), steps[0].reward if steps else 0.0)
    return None


def _order_of_knots(fit: Fit) -> Schedule:
    """Up to half of a large basis; the last round adds the rest."""
    context, layout, kernel, refinements = fit.context, fit.layout, fit.trained.pilot.kernel, {}
    X = fit.rows.sample.X[:PROBES]
    for dim, axis in layout.axes.items():
        first = Axis(context.first_axis(dim, kernel).knots, axis.smooth)
        probes = axis.knots[:: 1 + len(axis) // MOST_PROBES]
        effect = functions.effect_at(layout, fit.trained.gaussian.mean, dim, axis.knots, X)
        refinements[dim] = Refinements(kernel, dim, context.inputs[dim], first, probes, (axis, effect))
    target = Target(0.0, 0.0, max(settings.QUICK_KNOTS, layout.size // 2, context.start.size))
    rewards = context.options.rewards(fit.rows.problem)
    return Scheduler(kernel, layout.blocks, context.start, refinements, target, rewards).run()


def recorded(grown: Grown, old: HatBasis, scale: float, seconds: float) -> Round:
    """A round that started from the `old` basis, for a model whose function has that `scale`."""
    fit, unit = grown.fit, grown.fit.rows.problem.scale
    basis = fit.basis.rescaled(unit / scale)
    log_evidence = (fit.evidence if fit.is_solved else fit.unshaped_evidence) - fit.rows.log_jacobian
    criterion, reward, noise = (float(unit**2 * part) for part in (grown.criterion, grown.reward, fit.pilot.noise))
    return Round(moves_between(old, basis), basis, criterion, reward, float(log_evidence), noise, seconds)


@torch.inference_mode(False)
@torch.no_grad()
def all_rounds(spec: Spec, pilot: Pilot, start: HatBasis, scale: float, device: torch.device) -> list[Round]:
    """The `replayed` rounds as records, with their bases on `device`."""
    old, started, records = start.without_levels, time.perf_counter(), []
    for grown in replayed(Fit.of(spec, pilot), start):
        record = recorded(grown, old, scale, time.perf_counter() - started)
        old, started = record.basis, time.perf_counter()
        records.append(dataclasses.replace(record, basis=record.basis.to(device)))
    return records
