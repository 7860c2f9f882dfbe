"""Draws for crowded shapes: each draw without constraints, moved to the nearest function that has the shape.

Under hundreds of constraints, truncation crowds the draws and pushes them off the data, and chains can hardly move.
The projected posterior (Lin and Dunson, 2014), in the posterior's own metric, has neither fault. Its draws are
independent, and each is the MAP for a perturbed prior and perturbed rows.
"""

import typing
from collections.abc import Callable

import torch
from torch import Tensor

from torchmaxmod._numerics import CHUNK_ENTRIES, ROUGH_DRAWS, TRIES
from torchmaxmod.constraints.system import TIGHT
from torchmaxmod.inference.diagnostics import Diagnostics
from torchmaxmod.sampling.draws import Draws
from torchmaxmod.sampling.nearest import Nearest
from torchmaxmod.sampling.pooling import Pooled
from torchmaxmod.sampling.region import Region

WIDER = 2.0  # Trial draws have this many times the sd, so that they also find the constraints that rare draws meet.
# Draws are pulled towards a centre until all constraints hold. They should keep this share of their way from it;
KEPT = 0.92
LEAST_KEPT = 0.7  # below this share, their spread is no longer the posterior's.


def projected(
    region: Region, gaussian: Pooled, count: int, generator: torch.Generator, tick: Callable[[], object]
) -> Draws | None:
    """`count` draws; `None` if the shape leaves no room, or has more constraints than can be held."""
    mode, trial = region.mode.coefficients, region.normal(ROUGH_DRAWS, generator)
    if (found := _settled(region, trial)) is None:
        return None
    factor = gaussian.lost_to(found(trial), mode, gaussian.root(trial))
    batch = max(128, CHUNK_ENTRIES // len(region.active))
    draws = []
    for done in range(0, count, batch):
        draws.append(found(factor * region.normal(min(batch, count - done), generator)))
        tick()
    return Draws.of(torch.cat(draws), Diagnostics(count, count, 1.0, projected=True), (factor * gaussian.scale) ** 2)


def _settled(region: Region, trial: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The map from white points to feasible coefficients, once the constraints that `trial` points meet are active."""
    system, active, start = region.system, region.active, region.peak[0]
    region.learn(system.violated(region.mode.coefficients[None], region.room, TIGHT))
    region.learn(system.violated(region.coefficients(WIDER * trial), region.room))
    for left in reversed(range(TRIES)):
        if not len(active) or (nearest := Nearest.within(active.normals, active.offsets, start)) is None:
            return None
        start, centre = nearest.centre, region.coefficients(nearest.centre[None])
        moved = region.coefficients(nearest(WIDER * trial))
        kept = float(system.reach(centre, moved).mean()) * bool(system.violation(centre) <= system.tolerance)
        if kept > KEPT or not left or not region.learn(system.violated(torch.cat([centre, moved]), region.room)):
            break
    project = typing.cast(Nearest, nearest)
    return None if kept < LEAST_KEPT else lambda white: system.pulled_back(centre, region.coefficients(project(white)))
