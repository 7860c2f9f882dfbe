"""What a fit has learnt of the noise besides its level: where it is larger, and what form it has."""

import dataclasses
import math
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.state import read_basis, write_basis
from torchmaxmod.common.ranks import largest, total
from torchmaxmod.common.types import Group
from torchmaxmod.families.empirical import Forms

CHOICES = ("constant", "varying", "auto")
PILED = 0.01  # If this share of the rows, and at least three, lie on the least or largest y, its range ends there.
MOST_TIES = 4_000  # Only so many tied rows are searched for distinct inputs.


@dataclass(frozen=True, eq=False)
class Profile:
    """The noise's variance at any point, as a multiple of its mean over the training rows.

    Its logarithm is a sum of curves in some inputs, and in the asinh of an estimate of the mean, so that a straight
    line there is a power of the mean. The estimate is kept here, so that no solve's weights depend on its own result.

    Attributes:
        mean_basis: That of the estimate.
        mean: Its coefficients.
        basis: That of the logarithm, on the `D` inputs and then the estimate.
        log_variance: Its coefficients.
    """

    mean_basis: HatBasis
    mean: Tensor
    basis: HatBasis
    log_variance: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        """`... x D -> ...`."""
        X = X.double()
        if X.shape[-1] in self.basis.axes:
            X = torch.cat([X, evaluation.evaluate(self.mean_basis, self.mean, X).asinh()[..., None]], -1)
        return evaluation.evaluate(self.basis, self.log_variance, X).exp()

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Profile)
            and self.mean.device == other.mean.device
            and (self.mean_basis, self.basis) == (other.mean_basis, other.basis)
            and torch.equal(self.mean, other.mean)
            and torch.equal(self.log_variance, other.log_variance)
        )

    def to(self, device: torch.device) -> "Profile":
        return self if self.mean.device == device else Profile(*(part.to(device) for part in vars(self).values()))


@dataclass(frozen=True)
class Noise:
    """The user's `choice`, and what a fit has made of it.

    Attributes:
        choice: One of `CHOICES`.
        profile: `None` if the noise is of one size.
        heeded: The share of the variance that the fit takes to follow the profile. The rest is of one size, as that of
            outliers often is. It is 0 if weights predict worse, and then only new rows follow the profile.
        offset: Under a lognormal with a profile, the family's shift at the mean variance.
        forms: As in `Empirical`; none if the errors have the family's own.
        smearing: What the family's shift must be multiplied by to give the mean of errors of that form (Duan, 1983).
        slope_ratios: For each input, the variance of an observed slope over that of a value of weight 1.
        slope_level: The latter variance when those were learnt, on the link's scale; 0 if they never were.
    """

    choice: str = "constant"
    profile: Profile | None = None
    heeded: float = 0.0
    offset: float = 0.0
    forms: Forms = ()
    smearing: float = 1.0
    slope_ratios: tuple[float, ...] = ()
    slope_level: float = 0.0

    @property
    def weighs(self) -> bool:
        return self.heeded > 0

    def variances(self, X: Tensor) -> Tensor:
        """Relative to the mean variance: `... x D -> ...`."""
        return X.new_ones(X.shape[:-1], dtype=torch.float64) if self.profile is None else self.profile(X)

    def fitted_variances(self, X: Tensor) -> Tensor:
        """Those that the fit assumes."""
        return 1 - self.heeded + self.heeded * (self if self.weighs else Noise()).variances(X)

    def to(self, device: torch.device) -> "Noise":
        return self if self.profile is None else dataclasses.replace(self, profile=self.profile.to(device))


def shown_range(X: Tensor, y: Tensor, bounds: tuple[float, float], group: Group) -> tuple[float, float]:
    """The ends that targets keep to: where they pile up, or else zero or one of `bounds`, if none passes it."""
    limits = []
    for sign, bound in zip((-1, 1), bounds, strict=True):  # Each end is treated as an upper one.
        end = float(largest((sign * y).max(), group))
        ties = X[sign * y == end][:MOST_TIES]
        piled, rows = total(y.new_tensor([len(ties.unique(dim=0)), len(y)]), group).tolist()
        is_piled = piled >= max(3, PILED * min(rows, MOST_TIES))
        limits.append(sign * (end if is_piled else min(x for x in (0.0, sign * bound, math.inf) if x >= end)))
    return limits[0], limits[1]


def write_noise(noise: Noise, state: MutableMapping[str, Any], prefix: str, like: Tensor) -> None:
    """Store what was learnt, under the same keys whatever that is."""
    empty = HatBasis({}), like.new_zeros(0)
    mean_basis, mean, basis, log_variance = (*empty, *empty) if noise.profile is None else vars(noise.profile).values()
    write_basis(mean_basis, state, prefix + "_noise_mean_", like.device)
    write_basis(basis, state, prefix + "_noise_", like.device)
    state[prefix + "_noise_mean"], state[prefix + "_noise_log_variance"] = mean.clone(), log_variance.clone()
    state[prefix + "_noise_form"] = like.new_tensor(noise.forms)
    numbers = [noise.heeded, noise.offset, noise.smearing, noise.slope_level, *noise.slope_ratios]
    state[prefix + "_noise_numbers"] = like.new_tensor(numbers)


def read_noise(choice: str, state: MutableMapping[str, Any], prefix: str, like: Tensor) -> Noise:
    """What `write_noise` stored, which is taken out of `state`. Formats 1 to 5 have noise of one size."""
    mean_basis, basis = (read_basis(state, prefix + name, []) for name in ("_noise_mean_", "_noise_"))
    if mean_basis is None or basis is None:
        return Noise(choice)
    mean, log_variance, form, numbers = (
        state.pop(f"{prefix}_noise_{name}").to(like).clone() for name in ("mean", "log_variance", "form", "numbers")
    )
    profile = Profile(mean_basis.to(like.device), mean, basis.to(like.device), log_variance) if len(mean) else None
    heeded, offset, smearing, *of_slopes = numbers.tolist()  # Format 6 has nothing of slopes.
    forms = tuple(map(tuple, form.tolist()))
    return Noise(choice, profile, heeded, offset, forms, smearing, tuple(of_slopes[1:]), sum(of_slopes[:1]))
