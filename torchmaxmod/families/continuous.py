"""What the families share whose spread follows their mean, and whose outcomes are not counted."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.common.modules import is_differentiated
from torchmaxmod.common.ranks import total
from torchmaxmod.common.types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family, refuse_rows
from torchmaxmod.families.links import Link
from torchmaxmod.families.normal import moments


class Continuous(Family):
    """A family whose mean and variance settle its distribution.

    The mixture over the draws is taken to be of the same family, with the mixture's mean and variance. That needs one
    quantile in place of a search through a thousand distribution functions.
    """

    uses_scoring = True

    @abstractmethod
    def inverse_cdf(self, levels: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Quantiles of the distribution with those moments."""

    def quantiles(self, expected: Tensor, levels: Tensor) -> Tensor:
        variance, mean = torch.var_mean(self.mean(expected), 0, correction=0)
        variance = variance + self.variance(expected).mean(0)
        return self._matched(levels.reshape(-1, *[1] * mean.ndim), mean, variance)

    def at_scores(self, expected: Tensor, scores: Tensor) -> Tensor:
        return self._matched(torch.special.ndtr(scores), self.mean(expected), self.variance(expected))

    def _matched(self, levels: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """`inverse_cdf` for tensors. SciPy gives no gradients, so those come from central differences."""
        logs = torch.stack(torch.broadcast_tensors(mean, variance)).clamp_min(1e-150).log()
        wanted = levels.detach().cpu().numpy()

        def at(points: Tensor) -> Tensor:
            found = self.inverse_cdf(*np.broadcast_arrays(wanted, *points.detach().exp().cpu().numpy()))
            return torch.from_numpy(np.asarray(found)).to(mean)

        values = at(logs)
        for index in range(len(logs)) if is_differentiated(logs) else ():
            step = torch.zeros_like(logs)
            step[index] = size = torch.finfo(logs.dtype).eps ** (1 / 3)
            values = values + (at(logs + step) - at(logs - step)) / (2 * size) * (logs - logs.detach())[index]
        return values


class Amounts(Continuous):
    """The total over an exposure of `sizes`, with mean `sizes · μ` and variance `dispersion · sizes · μ^power`."""

    link_name, response, size_name = "log", "mean", "exposure"
    is_scale = may_scale = True

    @property
    @abstractmethod
    def power(self) -> float: ...

    @classmethod
    def check_rows(cls, y: Tensor, sizes: Tensor, link: Link) -> None:
        refuse_rows(y < 0, y, 'An amount cannot be negative. Drop that row, or use family="auto".')
        refuse_rows(sizes <= 0, sizes, "It must be above 0. Drop that row.", cls.size_name)

    @classmethod
    def check_varied(cls, y: Tensor, sizes: Tensor, group: Group) -> None:
        if not total(y.sum(), group):
            raise InputError("train_Y has only zeros, in every row. Add rows with an amount.")

    @classmethod
    def scales(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> tuple[float, float]:
        mean, sd = rates(y, sizes, group)
        return float(link(y.new_tensor(mean))), sd / mean

    @classmethod
    def first_dispersion(cls, y: Tensor, sizes: Tensor, link: Link, group: Group) -> float:
        family, mean = cls(y.new_ones(()), sizes, 1.0, cls.first_parameters(y, group)), rates(y, sizes, group)[0]
        return moments((y - sizes * mean) / family.variance(y.new_tensor(mean)).sqrt(), group)[1] ** 2

    def derivatives(self, y: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        mean = latent.exp()
        share = self.weights / self.dispersion * ((1 - self.power) * latent).exp()
        return share * (y - self.sizes * mean), share * self.sizes * mean

    def mean(self, expected: Tensor) -> Tensor:
        return self.sizes * expected

    def variance(self, expected: Tensor) -> Tensor:
        return self.dispersion * self.sizes * expected.clamp_min(0) ** self.power


def rates(y: Tensor, sizes: Tensor, group: Group) -> tuple[float, float]:
    """The overall rate of targets that keep mostly to one sign, and how far rates may spread: their sd, or less."""
    amount, size = total(torch.stack([y.sum(), sizes.sum()]), group)
    mean = float(amount / size) or 1.0
    return mean, min(moments(y / sizes, group)[1], abs(mean))
