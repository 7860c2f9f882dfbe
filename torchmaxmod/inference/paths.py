"""From standardised coefficients to values in the user's units."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod._modules import clip
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.problem.problem import Problem


@dataclass(frozen=True)
class Paths:
    """Evaluates the MAP or draws of one solution, whatever becomes of the model."""

    basis: HatBasis
    loc: float
    scale: float
    limits: tuple[float, float]
    linear: bool

    @classmethod
    def of(cls, problem: Problem, basis: HatBasis, extrapolation: str) -> "Paths":
        limits = value_limits(problem.constraints)
        return cls(basis, problem.loc, problem.scale, limits, extrapolation == "linear")

    def __call__(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """`(S x size, ... x D) -> S x ...`, in float64."""
        values = self.loc + self.scale * evaluation.evaluate(self.basis, coefficients, X.double(), self.linear)
        return values if self.linear or self.limits == (-math.inf, math.inf) else clip(values, *self.limits)
