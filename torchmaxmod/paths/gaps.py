"""What stands in for a gap in a column that had none in training. Its value is then as unknown as a random row's."""

from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis.functions import effect_at
from torchmaxmod.common.numerics import PROBES, SHORT_AXIS
from torchmaxmod.gp.solution import Solution

CHOICES = 32  # The draws share this many of an input's quantiles.


class StandIns:
    """For the MAP, the value at which an input has its average effect; for each draw, one of its quantiles.

    Either is a value of the input, so every shape along the other inputs holds.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def filled(self, X: Tensor) -> Tensor:
        """`... x D` points as the MAP sees them."""
        return X.where(~X.isnan(), self.average.to(X))

    @cached_property
    def average(self) -> Tensor:
        """`D`. If several values have the average effect, the one nearest to the median."""
        basis, coefficients = self.solution.basis, self.solution.mode.coefficients.detach()
        with torch.inference_mode(False):
            rows = self.solution.problem.independent_rows(PROBES)
            values = rows.median(0).values
            shares = torch.linspace(0, 1, SHORT_AXIS, dtype=rows.dtype, device=rows.device)
            for dim in basis.axes.keys() - self.solution.problem.columns.categories.keys():
                x = rows[:, dim]
                line = torch.cat([x, x.min().lerp(x.max(), shares)])
                line, places = line.unique(return_inverse=True)
                effect = effect_at(basis, coefficients, dim, line, rows)
                excess = effect - effect[places[: len(x)]].mean()
                before, after = excess[:-1], excess[1:]
                roots = line[:-1].lerp(line[1:], (before / (before - after)).nan_to_num(0.0))[before * after <= 0]
                if len(roots):
                    values[dim] = roots[(roots - values[dim]).abs().argmin()]
            return values

    @cached_property
    def quantiles(self) -> Tensor:
        """`CHOICES x D`."""
        with torch.inference_mode(False):
            return self.solution.problem.independent_rows(CHOICES)
