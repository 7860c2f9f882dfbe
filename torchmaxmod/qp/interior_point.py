"""The batched back end: qpth, which stays on the tensors' device."""

import importlib.util

import torch
from torch import Tensor

from torchmaxmod.qp.solution import ACCEPTED, kkt_residual, polish


def has_qpth() -> bool:
    """Whether qpth is installed."""
    return importlib.util.find_spec("qpth") is not None


def solve_qpth(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """Solutions and multipliers of a batch, moved from the interior onto their active rows.

    Only qpth's forward solver is used: its backward pass averages over a shared input.
    """
    from qpth.solvers.pdipm import batch

    count, _, width = G.shape
    scale = h.amax(-1, keepdim=True).clamp_min(1e-12)
    with torch.device(G.device):  # qpth makes its tensors on the default device
        identity = torch.eye(width, dtype=G.dtype).expand(count, -1, -1)
        nothing, origin = G.new_zeros(0), G.new_zeros(count, width)
        factors = batch.pre_factor_kkt(identity, -G, nothing)
        found = batch.forward(
            identity,
            origin,
            -G,
            -(h / scale).clamp_min(-1e6),
            nothing,
            nothing,
            *factors,
            eps=1e-13,
            verbose=-1,
            notImprovedLim=6,
            maxIter=60,
        )
    if found is None or found[2] is None:  # its first factorisation failed; the KKT check will send these on
        return G.new_zeros(count, width), torch.zeros_like(h)
    _, _, dual, slack = found
    active = dual > slack
    z, multipliers = polish(G, h, active, dual.nan_to_num(0, 0, 0) * scale)
    for _ in range(8):  # weakly active rows are easy to misjudge: swap them in or out
        wrong = kkt_residual(G, h, z, multipliers) > ACCEPTED / 1000
        if not wrong.any():
            break
        broken = (G @ z[..., None])[..., 0] - h < -1e-13 * (1 + z.norm(dim=-1, keepdim=True))
        active = torch.where(wrong[:, None], (active & (multipliers > 0)) | broken, active)
        z, multipliers = polish(G, h, active, multipliers.clamp_min(0))
    return z, multipliers
