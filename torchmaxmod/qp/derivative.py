"""A least-distance solution as a smooth function of its active rows."""

import torch
from torch import Tensor


def on_active_rows(G: Tensor, h: Tensor, active: Tensor) -> Tensor:
    """The shortest `z` with `Gz = h` on the `active` rows, for a batch; differentiable to any order, in either mode.

    Rows that depend on each other do so because of the shape, whatever the covariance. So fixed combinations of them,
    as many as their rank, say the same nearby, and those have a QR factorisation that is smooth.
    """
    with torch.no_grad():
        gain = active / G.detach().norm(dim=-1).clamp_min(1e-300)
        left, values, _ = torch.linalg.svd(G.detach() * gain[..., None], full_matrices=False)
        kept = values > 1e-11 * values[..., :1]
        mix = left.mT * gain[:, None] * (kept / values.clamp_min(1e-300))[..., None]
    # An idle row gets a coordinate of its own, and asks for 0 there.
    frame, triangle = torch.linalg.qr(torch.cat([mix @ G, torch.diag_embed((~kept).to(G))], -1).mT)
    return (frame @ torch.linalg.solve_triangular(triangle.mT, mix @ h[..., None], upper=False))[:, : G.shape[-1], 0]
