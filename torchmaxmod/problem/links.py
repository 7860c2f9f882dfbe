"""Increasing maps from the expected response to the scale on which the function is a Gaussian process."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.shapes import Bounded, Decreasing, Increasing, value_limits
from torchmaxmod.errors import ConstraintError


@dataclass(frozen=True)
class Link:
    """`"identity"`, `"log"` or `"logit"`. A `sign` of -1 mirrors the logarithm, for a response below zero."""

    name: str = "identity"
    sign: float = 1.0

    def __call__(self, mean: Tensor) -> Tensor:
        if self.name == "identity":
            return mean
        return torch.logit(mean) if self.name == "logit" else self.sign * torch.log(self.sign * mean)

    def inverse(self, latent: Tensor) -> Tensor:
        if self.name == "identity":
            return latent
        return torch.sigmoid(latent) if self.name == "logit" else self.sign * torch.exp(self.sign * latent)

    @property
    def range(self) -> tuple[float, float]:
        """Of the response."""
        if self.name == "log":
            return (0.0, math.inf) if self.sign > 0 else (-math.inf, 0.0)
        return (0.0, 1.0) if self.name == "logit" else (-math.inf, math.inf)

    def carried(self, constraints: Constraints) -> Constraints:
        """The same shape on this scale. Only bounds and monotonicity mean the same on both."""
        if self.name == "identity":
            return constraints
        for constraint in constraints:
            if type(constraint) not in (Increasing, Decreasing, Bounded):
                raise ConstraintError(
                    f"{constraint} would describe the {self.name} of the response, and not the response. This family "
                    'takes Increasing, Decreasing and Bounded; family="gaussian" and "student" take every constraint.'
                )
        (lower, upper), (low, high) = value_limits(constraints), self.range
        if lower >= high or upper <= low:
            raise ConstraintError(
                f"Bounded leaves no value between {low:g} and {high:g}, where this family's response lies."
            )
        ends = self(torch.tensor([max(lower, low), min(upper, high)], dtype=torch.float64, device="cpu")).tolist()
        bounds = [Bounded(*ends)] if any(map(math.isfinite, ends)) else []
        return (*(c for c in constraints if not isinstance(c, Bounded)), *bounds)
