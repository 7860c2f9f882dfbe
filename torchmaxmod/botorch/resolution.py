"""Knots for optimisation.

Within a cell each draw is linear in each input, so acquisition functions peak at the knots, and a loop
on fixed knots stalls. These knots are dense where the loop is looking, and never sparse elsewhere.
"""

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis

NEAR = 0.015  # as a share of an input's range: the width of the cells at a focus, which grows with the distance from it


def add_resolution(basis: HatBasis, foci: Tensor, importance: dict[int, float], budget: int, phase: float) -> HatBasis:
    """Split cells, the widest for their distance from the `k x D` `foci` first, within the budget.

    Args:
        basis: The basis that MaxMod chose.
        foci: Points of interest, such as the incumbent.
        importance: For each input, from 0 to 1; a minor input gets fewer knots.
        budget: The most knots.
        phase: From 0 to 1. It shifts the splits, so that each iteration offers other points.
    """
    scores = {dim: _widest(knots, foci[:, dim], importance[dim], phase) for dim, knots in basis.knots.items()}
    while scores:
        dim = max(scores, key=lambda d: scores[d][0])
        score, place = scores.pop(dim)
        added = basis.sizes[basis.block_of(dim)] // len(basis.knots[dim])
        if score > 1 and basis.size + added <= budget:
            basis = basis.insert(dim, place)
            scores[dim] = _widest(basis.knots[dim], foci[:, dim], importance[dim], phase)
    return basis


def _widest(knots: Tensor, foci: Tensor, importance: float, phase: float) -> tuple[float, Tensor]:
    span, left, right = knots[-1] - knots[0], knots[:-1], knots[1:]
    distance = torch.maximum(left - foci[:, None], foci[:, None] - right).clamp_min(0).amin(0)
    wanted = ((NEAR + distance / span).clamp_max(0.2) / importance).clamp_max(0.45)
    score, cell = ((right - left) / span / wanted).max(0)
    return float(score), left[cell].lerp(right[cell], 0.38 + 0.24 * phase)
