"""Products and solves with the Gram matrix `GGᵀ` of some rows, in whichever is smaller: the rows or the unknowns."""

from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.common.linalg import add_diagonal, symmetric_product

HARDEST = 1e-8  # Solving in the unknowns divides by the softness, and below this that loses too many digits.


class Gram:
    """Of `k x r` rows. On a flat stretch of a grid, several times as many rows bind as there are unknowns."""

    def __init__(self, G: Tensor) -> None:
        self.G, self._counted = G, torch.zeros_like(G[:, 0])
        self._of_unknowns: Tensor | float = 0.0

    @cached_property
    def _of_rows(self) -> Tensor:
        return symmetric_product(self.G, self.G.mT)

    def times(self, weights: Tensor) -> Tensor:
        count, width = self.G.shape
        return self._of_rows @ weights if count < 2 * width else self.G @ (weights @ self.G)

    def solved(self, is_active: Tensor, softness: float, wanted: Tensor) -> Tensor | None:
        """The `w` with `(GGᵀ + softness) w = wanted` on the active rows, and 0 on others; if that factorises."""
        active, found = is_active.nonzero()[:, 0], torch.zeros_like(wanted)
        if len(active) > self.G.shape[1] and softness > HARDEST:
            triangle, failed = torch.linalg.cholesky_ex(add_diagonal(self._summed(is_active.to(wanted)), softness))

            def once(rest: Tensor) -> Tensor:
                move = torch.cholesky_solve((rest * is_active @ self.G)[:, None], triangle)[:, 0]
                return (rest - self.G @ move) * is_active / softness

            found = once(wanted)  # Dividing by the softness magnifies rounding, which a second pass mends.
            return None if failed else found + once(wanted - self.times(found) - softness * found)
        matrix = self._of_rows.index_select(0, active).index_select(1, active)
        matrix.diagonal().add_(softness)
        triangle, failed = torch.linalg.cholesky_ex(matrix)
        return (
            None if failed else found.index_add(0, active, torch.cholesky_solve(wanted[active, None], triangle)[:, 0])
        )

    def _summed(self, counted: Tensor) -> Tensor:
        """`GᵀG` of the `counted` rows. Few of them change from one of Newton's steps to the next."""
        signs, self._counted = counted - self._counted, counted
        changed = self.G[signs != 0]
        total = symmetric_product(changed.mT * signs[signs != 0], changed) + self._of_unknowns
        self._of_unknowns = total
        return total
