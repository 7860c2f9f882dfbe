"""Increasing maps from the expected response to the scale on which the function is a Gaussian process."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.shapes import Bounded, value_limits
from torchmaxmod.errors import ConstraintError

NAMES = ("identity", "log", "logit")  # State dicts hold a link by its place here.


@dataclass(frozen=True)
class Link:
    """`"identity"`, `"log"` or `"logit"`. A `sign` of -1 mirrors the logarithm, for a response below zero."""

    name: str = "identity"
    sign: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in NAMES:  # Each member below has a branch for each link.
            raise NotImplementedError(f"There is no link named {self.name!r}.")

    def __call__(self, mean: Tensor) -> Tensor:
        if self.name == "identity":
            return mean
        return torch.logit(mean) if self.name == "logit" else self.sign * torch.log(self.sign * mean)

    def inverse(self, latent: Tensor) -> Tensor:
        if self.name == "identity":
            return latent
        return torch.sigmoid(latent) if self.name == "logit" else self.sign * torch.exp(self.sign * latent)

    def slope(self, latent: Tensor) -> Tensor:
        """The derivative of `inverse`."""
        if self.name == "identity":
            return torch.ones_like(latent)
        return latent.sigmoid() * (-latent).sigmoid() if self.name == "logit" else torch.exp(self.sign * latent)

    @property
    def range(self) -> tuple[float, float]:
        """Of the response."""
        if self.name == "log":
            return (0.0, math.inf) if self.sign > 0 else (-math.inf, 0.0)
        return (0.0, 1.0) if self.name == "logit" else (-math.inf, math.inf)

    def carried(self, constraints: Constraints) -> Constraints:
        """The same shape on this scale. Curvature and the size of a slope do not mean the same on both."""
        if self.name == "identity":
            return constraints
        for constraint in constraints:
            if not vars(type(constraint)).get("passes_links"):  # a subclass may state anything
                raise ConstraintError(
                    f"{constraint} would describe the {self.name} of the response, and not the response. This link "
                    "takes Increasing, Decreasing, Bounded, Unimodal, Periodic, Through and Dominates; "
                    'link="identity" takes every constraint.'
                )
        (lower, upper), (low, high) = value_limits(constraints), self.range
        if lower >= high or upper <= low:
            raise ConstraintError(
                f"Bounded leaves no value between {low:g} and {high:g}, where this family's response lies."
            )
        ends = self(torch.tensor([max(lower, low), min(upper, high)], dtype=torch.float64, device="cpu")).tolist()
        bounds = [Bounded(*ends)] if any(map(math.isfinite, ends)) else []
        return (
            *(self._through(c) if isinstance(c, Through) else c for c in constraints if not isinstance(c, Bounded)),
            *bounds,
        )

    def _through(self, point: Through) -> Through:
        low, high = self.range
        if not low < point.y < high:
            raise ConstraintError(f"{point} is out of reach: this family's response is between {low:g} and {high:g}.")
        return point.at(point.x, float(self(torch.tensor(point.y, dtype=torch.float64, device="cpu"))))
