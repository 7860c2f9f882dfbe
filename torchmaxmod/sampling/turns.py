"""Where each draw of a unimodal function turns. The place is unknown, so the draws must not all share the MAP's."""

import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod._numerics import NEGLIGIBLE, ROUGH_DRAWS
from torchmaxmod.constraints.landmarks import Turn
from torchmaxmod.constraints.system import InequalitySystem


def by_turn(system: InequalitySystem, draws: Tensor) -> list[tuple[InequalitySystem, Tensor]]:
    """Some variants of `system`, itself first, each with the numbers of the `S x size` draws that suit its turns best.

    Each variant is a convex problem of its own. So the turns on offer are only those of the first few draws.
    """
    if not system.turns:
        return [(system, torch.arange(len(draws), device=draws.device))]
    control = system.control(draws)
    costs = {dim: _costs(system, control, dim) for dim in system.turns}
    own = (tuple(_best(system, dim, cost[draw]) for dim, cost in costs.items()) for draw in range(ROUGH_DRAWS))
    offers = list(dict.fromkeys([tuple(system.turns.values()), *own]))[: settings.PILOT_KNOTS]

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
