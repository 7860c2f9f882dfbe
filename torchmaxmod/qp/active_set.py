"""The CPU back end: DAQP, with Lawson and Hanson's method where rows are all but dependent."""

import daqp
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.qp.solution import ACCEPTED, kkt_residual, polish


def solve_daqp(G: Tensor, h: Tensor, start: Tensor | None, deadline: Deadline = NEVER) -> tuple[Tensor, Tensor]:
    """Solutions and multipliers of a batch, warm-started from the multipliers `start`."""
    rows, bounds = G.cpu().contiguous().numpy(), h.cpu().contiguous().numpy()
    starts = None if start is None else start.cpu().numpy()
    count, width = rows.shape[1:]
    identity, zeros, free = np.eye(width), np.zeros(width), np.full(count, 1e30)
    points, multipliers = [], []
    for index, (matrix, bound) in enumerate(zip(rows, bounds, strict=True)):
        warm = {"dual_start": -starts[index]} if starts is not None and starts[index].any() else {}
        z, _, _, info = daqp.solve(
            identity,
            zeros,
            matrix,
            free,
            bound,
            np.zeros(count, dtype=np.intc),
            primal_tol=1e-13 * (1 + max(bound.max(), 0)),
            iter_limit=1000 + 10 * count,
            time_limit=max(deadline.remaining, 1e-300),  # 0 would mean no limit
            **warm,
        )
        points.append(z)
        multipliers.append(-info["lam"])
    return torch.from_numpy(np.stack(points)).to(G), torch.from_numpy(np.stack(multipliers)).to(G)


def solve_nnls(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor] | None:
    """Solve one problem as non-negative least squares; `None` proves it infeasible.

    DAQP factorises GGᵀ, which squares the condition number. This works on G itself.
    """
    scale = float(h.max().clamp_min(1e-300))
    target = np.zeros(G.shape[1] + 1)
    target[-1] = 1
    best = (torch.zeros_like(G[0]), torch.zeros_like(h))
    for _ in range(3):  # accurate only when |z| is near 1, so rescale by each estimate of it
        matrix = torch.cat([G, h[:, None] / scale], 1).mT.cpu().numpy()
        try:
            weights, distance = scipy.optimize.nnls(matrix, target, maxiter=30 * len(h) + 100)
        except RuntimeError:
            break
        if distance < 1e-11:
            return None
        multipliers = torch.from_numpy(weights).to(G) * scale / distance**2
        best = polish(G, h, multipliers > 0, multipliers)
        if kkt_residual(G, h, *best) <= ACCEPTED:
            break
        scale /= distance
    return best
