"""Hat functions on one subdivision: a sorted vector of knots."""

import torch
from torch import Tensor


def locate(knots: Tensor, x: Tensor, extrapolate: bool = False) -> tuple[Tensor, Tensor]:
    """The cell of each `x`, and its position there from 0 to 1.

    Past the ends the position is clipped, unless `extrapolate` continues the outer cell.
    """
    cell = torch.searchsorted(knots[1:-1], x.detach().contiguous(), right=True)
    left = knots[cell]
    position = (x - left) / (knots[cell + 1] - left)
    return cell, position if extrapolate else position.clamp(0, 1)


def hats(knots: Tensor, x: Tensor) -> Tensor:
    """The hat functions at `x`: `... -> ... x k`."""
    cell, position = locate(knots, x)
    values = position.new_zeros(*x.shape, len(knots))
    return values.scatter(-1, torch.stack([cell, cell + 1], -1), torch.stack([1 - position, position], -1))


def masses(knots: Tensor) -> Tensor:
    """The mean of each hat function over the knots' range."""
    half = knots.diff() / (2 * (knots[-1] - knots[0]))
    return torch.nn.functional.pad(half, (0, 1)) + torch.nn.functional.pad(half, (1, 0))


def apply_gram(knots: Tensor, values: Tensor, axis: int) -> Tensor:
    """Multiply along `axis` by the tridiagonal matrix of the means of products of two hats."""
    values = values.movedim(axis, -1)
    sixth = knots.diff() / (6 * (knots[-1] - knots[0]))
    left, right = values[..., :-1], values[..., 1:]
    pad = torch.nn.functional.pad
    return (pad(sixth * (2 * left + right), (0, 1)) + pad(sixth * (left + 2 * right), (1, 0))).movedim(-1, axis)


def resample(knots: Tensor, values: Tensor, axis: int, x: Tensor) -> Tensor:
    """Interpolate `values`, given at `knots` along `axis`, at the points `x`."""
    cell, position = locate(knots, x)
    values = values.movedim(axis, -1)
    return torch.lerp(values[..., cell], values[..., cell + 1], position.to(values.dtype)).movedim(-1, axis)


def differences(knots: Tensor) -> Tensor:
    """The `(k - 1) x k` matrix of first differences."""
    return torch.eye(len(knots), dtype=knots.dtype, device=knots.device).diff(dim=0)
