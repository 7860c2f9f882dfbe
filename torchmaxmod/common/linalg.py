"""Matrix operations that torch has no quick form of."""

import math

import torch
from torch import Tensor

from torchmaxmod.errors import SolverError

PANEL = 64  # narrower products run far below the machine's speed


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` where that is symmetric: by halves, of which one corner comes free."""
    half = right.shape[-1] // 2
    if half < PANEL:
        return left @ right
    corner = left[..., :half, :] @ right[..., half:]
    top = torch.cat([symmetric_product(left[..., :half, :], right[..., :half]), corner], -1)
    return torch.cat([top, torch.cat([corner.mT, symmetric_product(left[..., half:, :], right[..., half:])], -1)], -2)


def root_or_nan(matrix: Tensor) -> Tensor:
    """The Cholesky factor, or NaN if there is none. It never waits for the device, and `torch.vmap` takes it."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return root + torch.where(failed > 0, math.nan, 0.0)


def logdet_and_form(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """`log|M|` and `vᵀM⁻¹v`."""
    root = root_or_nan(matrix)
    half = torch.linalg.solve_triangular(root, vector[:, None], upper=False)
    return 2 * root.diagonal().log().sum(), half.square().sum()


def log_density(covariance: Tensor, centred: Tensor) -> Tensor:
    """Of a normal with mean zero."""
    logdet, form = logdet_and_form(covariance, centred)
    return -(logdet + form + len(centred) * math.log(2 * math.pi)) / 2


def steady_root(matrix: Tensor) -> Tensor:
    """The Cholesky factor of a kernel's matrix, with a larger diagonal if rounding has made it indefinite."""
    for jitter in (0.0, 1e-12, 1e-10, 1e-8, 1e-6):
        shifted = matrix + torch.diag(jitter * matrix.diagonal().detach()) if jitter else matrix
        root, info = torch.linalg.cholesky_ex(shifted)
        if not info and root[-1, -1].isfinite():
            return root
    raise SolverError(
        "The kernel is not positive definite at the knots. Check its parameters for NaN or inf, "
        "which a learning rate that is too high can cause."
    )


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return result
