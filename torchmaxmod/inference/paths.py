"""From standardised coefficients to values in the user's units."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod._modules import clip
from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.shapes import value_limits
from torchmaxmod.families.links import Link
from torchmaxmod.inference.solution import Solution

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Paths:
    """Evaluates the MAP or draws of one solution, whatever becomes of the model."""

    basis: HatBasis
    loc: Tensor | float
    scale: float
    link: Link
    limits: tuple[float, float]
    linear: bool
    derivative: int | None = None  # the input along which to give the slope, in place of the value

    @classmethod
    def of(cls, solution: Solution, extrapolation: str) -> "Paths":
        problem, linear = solution.problem, extrapolation == "linear"
        limits = UNBOUNDED if linear else value_limits(problem.constraints)
        return cls(
            solution.basis, problem.loc + problem.shift(solution.noise), problem.scale, problem.link, limits, linear
        )

    def __call__(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The expected response, `(S x size, ... x D) -> S x ...`, in float64."""
        if self.derivative is None:
            return self.response(self.standardised(coefficients, X))
        slopes = self.scale * evaluation.slopes(self.basis, coefficients, X.double(), self.derivative, self.linear)
        if self.link.name == "identity":
            return slopes
        return slopes * self.link.slope(self.loc + self.scale * self.standardised(coefficients, X))

    def standardised(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """The values on the scale of the coefficients."""
        return evaluation.evaluate(self.basis, coefficients, X.double(), self.linear)

    def response(self, standardised: Tensor) -> Tensor:
        """The expected response for values on the scale of the coefficients."""
        values = self.link.inverse(self.loc + self.scale * standardised)
        return values if self.limits == UNBOUNDED else clip(values, *self.limits)
