"""The value of a monotone input at which a function reaches a target, by operations that every transform takes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# A cell is halved so often. The last piece is then taken as straight, which errs by its square; more would cost digits.
HALVINGS = {torch.float32: 9, torch.float64: 20}


def inverse(function: Callable[[Tensor], Tensor], knots: Tensor, signs: Tensor, targets: Tensor) -> Tensor:
    """Where functions first reach `targets`; `inf` or `-inf` if that would need a value past the `knots`.

    `function` maps one value of the input for each target to the function's there, and `signs` times it rises. The
    answer interpolates between two of its values, so its gradient is the implicit one.
    """
    cells = len(knots) - 1

    def place(count: Tensor) -> Tensor:
        """The input's value after so many cells."""
        cell = count.floor().clamp_max(cells - 1)
        return knots[cell.long()].lerp(knots[cell.long() + 1], (count - cell).clamp_max(1))

    with torch.no_grad():
        done = torch.zeros_like(targets)
        for power in range((cells - 1).bit_length() - 1, -HALVINGS[targets.dtype] - 1, -1):
            further = done + 2.0**power
            done = further.where((further < cells) & (signs * (function(place(further)) - targets) < 0), done)
        low, high = place(done), place(done + 2.0 ** -HALVINGS[targets.dtype])
        first, last = function(place(0 * done)), function(place(0 * done + cells))
        rounding = 4 * torch.finfo(targets.dtype).eps * first.abs().maximum(last.abs())
    before, after = function(low), function(high)
    is_steep = signs * (after - before) > 0
    share = ((targets - before) / (after - before).where(is_steep, 1.0)).where(is_steep, 0.0)
    # Rounding can put a share past its piece. It is brought back, and keeps its gradient.
    found = low + (high - low) * (share.detach().clamp(0, 1) + (share - share.detach()))
    found = found.masked_fill(signs * (first - targets) > rounding, -math.inf)
    found = found.masked_fill(signs * (targets - last) > rounding, math.inf)
    return found.masked_fill((first + targets).isnan(), math.nan)
