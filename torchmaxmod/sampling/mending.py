"""Mends draws that all but have the shape, in closed form."""

import math

import torch
from torch import Tensor

from torchmaxmod.basis import functions
from torchmaxmod.basis.gridless import Gridless, RidgeBlock
from torchmaxmod.basis.layout import Block, Layout
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.gridless import direction, must_rise
from torchmaxmod.constraints.inequalities import SumBound
from torchmaxmod.constraints.landmarks import Unimodal
from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.shaping.construction import Construction, polygon_maps
from torchmaxmod.shaping.envelopes import running_maximum


def mended(draws: Tensor, system: InequalitySystem) -> Tensor:
    """`S x size` draws, by the layers' construction. It does not know every shape, so the caller must check them."""
    grids, others = system.basis.split(draws)
    parts = [_rising(block, own) if must_rise(block, system.constraints) else own for block, own in others]
    grids = _mended_grids(grids, system)
    return torch.cat([_with_turns(grids, system) if system.turns else grids, *parts], 1)


def _with_turns(draws: Tensor, system: InequalitySystem) -> Tensor:
    """The mean of the least control points above and the greatest below that rise and fall where they should.

    Each side of a turn is monotone, and a running maximum along one input keeps the order along all others.
    """
    basis = system.basis.grids_only
    unbounded = [constraint for constraint in system.constraints if not isinstance(constraint, Bounded)]
    stretches = [(dim, 0, len(axis), direction(unbounded, dim)) for dim, axis in basis.axes.items()]
    for dim, (sign, cell, _) in system.turns.items():
        stretches += [(dim, 0, cell + 1, sign), (dim, cell + 1, len(basis.axes[dim]) - cell - 1, -sign)]

    def least_above(grid: Tensor, block: Block, side: int) -> Tensor:
        grid = grid.clone()
        for dim, start, length, sign in stretches:
            if sign and dim in block:
                part, axis = grid.narrow(1 + block.index(dim), start, length), 1 + block.index(dim)
                part.copy_(running_maximum(part, axis, backwards=sign != side))
        return grid

    to_control, from_control = (polygon_maps(basis, way) for way in (1, 2))
    grids = zip(basis.grids(basis.along_axes(to_control, draws)), basis.blocks, strict=True)
    parts = [(least_above(grid, block, 1) - least_above(-grid, block, -1)).flatten(1) / 2 for grid, block in grids]
    return basis.along_axes(from_control, torch.cat(parts, 1))


def _rising(block: Gridless, draws: Tensor) -> Tensor:
    """Ridges without the steps on which they fall."""
    assert isinstance(block, RidgeBlock)
    rises = block.rises()
    return draws - torch.linalg.solve(rises.mT, (draws @ rises.mT).clamp_max(0), left=False)


def _mended_grids(draws: Tensor, system: InequalitySystem) -> Tensor:
    basis, stated = system.basis.grids_only, tuple(c for c in system.constraints if not isinstance(c, Unimodal))
    level = functions.constant(basis, draws.new_tensor(system.loc))
    values = level + system.scale * draws  # The constraints are in the units of y.
    if (whole := _construction(basis, stated)) is not None:
        return (whole.coefficients(whole.inverse(values)) - level) / system.scale
    parts = list(values.split(list(basis.sizes), 1))
    derivatives = tuple(constraint for constraint in stated if not isinstance(constraint, Bounded))
    for index, block in enumerate(basis.blocks):  # Blocks that overlap each get the shape by themselves.
        if (own := _construction(Layout([block], basis.axes), derivatives)) is None:
            return draws
        parts[index] = own.coefficients(own.inverse(parts[index]))
    draws = (torch.cat(parts, 1) - level) / system.scale
    return draws if system.basis.gridless else _within_bounds(draws, system)


def _construction(layout: Layout, constraints: Constraints) -> Construction | None:
    if (found := Construction.of(layout, constraints, increments=False)) is not None:
        found.is_trained = False
    return found


def _within_bounds(draws: Tensor, system: InequalitySystem) -> Tensor:
    """Shift each sum of blocks into its bounds, and shrink it if it spans more than they do."""
    unit, control = functions.constant(system.basis, draws.new_ones(())), system.control(draws)
    bounds = [kind for kind in system.kinds if isinstance(kind, SumBound)]
    slacks = [kind.slack(control).amin(1, keepdim=True) for kind in bounds]
    if len(bounds) == 2:
        lower, room = bounds[0].bound, -bounds[1].bound - bounds[0].bound
        span, lowest = room - slacks[0] - slacks[1], lower + slacks[0]
        draws = torch.where(span > room, lower * unit + (draws - lowest * unit) * room / span, draws)
        slacks = [slack.masked_fill(span > room, math.inf) for slack in slacks]
    for kind, slack in zip(bounds, slacks, strict=True):
        draws = draws - kind.sign * slack.clamp_max(0) * unit
    return draws
