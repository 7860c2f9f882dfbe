"""Questions about a polyhedron that linear programming answers, free of any covariance's conditioning."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

from torchmaxmod.errors import SolverError

# The rows of a spline are nearly dependent, which can defeat the LP. Shorter directions close the thinnest openings.
REACHES = (np.inf, 1e5, 1e3)


def is_feasible(matrix: Tensor, bound: Tensor, equalities: int) -> bool:
    """Whether some `x` has `matrix @ x >= bound`, with equality in the first rows."""
    rows, norm = _sparse(matrix)
    limits = bound.cpu().numpy() / norm
    result = scipy.optimize.linprog(
        np.zeros(matrix.shape[1]),
        -rows[equalities:],
        -limits[equalities:],
        rows[:equalities],
        limits[:equalities],
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10, "time_limit": 30},
    )
    return result.status != 2


def hidden_equalities(tight: Tensor, equalities: Tensor, reaches: Sequence[float] = REACHES) -> Tensor:
    """Which of the rows that are `tight` at a feasible point are tight at every feasible point.

    Maximises the sum of `min(1, a·d)` over feasible directions `d`: every row that can open reaches 1.
    The entries of `d` are limited to the first of `reaches` for which that succeeds.
    """
    count, width = tight.shape
    for reach in reaches:
        result = scipy.optimize.linprog(
            np.concatenate([np.zeros(width), -np.ones(count)]),
            scipy.sparse.hstack([-_sparse(tight)[0], scipy.sparse.eye(count)]),
            np.zeros(count),
            scipy.sparse.hstack([_sparse(equalities)[0], scipy.sparse.csr_array((len(equalities), count))]),
            np.zeros(len(equalities)),
            bounds=[(-reach, reach)] * width + [(0, 1)] * count,
            options={"time_limit": 10, "presolve": reach == np.inf},
        )
        if result.x is not None:
            return torch.from_numpy(result.x[width:] < 0.5).to(tight.device)
    raise SolverError("Could not find the interior of the feasible set. Allow noise, or use fewer knots.")


def _sparse(matrix: Tensor) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    norm = matrix.norm(dim=1).clamp_min(1e-300)
    return scipy.sparse.csr_array((matrix / norm[:, None]).cpu().numpy()), norm.cpu().numpy()
