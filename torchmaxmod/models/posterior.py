"""The posterior at some points, summarised from draws that have the shape."""

import operator
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchmaxmod.common.arguments import as_tensor
from torchmaxmod.common.modules import clip
from torchmaxmod.common.numerics import CHUNK_ENTRIES
from torchmaxmod.common.progress import progress
from torchmaxmod.common.types import Numbers
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.quantiles import quantiles
from torchmaxmod.paths.paths import Paths
from torchmaxmod.sampling.diagnostics import Diagnostics


class Posterior:
    """The constrained posterior at `X`, as `ConstrainedGP.posterior` returns it. Differentiable in `X`.

    Attributes:
        diagnostics: How well the draws behind it mix.
    """

    def __init__(
        self,
        paths: Paths,
        coefficients: Tensor,
        X: Tensor,
        outcome: Family | None,
        diagnostics: Diagnostics,
        mean: Tensor | None = None,
        dtype: torch.dtype | None = None,
        of_new_groups: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._paths, self._coefficients, self._X, self._outcome = paths, coefficients, X.clone(), outcome
        self._mean, self.diagnostics = coefficients.mean(0) if mean is None else mean, diagnostics
        self._dtype, self._of_new_groups = dtype or X.dtype, of_new_groups
        self._moments: dict[tuple[str, bool], Tensor] = {}

    @property
    def mean(self) -> Tensor:
        """The mean of the draws, `...`. It has the shape, and is not the MAP.

        Under `Unimodal` the draws turn at different places. If their mean then turns twice, it is moved onto the shape;
        but not under a log or logit link, where it is the mean of the responses.
        """
        return self._kept("mean", self._find_mean)

    @property
    def variance(self) -> Tensor:
        """The variance, `...`."""
        return self._kept("variance", self._find_variance)

    def quantile(self, value: Numbers) -> Tensor:
        """Quantiles at one level or several: `...` or `levels x ...`.

        Without noise they keep bounds, monotonicity and slopes. A quantile of convex functions need
        not be convex.
        """
        levels = as_levels(value, self._X.device)
        found = self._summarise(
            lambda values, outcome: (outcome.quantiles if outcome else quantiles)(values, levels.reshape(-1))
        )
        return found.reshape(levels.shape + self._X.shape[:-1])

    def _kept(self, name: str, find: Callable[[], Tensor]) -> Tensor:
        """A moment, found once. One that was read under `no_grad` has no gradient, so it cannot serve a later loss."""
        key = (name, self._X.requires_grad and torch.is_grad_enabled())
        if key not in self._moments:
            self._moments[key] = find()
        return self._moments[key]

    def _find_mean(self) -> Tensor:
        paths, X = self._paths, self._X
        if not paths.is_affine or (self._outcome is not None and self._outcome.size_name is not None):
            return self._summarise(lambda values, outcome: (outcome.mean(values) if outcome else values).mean(0))
        points, filled = X.reshape(-1, X.shape[-1]), paths.filled(X).reshape(-1, X.shape[-1])
        mean = paths.ordinary(self._mean, filled)
        if paths.tails is not None or paths.stand_ins is not None:
            # At other points each draw must be worked out. What they add on average goes on top of the same mean.
            step, centre = max(1, CHUNK_ENTRIES // len(self._coefficients)), self._coefficients.mean(0)
            for rows in filter(len, (~paths.is_ordinary(points)).nonzero()[:, 0].split(step)):
                drawn = paths(self._coefficients, points[rows]).mean(0)
                mean = mean.index_add(0, rows, drawn - paths.ordinary(centre, filled[rows]))
            mean = clip(mean, *paths.limits) if paths.derivative is None else mean
        return mean.reshape(X.shape[:-1]).to(self._dtype)

    def _find_variance(self) -> Tensor:
        return self._summarise(
            lambda values, outcome: (
                outcome.mean(values).var(0) + outcome.variance(values).mean(0) if outcome else values.var(0)
            )
        )

    def _summarise(self, summary: Callable[[Tensor, Family | None], Tensor]) -> Tensor:
        shape, step = self._X.shape[:-1], max(1, CHUNK_ENTRIES // len(self._coefficients))
        points = self._X.reshape(-1, self._X.shape[-1]).split(step)
        outcomes: list[Family | None] = [None] * len(points)
        if (outcome := self._outcome) is not None:
            flat = outcome.map(lambda part: part.expand(shape).reshape(-1))
            outcomes = [flat.map(operator.itemgetter(slice(i * step, (i + 1) * step))) for i in range(len(points))]
        chunks: Iterable[tuple[Tensor, Family | None]] = list(zip(points, outcomes, strict=True))
        if len(points) > 1:  # Making a bar takes longer than a small query does.
            chunks = progress("Predicting", "chunks", chunks)
        whole = torch.cat([summary(self._expected(X), part) for X, part in chunks], -1)
        return whole.reshape(whole.shape[:-1] + shape).to(self._dtype)

    def _expected(self, X: Tensor) -> Tensor:
        values = self._paths(self._coefficients, X)
        return values if self._of_new_groups is None else self._of_new_groups(values)


def as_levels(value: Numbers, device: torch.device) -> Tensor:
    """The checked levels of some quantiles."""
    levels = as_tensor(value, "The quantile's level", device).double()
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"A quantile's level must lie strictly between 0 and 1, not {value}.")
    return levels


def central_levels(coverage: float) -> list[float]:
    """The quantile levels at the ends of a central interval."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage must lie strictly between 0 and 1, not {coverage!r}.")
    return [(1 - coverage) / 2, (1 + coverage) / 2]
