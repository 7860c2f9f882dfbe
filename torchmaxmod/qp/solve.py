"""One interface to both back ends."""

import torch
from torch import Tensor

from torchmaxmod.common.arguments import check_choice
from torchmaxmod.common.deadline import NEVER, Deadline
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.errors import UnsupportedError
from torchmaxmod.qp.active_set import solve_daqp, solve_nnls
from torchmaxmod.qp.interior_point import has_qpth, solve_qpth
from torchmaxmod.qp.lagrangian import Continuation, solve_lagrangian
from torchmaxmod.qp.solution import ACCEPTED, Solution, is_all_but_solved, kkt_residual

MANY_ROWS = 300  # from this many rows and unknowns on, factorising anew beats an active set's updates


def check_solver(solver: str) -> None:
    """Refuse an unknown or missing back end."""
    check_choice(solver, "solver", ("auto", "daqp", "qpth"))
    if solver == "qpth" and not has_qpth():
        raise UnsupportedError(
            'solver="qpth" needs qpth. In a clone of torchmaxmod run: pip install ".[qpth]". Under NumPy 2 '
            'run: pip install cvxpy && pip install --no-deps qpth. Or use solver="auto".'
        )


def pick_solver(solver: str, device: torch.device) -> str:
    """The back end that `solver` means on `device`."""
    if solver != "auto":
        return solver
    return "qpth" if device.type != "cpu" and has_qpth() else "daqp"


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis `V` of the span of `rows`, padded with zero rows, and `T = rows⁺ᵀ Vᵀ`."""
    norm = rows.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    left, values, right = torch.linalg.svd(rows / norm, full_matrices=False)
    kept = values > 1e-12 * values[..., :1]
    return right * kept[..., None], left * torch.where(kept, 1 / values, 0.0)[..., None, :] / norm


@torch.no_grad()
def solve(
    G: Tensor,
    h: Tensor,
    equalities: int = 0,
    solver: str = "auto",
    start: Tensor | None = None,
    slack: float = 0.0,
    deadline: Deadline = NEVER,
    path: Continuation | None = None,
) -> Solution:
    """Minimise `|z|²/2` subject to `Gz >= h`, for a batch.

    Args:
        G: `B x k x r`. Rows may be dependent.
        h: `B x k`.
        equalities: How many of the first rows are equalities.
        solver: The back end. An answer that fails the KKT check is solved again by a sturdier method.
        start: Multipliers of a similar problem.
        slack: By how much a row that `z` cannot move may miss its limit.
        deadline: Past it, a `SolverError` is raised.
        path: Of the similar problems. If that `is_rough` afterwards, the answer is only near the solution.
    """
    path = path or Continuation()
    path.is_rough = False
    z, multipliers = G.new_zeros(len(G), G.shape[2]), torch.zeros_like(h)
    residual, status = h.new_zeros(len(h)), "solved"
    rows, bound = G[:, equalities:], h[:, equalities:]
    norm = original = rows.norm(dim=-1)
    if equalities:
        span, inverse = row_space(G[:, :equalities])
        for _ in range(2):
            miss = h[:, :equalities, None] - G[:, :equalities] @ z[..., None]
            z = z + (miss.mT @ inverse @ span)[:, 0]
        if (miss.abs() > 100 * slack + 1e-9 * h[:, :equalities].abs().amax()).any():
            return Solution(z, multipliers, miss.abs().amax((1, 2)), "infeasible")
        bound = bound - (rows @ z[..., None])[..., 0]
        rows = rows - rows @ span.mT @ span
        norm = rows.norm(dim=-1)
    movable = norm > NEGLIGIBLE * original
    if (~movable & (bound > 100 * slack)).any():
        return Solution(z, multipliers, bound.amax(-1), "infeasible")
    if (movable & (bound > 0)).any():
        gain = torch.where(movable, 1 / norm, 0.0)
        rows, bound = rows * gain[..., None], torch.where(movable, bound * gain, -1.0)
        start = None if start is None else start[:, equalities:] * norm
        inner = _solve_inequalities(rows, bound, pick_solver(solver, G.device), start, deadline, path)
        move, residual, status = inner.z, inner.residual, inner.status
        if equalities:  # Large multipliers magnify what rounding left of the equalities' directions in the rows.
            move = move - (move[:, None] @ span.mT @ span)[:, 0]
        z = z + move
        multipliers[:, equalities:] = inner.multipliers * gain
    if equalities:
        rest = z[..., None] - G.mT @ multipliers[..., None]
        multipliers[:, :equalities] = (inverse @ (span @ rest))[..., 0]
    return Solution(z, multipliers, residual, status)


def _solve_inequalities(
    G: Tensor, h: Tensor, solver: str, start: Tensor | None, deadline: Deadline, path: Continuation
) -> Solution:
    if solver != "qpth" and min(G.shape[1:]) >= MANY_ROWS and not path.has_stalled:
        starts = torch.zeros_like(h) if start is None else start
        z, multipliers = solve_lagrangian(G, h, starts, deadline, path)
        if path.is_rough or is_all_but_solved(G, h, z, multipliers):
            return Solution(z, multipliers, kkt_residual(G, h, z, multipliers), "solved")
    frame = None
    if G.shape[2] > 2 * G.shape[1]:  # the solution lies in the span of the rows
        frame, triangle = torch.linalg.qr(G.mT)
        G = triangle.mT
    z, multipliers = solve_qpth(G, h) if solver == "qpth" else solve_daqp(G, h, start, deadline)
    residual, status = kkt_residual(G, h, z, multipliers), "solved"
    for index in (residual > ACCEPTED).nonzero()[:, 0].tolist():
        deadline.check()
        second = solve_nnls(G[index], h[index])
        if second is None:
            status = "infeasible"
            break
        z[index], multipliers[index] = second
        residual[index] = kkt_residual(G[index], h[index], *second)
        if residual[index] > 100 * ACCEPTED:
            status = "failed"
    z = z if frame is None else (frame @ z[..., None])[..., 0]
    return Solution(z, multipliers.clamp_min(0), residual, status)
