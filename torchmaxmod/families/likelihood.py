"""The likelihood of the training rows as a function of the model's latent values, under any link and censoring.

A family is written for its own link. Under another, the chain rule carries its slope over, and its curvature is taken
times the squared derivative of the one latent value in the other, as in the Gauss-Newton method.
"""

import dataclasses
import operator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.families.base import LEAST_PRECISION, Family
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal


@dataclass(frozen=True)
class Likelihood:
    """Of some rows. Its methods are those of `Family`, with latent values on the scale of `link`.

    Attributes:
        family: The rows' distribution.
        link: The model's.
        own_link: The family's.
        margin: Under another link than its own, a response may come to an end of the family's range, where its variance
            vanishes. Within this distance of an end, the log likelihood goes on as a parabola.
        sides: For each row, -1 or 1 if the true value lies below or above its target, and else 0.
    """

    family: Family
    link: Link
    own_link: Link
    margin: float = 0.0
    sides: Tensor | None = None

    @property
    def may_overshoot(self) -> bool:
        """Whether the curvature can be too small, so that a step to the mode of the working rows goes too far."""
        is_bounded = self.sides is None or self.family.is_log_concave
        return self.family.uses_scoring or self.link != self.own_link or not is_bounded

    def of_rows(self, rows: slice | Tensor) -> Self:
        sides = None if self.sides is None else self.sides[rows]
        return dataclasses.replace(self, family=self.family.map(operator.itemgetter(rows)), sides=sides)

    def with_dispersion(self, dispersion: Tensor) -> Self:
        return dataclasses.replace(self, family=dataclasses.replace(self.family, dispersion=dispersion))

    def start(self, y: Tensor) -> Tensor | None:
        if self.link == self.own_link:
            return self.family.start(y)
        # Added noise hides any response below its sd. A robust fit must not start at its outliers, or it stays there.
        if self.own_link.name == "identity" and self.family.is_log_concave:
            sign, sd = self.link.sign, (self.family.dispersion / self.family.weights).sqrt()
            return self.link(sign * ((sign * y).clamp_min(0) + sd))
        return None

    def log_density(self, y: Tensor, latent: Tensor) -> Tensor:
        own, rate, near = self._carried(latent)
        density = self.family.log_density(y, own)
        if self.sides is not None:
            density = density.where(self.sides == 0, self._censored(y, own)[0])
        if near is latent:
            return density
        (slope, curvature), beyond = self._own_derivatives(y, own), rate * (latent - near)
        return density + beyond * (slope - curvature * beyond / 2)

    def slope(self, y: Tensor, latent: Tensor) -> Tensor:
        """Of `log_density`."""
        own, rate, near = self._carried(latent)
        slope, curvature = self._own_derivatives(y, own)
        return slope if near is latent else rate * (slope - curvature * rate * (latent - near))

    def information(self, y: Tensor, latent: Tensor) -> Tensor:
        own, rate, _ = self._carried(latent)
        information = self.family.information(y, own)
        if self.sides is not None:
            information = information.where(self.sides == 0, self._censored(y, own)[2])
        return information * rate**2

    def noise_precision(self, y: Tensor, latent: Tensor) -> Tensor:
        """One over the squared scale of each working row's error. It is the `information`, but for Student's t."""
        if self.family.is_log_concave:
            return self.information(y, latent)
        return self.family.weights / self.family.dispersion * self._carried(latent)[1] ** 2 + torch.zeros_like(y)

    def working_rows(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        own, rate, near = self._carried(latent)
        targets, precisions = self.family.working_rows(y, own)
        if self.sides is not None:
            _, slope, curvature = self._censored(y, own)
            curvature = curvature + LEAST_PRECISION * precisions  # A bound that is far from binding says nothing.
            exact = self.sides == 0
            targets, precisions = targets.where(exact, own + slope / curvature), precisions.where(exact, curvature)
        if near is latent:
            return targets, precisions
        return near + (targets - own) / rate, precisions * rate**2

    def refitted(self, y: Tensor, latent: Tensor) -> tuple[float, ...]:
        return self.family.refitted(y, self._carried(latent)[0])

    def design_effect(self, y: Tensor, latent: Tensor, labels: Tensor) -> float:
        return self.family.design_effect(y, self._carried(latent)[0], labels)

    def _carried(self, latent: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
        """The family's own latent values, their derivative in ours, and ours kept `margin` inside the range."""
        link, own_link = self.link, self.own_link
        if link == own_link:
            return latent, 1.0, latent
        # The link itself never reaches the ends of its range, so there only rounding calls for a limit.
        low = max(own_link.range[0] + self.margin * (link.range[0] < 0), link.range[0] + NEGLIGIBLE * self.margin)
        high = min(own_link.range[1] - self.margin, link.range[1] - NEGLIGIBLE * self.margin)
        near = latent.clamp(*link(latent.new_tensor([low, high])))
        own = own_link(link.inverse(near))
        return own - self.family.shift(own_link), link.slope(near) / own_link.slope(own), near

    def _censored(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(self.family, Normal) and self.sides is not None
        return self.family.censored(y, own, self.sides)

    def _own_derivatives(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = self.family.derivatives(y, own)
        if self.sides is None:
            return slope, curvature
        _, bound_slope, bound_curvature = self._censored(y, own)
        return torch.where(self.sides == 0, slope, bound_slope), curvature.where(self.sides == 0, bound_curvature)
