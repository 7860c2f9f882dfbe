"""Where a unimodal function turns. Each place gives a convex problem, and the nearest mode of them all wins."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.constraints.landmarks import Turn
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.errors import SolverError
from torchmaxmod.gp.mode import Ellipsoid, Mode, find_mode

POLISHED_LEVELS = 12  # With more levels, moving each one's turn by itself would take too many solves.
TIE = 1.001  # Up to so many times the least cost, a place is still worked out to its end.


def turned(gaussian: Ellipsoid, system: InequalitySystem, solver: str, deadline: Deadline = NEVER) -> InequalitySystem:
    """`system` with the turns that cost least."""
    return turned_with_mode(gaussian, system, solver, None, deadline)[0]


def turned_with_mode(
    gaussian: Ellipsoid, system: InequalitySystem, solver: str, hint: Tensor | None, deadline: Deadline
) -> tuple[InequalitySystem, Mode | None]:
    """Those are found input by input: from where the mean turns, on downhill.

    The mode is that of the divided inequalities there, if it was solved for. It has no gradient.
    """
    if not system.turns:
        return system, None
    # The mean is kept once it is worked out, so that must be with its gradients.
    control = system.control(gaussian.mean.detach().reshape(-1, system.basis.size))
    guesses = {dim: _guesses(system, control, dim) for dim in system.turns}
    turns, costs = {dim: min(own, key=own.__getitem__) for dim, own in guesses.items()}, dict[tuple, float]()

    cheapest: dict[tuple, Mode] = {}

    @torch.no_grad()
    def cost(dim: int, turn: Turn) -> float:
        """It is infinite if another constraint rules the place out, or once it is sure to lose to an earlier one."""
        nonlocal cheapest
        trial = turns | {dim: turn}
        if (key := tuple(trial.values())) not in costs:
            least, near = min(costs.values(), default=math.inf), next((m.coefficients for m in cheapest.values()), hint)
            try:
                mode = find_mode(gaussian, system.varied(True, trial), solver, near, deadline, TIE * least)
                costs[key] = float(mode.white.square().sum())
                cheapest = {key: mode} if costs[key] < least else cheapest
            except SolverError:
                deadline.check()
                costs[key] = math.inf
        return costs[key]

    for dim, own in guesses.items():
        firsts = [min((turn for turn in own if turn.sign == sign), key=own.__getitem__) for sign in system.signs[dim]]
        while least := cost(dim, turns[dim]):
            near = [turn for turn in own if turn.sign == turns[dim].sign and abs(turn.cell - turns[dim].cell) == 1]
            best = min([turns[dim], *(own if math.isinf(least) else near + firsts)], key=lambda turn: cost(dim, turn))  # noqa: B023
            if best == turns[dim]:
                break
            turns[dim] = best
        if dim in system.turns_by and cost(dim, turns[dim]):
            turns[dim] = _by_level(system, control, dim, turns[dim], functools.partial(cost, dim))
    return system.varied(system.divided, turns), cheapest.get(tuple(turns.values()))


def _by_level(system: InequalitySystem, control: Tensor, dim: int, shared: Turn, cost: Callable[[Turn], float]) -> Turn:
    """A cell for each level, where its own mean turns; and then, for a few levels, on downhill one by one."""
    count, cells = len(system.basis.axes[system.turns_by[dim]]), range(len(system.basis.axes[dim]) - 1)
    guesses = [_guesses(system, control, dim, level) for level in range(count)]

    def guessed(sign: int) -> Turn:
        return Turn(sign, 0, tuple(min(cells, key=lambda cell: own[Turn(sign, cell)]) for own in guesses))  # noqa: B023

    best = min([shared._replace(levels=(shared.cell,) * count), *map(guessed, system.signs[dim])], key=cost)
    for level in range(count if count <= POLISHED_LEVELS else 0):
        for step in (-1, 1):
            while cost(best) and best.levels[level] + step in cells:
                moved = best._replace(
                    levels=(*best.levels[:level], best.levels[level] + step, *best.levels[level + 1 :])
                )
                if not cost(moved) < cost(best):
                    break
                best = moved
    return best


def _guesses(system: InequalitySystem, control: Tensor, dim: int, level: int | None = None) -> dict[Turn, float]:
    """For each turn, the squared steps of the control polygon that go against it: at one `level`, or at all."""
    basis, steps = system.basis, control.new_zeros(len(system.basis.axes[dim]) - 1, 2)
    for home in basis.homes[dim]:
        grid = basis.grids(control)[home]
        if level is not None:
            grid = grid.narrow(1 + basis.blocks[home].index(system.turns_by[dim]), level, 1)
        lines = grid.movedim(1 + basis.blocks[home].index(dim), 0).diff(dim=0).flatten(1)
        steps = steps + torch.stack([lines.amin(1), lines.amax(1)], 1)
    falls, rises = steps[:, 0].clamp_max(0).square(), steps[:, 1].clamp_min(0).square()
    guesses = {}
    for sign in system.signs[dim]:
        before, after = (falls, rises) if sign > 0 else (rises, falls)
        against = (before.cumsum(0) - before) + (after.sum() - after.cumsum(0)).clamp_min(0)
        # Of two cells that the mean allows, free the flatter: draws turn there most often.
        ties = 1e-9 * (falls + rises)
        guesses.update({Turn(sign, cell): value for cell, value in enumerate((against + ties).tolist())})
    return guesses
