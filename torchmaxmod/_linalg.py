"""Matrix products that torch has no quick form of."""

import torch
from torch import Tensor

PANEL = 64  # narrower products run far below the machine's speed


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` where that is symmetric: by halves, of which one corner comes free."""
    half = right.shape[-1] // 2
    if half < PANEL:
        return left @ right
    corner = left[..., :half, :] @ right[..., half:]
    top = torch.cat([symmetric_product(left[..., :half, :], right[..., :half]), corner], -1)
    return torch.cat([top, torch.cat([corner.mT, symmetric_product(left[..., half:, :], right[..., half:])], -1)], -2)
