"""Where each draw of a unimodal function turns. The place is unknown, so the draws must not all share the MAP's."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmaxmod.common.numerics import NEGLIGIBLE, ROUGH_DRAWS
from torchmaxmod.constraints.landmarks import Turn
from torchmaxmod.constraints.system import InequalitySystem

MOST_OFFERS = 24  # The draws choose among so many sets of turns, each of which needs a projection of its own.
EXTRA_DRAWS = 4  # So many draws of other turns help to show a rare turn's faces.

# Moves draws onto a system, given typical ones that show which inequalities matter; or gives up.
Projector = Callable[[InequalitySystem, Tensor, Tensor], Tensor | None]


class Shaped(NamedTuple):
    """Draws with the shape, the `system` that most of them meet, and their `mean` if that had to be moved."""

    draws: Tensor
    system: InequalitySystem
    mean: Tensor | None = None


def with_own_turns(system: InequalitySystem, free: Tensor, count: int, project: Projector) -> Shaped | None:
    """The first `count` of the `free` draws, each projected with the turns that suit it; `None` if that fails."""
    (_, usual), *others = _by_turn(system, free)
    draws, trial, usual, done = free[:count].clone(), free[: 2 * ROUGH_DRAWS], usual[usual < count], []
    for other, numbers in others:
        # A few more draws join those that show its faces, since it may have only one of its own.
        typical, numbers = torch.cat([free[numbers[: len(trial)]], trial[:EXTRA_DRAWS]]), numbers[numbers < count]
        if (moved := project(other, draws[numbers], typical)) is None:  # Another constraint rules that turn out.
            usual = torch.cat([usual, numbers])
        else:
            draws[numbers] = moved
            done.append((other, numbers))
    if (moved := project(system, draws[usual], trial)) is None:
        return None
    draws[usual] = moved
    commonest, numbers = max([(system, usual), *done], key=lambda group: len(group[1]))
    # The mean of draws that turn at different places may turn twice, so it gets the shape as they did.
    mean = draws.mean(0, keepdim=True)
    own = next(other for other, suited in _by_turn(system, torch.cat([mean, trial])) if 0 in suited)
    moved = project(own, mean, trial)
    return Shaped(draws, commonest, (draws[numbers] if moved is None else moved).mean(0))


def _by_turn(system: InequalitySystem, draws: Tensor) -> list[tuple[InequalitySystem, Tensor]]:
    """Some variants of `system`, itself first, each with the numbers of the `S x size` draws that suit its turns best.

    Each variant is a convex problem of its own. So the turns on offer are only those of the first few draws.
    """
    control = system.control(draws)
    costs = {dim: _costs(system, control, dim) for dim in system.turns}
    own = (tuple(_best(system, dim, cost[draw]) for dim, cost in costs.items()) for draw in range(ROUGH_DRAWS))
    offers = list(dict.fromkeys([tuple(system.turns.values()), *own]))[:MOST_OFFERS]

    def cost_of(dim: int, turn: Turn) -> Tensor:
        cells = turn.levels or (turn.cell,)
        return costs[dim][:, system.signs[dim].index(turn.sign), range(len(cells)), cells].sum(1)

    chosen = torch.stack([torch.stack(list(map(cost_of, costs, offer))).sum(0) for offer in offers]).argmin(0)
    return [
        (system.varied(system.divided, dict(zip(costs, offer, strict=True))), (chosen == place).nonzero()[:, 0])
        for place, offer in enumerate(offers)
    ]


def _costs(system: InequalitySystem, control: Tensor, dim: int) -> Tensor:
    """The squared steps that go against each turn, each in sds of that step: `S x signs x levels x cells`.

    In sds, a wiggle where nothing is known cannot outweigh a rise that the rows show.
    """
    basis, parts = system.basis, []
    for home in basis.homes[dim]:
        block, grid = basis.blocks[home], basis.grids(control)[home]
        if system.turns[dim].levels:
            grid = grid.movedim((1 + block.index(system.turns_by[dim]), 1 + block.index(dim)), (1, 2))
        else:
            grid = grid.movedim(1 + block.index(dim), 1)[:, None]
        parts.append(grid.reshape(*grid.shape[:3], -1).diff(dim=2))
    # Blocks that share the input can trade any function of it alone, so each is seen with the others' mean steps.
    means = [part.mean(3, keepdim=True) for part in parts]
    steps = torch.cat([part - mean + sum(means) for part, mean in zip(parts, means, strict=True)], 3)
    steps = steps / (steps.std(0) + NEGLIGIBLE * system.spread)
    costs = []
    for sign in system.signs[dim]:
        before, after = ((side * sign * steps).clamp_max(0).square().sum(3) for side in (1, -1))
        costs.append(before.cumsum(2) - before + after.flip(2).cumsum(2).flip(2) - after)
    return torch.stack(costs, 1)


def _best(system: InequalitySystem, dim: int, costs: Tensor) -> Turn:
    """The turn of one draw, from its `signs x levels x cells` costs."""
    least, cells = costs.min(2)
    place, shared = int(least.sum(1).argmin()), system.turns[dim]
    sign, own = system.signs[dim][place], cells[place].tolist()
    return shared._replace(sign=sign, levels=tuple(own)) if shared.levels else Turn(sign, own[0])
