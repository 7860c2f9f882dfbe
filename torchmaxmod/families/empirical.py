"""New observations whose errors have the form, and keep to the range, that the training rows have shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.common.numerics import NEGLIGIBLE, ROUGH_DRAWS
from torchmaxmod.families.base import Family
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.quantiles import few_draws, mixture_quantiles

REACH = 4.0  # A form is tabulated for normal scores up to this size. Saved models rely on it.

Forms = tuple[tuple[float, ...], ...]


class Form:
    """The distribution of `T(z)`, for a standard normal `z` and a polyline `T` with these values at even scores."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.scores = values, torch.linspace(-REACH, REACH, len(values), device=values.device).to(values)

    @classmethod
    def of(cls, errors: Tensor) -> "Form":
        """The k-th of n errors stands at the level k / (n + 1), which a new error passes with just that chance."""
        ordered, count = errors.sort().values, len(errors)
        scores = torch.special.ndtri(torch.arange(1, count + 1, device=errors.device).to(errors) / (count + 1))
        wanted = cls(errors.new_zeros(ROUGH_DRAWS + 1)).scores
        inside = wanted.clamp(scores[0], scores[-1])
        # Past the errors, each tail goes on at its mean slope from the median.
        slopes = (ordered[[0, -1]] - ordered[count // 2]) / scores[[0, -1]]
        values = _polyline(scores, ordered, inside)[0] + (wanted - inside) * slopes[(wanted > 0).long()]
        return cls(values + NEGLIGIBLE**0.5 * wanted)  # Ties would leave it without an inverse.

    def at_scores(self, scores: Tensor) -> Tensor:
        return _polyline(self.scores, self.values, scores)[0]

    def cdf(self, errors: Tensor) -> Tensor:
        return torch.special.ndtr(_polyline(self.values, self.scores, errors)[0])

    def log_pdf(self, errors: Tensor) -> Tensor:
        scores, slopes = _polyline(self.values, self.scores, errors)
        return Normal.log_pdf(scores) + slopes.log()

    def inverse_cdf(self, levels: Tensor) -> Tensor:
        return self.at_scores(torch.special.ndtri(levels))


@dataclass(frozen=True)
class Empirical(Normal):
    """`link(y) = latent + √dispersion · ε`, where ε has a tabulated form, and y is kept within `limits`.

    It only predicts. The fit is of `kind`, and is one of the mean whatever the form.

    Attributes:
        kind: The family that was fitted.
        link: That family's own.
        forms: One or two, each an expected response and then the values of the `Form` that holds there. Between two,
            quantiles are interpolated. Without any, ε is as in `kind`.
        smearing: The latent value lies this multiple of that family's shift below the link of the expected response.
        limits: Of y.
    """

    kind: type[Family] = Normal
    link: Link = Link()
    forms: Forms = ()
    smearing: float = 1.0
    limits: tuple[float, float] = (-math.inf, math.inf)

    def variance(self, expected: Tensor) -> Tensor:
        return self.kind(self.dispersion).variance(expected)

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        if not self.forms:
            return self._kept(self.kind(self.dispersion).quantiles(expected, levels), expected)
        sd = self.dispersion.clamp_min(1e-300).sqrt()
        latent = self._latent(few_draws(expected) if len(expected) > ROUGH_DRAWS else expected)
        return self._blended(lambda form: mixture_quantiles(form, latent, sd, levels), expected)

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        if not self.forms:
            return self._kept(self.kind(self.dispersion).at_scores(expected, scores), expected)
        return self._blended(
            lambda form: self._latent(expected) + self.dispersion.sqrt() * form.at_scores(scores), expected
        )

    def _blended(self, under: Callable[[Form], Tensor], expected: Tensor) -> Tensor:
        """Values of y, from those on the link's scale `under` each form."""
        values, *others = (under(Form(expected.new_tensor(form[1:]))) for form in self.forms)
        if others:
            (low, *_), (high, *_) = self.forms
            values = values.lerp(others[0], ((expected.mean(0) - low) / (high - low)).clamp(0, 1))
        return self._kept(self.link.inverse(values), expected)

    def _latent(self, expected: Tensor) -> Tensor:
        return self.link(expected) - self.smearing * self.kind(self.dispersion).shift(self.link)

    def _kept(self, values: Tensor, expected: Tensor) -> Tensor:
        """Within the limits; but not where the function itself has clearly passed one, as a trend may far from rows."""
        if self.limits == (-math.inf, math.inf):
            return values
        (low, high), mean = self.limits, expected.detach().mean(0)
        variance = (expected.detach() - mean).square_().mean(0)
        reach = 2 * (variance + self.variance(expected.detach()).mean(0)).sqrt()
        values = values.clamp_min(low).where(mean + reach >= low, values)
        return values.clamp_max(high).where(mean - reach <= high, values)


def _polyline(corners: Tensor, values: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Its values and slopes at `points`; the outer pieces go on for ever."""
    cell = torch.searchsorted(corners[1:-1].contiguous(), points.detach().contiguous())
    slopes = (values.diff() / corners.diff())[cell]
    return values[cell] + slopes * (points - corners[cell]), slopes
