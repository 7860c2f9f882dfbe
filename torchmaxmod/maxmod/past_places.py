"""Curves on a domain that reaches past the places where they were observed. They go on much as tails do."""

import math

import torch
from torch import Tensor

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.curves import CurveBlock
from torchmaxmod.paths.continuation import DOUBT_OF_EFFECT, DOUBT_OF_SLOPE, OWN_SLOPE

GROWTH = 1.5  # Each cell out there is so many times as wide as the last.


def continued(block: CurveBlock, ends: Tensor) -> CurveBlock:
    """`block`, whose axis has hats, with knots out to the `ends`.

    Each curve keeps its last slope, which fades. For each end, one more term holds the doubt. It is zero at all places.
    """
    knots, table, terms, sds = block.axes[block.axis].knots, block.loadings, list(block.terms), block.parts[2]
    if torch.equal(knots[[0, -1]], ends):
        return block
    reach, extent = knots[-1] - knots[0], float(((table.amax(0) - table.amin(0)) * sds[0]).norm())
    for sign, end in zip((-1, 1), ends.unbind(), strict=True):
        knots, table = (knots.flip(0), table.flip(0))  # The end in question comes last.
        if knots[-1] == end:
            continue
        cell, room = (knots[-1] - knots[-2]).abs() / reach, (end - knots[-1]).abs() / reach
        count = max(math.ceil(math.log(float(room / cell) + 1, GROWTH)), 1)
        steps = GROWTH ** torch.arange(1, count + 1, device=knots.device).to(knots) - 1
        distances, slopes = room * steps / steps[-1], (table[-1] - table[-2]) / cell
        ahead = table[-1] - slopes * OWN_SLOPE * (-distances[:, None] / OWN_SLOPE).expm1()
        doubt = torch.nn.functional.pad(distances * (distances + cell) / (2 * (1 + distances).sqrt()), (len(knots), 0))
        size = math.hypot(DOUBT_OF_SLOPE * float((slopes * sds[0]).norm()), DOUBT_OF_EFFECT * extent)
        knots = torch.cat([knots, knots[-1] + sign * reach * distances[:-1], end[None]])
        table = torch.cat([torch.cat([table, ahead]), doubt[:, None]], 1)
        terms, sds = [*terms, terms[0].emptied()], torch.cat([sds, sds.new_tensor([[size], [0.0]])], 1)
    return CurveBlock.of(block.axis, Axis(knots), table, sds, terms)
