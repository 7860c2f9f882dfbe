"""The posterior at some points, summarised from draws that have the shape."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod._inputs import as_tensor
from torchmaxmod._types import Numbers
from torchmaxmod.errors import InputError
from torchmaxmod.inference.diagnostics import Diagnostics

CHUNK_ENTRIES = 1 << 22


class Posterior:
    """The truncated posterior at `X`, as `ConstrainedGP.posterior` returns it. Differentiable in `X`.

    Attributes:
        diagnostics: How well the draws behind it mix.
    """

    def __init__(
        self,
        paths: Callable[[Tensor, Tensor], Tensor],
        coefficients: Tensor,
        X: Tensor,
        noise: Tensor | None,
        diagnostics: Diagnostics,
    ) -> None:
        self._paths, self._coefficients, self._X, self._noise = paths, coefficients, X, noise
        self.diagnostics = diagnostics

    @cached_property
    def mean(self) -> Tensor:
        """The mean of the truncated posterior, `...`. It has the shape, and is not the MAP."""
        return self._paths(self._coefficients.mean(0), self._X).to(self._X.dtype)

    @cached_property
    def variance(self) -> Tensor:
        """The variance, `...`."""
        return self._summarise(lambda values, noise: values.var(0) + (0 if noise is None else noise))

    def quantile(self, value: Numbers) -> Tensor:
        """Quantiles at one level or several: `...` or `levels x ...`.

        Without noise they keep bounds, monotonicity and slopes. A quantile of convex functions need
        not be convex.
        """
        levels = as_tensor(value, "The quantile's level", self._X.device).double()
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"A quantile's level must lie strictly between 0 and 1, not {value}.")
        return self._summarise(lambda values, noise: quantiles(values, levels, noise))

    def _summarise(self, summary: Callable[[Tensor, Tensor | None], Tensor]) -> Tensor:
        shape, step = self._X.shape[:-1], max(1, CHUNK_ENTRIES // len(self._coefficients))
        points = self._X.reshape(-1, self._X.shape[-1]).split(step)
        noises = [None] * len(points) if self._noise is None else self._noise.expand(shape).reshape(-1).split(step)
        parts = [summary(self._paths(self._coefficients, X), noise) for X, noise in zip(points, noises, strict=True)]
        whole = torch.cat(parts, -1)
        return whole.reshape(whole.shape[:-1] + shape).to(self._X.dtype)


def central_levels(coverage: float) -> list[float]:
    """The quantile levels at the ends of a central interval."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage must lie strictly between 0 and 1, not {coverage!r}.")
    return [(1 - coverage) / 2, (1 + coverage) / 2]


def quantiles(values: Tensor, levels: Tensor, noise: Tensor | None = None) -> Tensor:
    """Quantiles over the first axis of `values`, plus independent normal noise of variance `noise`."""
    ordered, flat = values.movedim(0, -1).sort().values.movedim(-1, 0), levels.reshape(-1)
    place = (flat * len(values) - 0.5).clamp(0, len(values) - 1)
    below, above = ordered[place.floor().long()], ordered[place.ceil().long()]
    result = torch.lerp(below, above, place.frac().reshape(-1, *[1] * (values.ndim - 1)))
    if noise is not None and (noise > 0).any():
        sd = noise.clamp_min(1e-300).sqrt()
        noisy = [_mixture_quantile(ordered, sd, level, start) for level, start in zip(flat, result, strict=True)]
        result = torch.stack(noisy).where(noise > 0, result)
    return result.reshape(levels.shape + values.shape[1:])


def _mixture_quantile(ordered: Tensor, sd: Tensor, level: Tensor, start: Tensor) -> Tensor:
    """Solve `mean(Φ((x - draws) / sd)) = level` by Newton steps, kept inside a bracket."""
    with torch.no_grad():
        shift = sd * torch.special.ndtri(level)
        low, high, x = ordered[0] + shift, ordered[-1] + shift, start + shift
        for _ in range(60):
            scores = (x - ordered) / sd
            miss = torch.special.ndtr(scores).mean(0) - level
            if not (miss.abs() > 1e-11).any():
                break
            low, high = x.where(miss < 0, low), x.where(miss > 0, high)
            newton = x - miss * sd * (2 * torch.pi) ** 0.5 / (-0.5 * scores.square()).exp().mean(0)
            x = newton.where((newton >= low) & (newton <= high), (low + high) / 2)
        shares = (-0.5 * scores.square()).softmax(0)
    # By the implicit function theorem, the quantile follows each draw by its share of the density.
    return x + (shares * (ordered - ordered.detach())).sum(0)
