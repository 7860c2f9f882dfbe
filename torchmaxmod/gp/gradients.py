"""The gradient of the marginal likelihood in closed form, and a curvature for Newton's method.

With `C` the covariance of the rows and `a = C⁻¹(y - mean)`, the gradient in a parameter is `(aᵀ C' a - tr C⁻¹C') / 2`.
The curvature is the average information `(C'a)ᵀ C⁻¹ (C'a) / 2` (Gilmour, Thompson and Cullis, 1995), which needs no
second derivative and is never indefinite.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchmaxmod.basis import functions
from torchmaxmod.basis.cells import outer
from torchmaxmod.basis.kronecker import apply_along
from torchmaxmod.gp.gaussian import FunctionSpace, Gaussian, WeightSpace, is_thin
from torchmaxmod.gp.levels import LevelSpace


@dataclass(frozen=True)
class Scores:
    """For each of the kernel's free parameters, then the log noise, then the constant mean."""

    gradient: Tensor
    information: Tensor


def scores(gaussian: Gaussian, derivatives: list[list[Tensor]], chain: Tensor) -> Scores:
    """Differentiate the marginal likelihood of `gaussian`.

    Args:
        gaussian: With one factor for each input of each block.
        derivatives: For each factor, `p x k x k` derivatives.
        chain: The sparse map from all those derivatives, in order, to the free parameters.
    """
    if isinstance(gaussian, FunctionSpace):
        gradient, information = _by_rows(gaussian, derivatives, chain)
    elif isinstance(gaussian, LevelSpace):
        gradient, information = _by_knots(gaussian.rest, derivatives, chain)
        # There the variance of the levels is a fixed multiple of the noise, so its own part is taken out again.
        gradient[-2] -= gaussian.level_square - gaussian.spent
    else:
        assert isinstance(gaussian, WeightSpace)
        gradient, information = _by_knots(gaussian, derivatives, chain)
    gradient[:-1] /= 2
    information[:-1] /= 2
    information[:-1, -1] = information[-1, :-1] = 0  # a mean and a covariance carry no information on each other
    return Scores(gradient, information)


def _by_rows(gaussian: FunctionSpace, derivatives: list[list[Tensor]], chain: Tensor) -> tuple[Tensor, Tensor]:
    prior, data, inverse = gaussian.prior, gaussian.rows, gaussian.inverse
    pull = inverse @ gaussian.centred
    surprise = torch.addr(inverse, pull, pull, beta=-1)
    gradients, directions = [], []
    for block, stacks in zip(prior.factors, derivatives, strict=True):
        features = data.factors(prior.layout, [dims for dims, _ in block])
        differentiate = _of_thin_block if is_thin(features) else _of_wide_block
        for gradient, moved in differentiate(features, [matrix for _, matrix in block], stacks, surprise, pull):
            gradients.append(gradient)
            directions.append(moved)
    by_noise, moved = gaussian.noise * data.noise_trace(surprise), gaussian.noise * data.times_noise(pull)
    gradient = torch.cat([chain @ torch.cat(gradients), torch.stack([by_noise, pull @ data.of_constant])])
    moves = torch.cat([chain @ torch.cat(directions), torch.stack([moved, data.of_constant])])
    return gradient, moves @ inverse @ moves.mT


def _of_wide_block(
    features: list[Tensor], matrices: list[Tensor], stacks: list[Tensor], surprise: Tensor, pull: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each factor, `tr SC'` and `C'a` in each of its parameters, where `S` is the `surprise` and `a` the `pull`."""
    others = _all_but_one([part @ matrix @ part.mT for part, matrix in zip(features, matrices, strict=True)])
    for part, stack, rest in zip(features, stacks, others, strict=True):
        # The large matrices are symmetric, and a product is quickest with the thin factor on the left.
        seen = (part.mT * pull) @ rest
        adjoint = part.mT @ rest.mul_(surprise) @ part
        yield (stack * adjoint).sum((1, 2)), (stack @ seen * part.mT).sum(1)


def _of_thin_block(
    features: list[Tensor], matrices: list[Tensor], stacks: list[Tensor], surprise: Tensor, pull: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The same, with `S` and `a` first taken to the block's own grid."""
    whole, sizes = outer(features), [len(matrix) for matrix in matrices]
    on_grid = torch.cat([whole.mT @ surprise, pull[None]]) @ whole
    for place, stack in enumerate(stacks):
        shape, others = (math.prod(sizes[:place]), sizes[place], math.prod(sizes[place + 1 :])), on_grid
        for axis, matrix in enumerate(matrices):
            if axis != place:
                others = apply_along(matrix, others, math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :]))
        adjoint = torch.einsum("aibajb->ij", others[:-1].reshape(shape * 2))
        yield (stack * adjoint).sum((1, 2)), (stack[:, None] @ others[-1].view(shape)).flatten(1) @ whole.mT


def _all_but_one(factors: list[Tensor]) -> list[Tensor]:
    """For each of two or more factors, the product of the others."""
    products = [factors[0], factors[0]]
    for factor in factors[1:-1]:
        products.append(products[-1] * factor)
    after = factors[-1]
    for index in range(len(factors) - 2, 0, -1):
        products[index], after = products[index] * after, after * factors[index]
    return [after, *products[1:]]


def _by_knots(gaussian: WeightSpace, derivatives: list[list[Tensor]], chain: Tensor) -> tuple[Tensor, Tensor]:
    # In the prior's white coordinates z, with M the factorised matrix, ΦᵀC⁻¹Φ becomes I - M⁻¹ and Φᵀa becomes z.
    prior, layout, inverse, white = gaussian.prior, gaussian.prior.layout, gaussian.inverse, gaussian.white
    gradients, directions = [], []
    for index, (roots, stacks) in enumerate(zip(prior.factor_roots, derivatives, strict=True)):
        own = slice(layout.offsets[index], layout.offsets[index] + layout.sizes[index])
        surprise = torch.addr(inverse[own, own], white[own], white[own])
        surprise.diagonal().sub_(1)
        for dim, root, stack in zip(layout.blocks[index], roots, stacks, strict=True):
            _, before, after = layout.place(index, dim)
            whitener = solve_triangular(root, torch.eye(len(root), dtype=root.dtype, device=root.device), upper=False)
            adjoint = whitener.mT @ torch.einsum("aibajb->ij", surprise.view((before, len(root), after) * 2)) @ whitener
            gradients.append(stack.flatten(1) @ adjoint.flatten())
            lines = white[own].view(before, len(root), after).transpose(1, 2).reshape(-1, len(root)) @ whitener
            moved = (lines @ stack @ whitener.mT).unflatten(1, (before, after)).transpose(2, 3)
            directions.append(torch.nn.functional.pad(moved.flatten(1), (own.start, layout.size - own.stop)))
    level = functions.constant(layout, white.new_ones(()))
    for dim, root in zip(layout.blocks[0], prior.factor_roots[0], strict=True):
        level[: layout.sizes[0]] = apply_along(
            torch.linalg.inv(root), level[: layout.sizes[0]], *layout.place(0, dim)[1:]
        )
    misfit = gaussian.misfit(gaussian.mean) / gaussian.noise
    gradient = torch.cat(
        [chain @ torch.cat(gradients), torch.stack([misfit - gaussian.residual_freedom(), level @ white])]
    )
    moves = torch.cat([chain @ torch.cat(directions), torch.stack([white, level])])
    left = moves @ inverse
    information = (moves - left) @ moves.mT
    information[-2] = information[:, -2] = left @ white  # noise is what the kernel leaves of C
    information[-2, -2] = (misfit - left[-2] @ white).clamp_min(0)
    return gradient, information
