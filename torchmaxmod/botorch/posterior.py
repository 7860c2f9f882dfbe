"""BoTorch posteriors over a fixed bank of draws."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import SobolQMCNormalSampler
from torch import Tensor

from torchmaxmod.errors import UnsupportedError
from torchmaxmod.families.base import Family
from torchmaxmod.families.quantiles import quantiles
from torchmaxmod.models.posterior import as_levels


class _NotGaussian(UnsupportedError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` answers no."""


class DrawnPosterior(Posterior):
    """A posterior that is not Gaussian, but takes normal base samples: `batch x` one axis of them."""

    @property
    @abstractmethod
    def mean(self) -> Tensor: ...

    @property
    @abstractmethod
    def variance(self) -> Tensor: ...

    def variance_of_sum(self, weights: Tensor) -> Tensor:
        """That of a weighted sum of the outputs, which are independent unless a subclass says otherwise."""
        return self.variance @ weights.square()[:, None]

    @property
    def batch_shape(self) -> torch.Size:
        return self.base_sample_shape[:-1]

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    @property
    def distribution(self) -> Any:
        raise _NotGaussian(
            "MaxModGP's posterior has no Gaussian `distribution`: code that needs one, such as entropy search, "
            "would drop the constraints. Use a Monte Carlo acquisition function such as qLogNEI."
        )

    mvn = distribution

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Fresh picks from the bank, by torch's global generator, as BoTorch expects."""
        sample_shape = torch.Size([1] if sample_shape is None else sample_shape)
        normal = torch.randn(sample_shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(sample_shape, normal)


class BankPosterior(DrawnPosterior):
    """A base sample picks a whole draw, so one x has one value in every t-batch.

    Args:
        values: The draws at the points, `S x batch x q`.
        outcome: The distribution of a new observation, if that is what is described.
        dtype: Of the results.
    """

    def __init__(self, values: Tensor, outcome: Family | None, dtype: torch.dtype) -> None:
        self._values, self.outcome, self._dtype = values, outcome, dtype
        self._shape, self._device = values.shape, values.device

    @property
    def values(self) -> Tensor:
        return self._values

    @property
    def device(self) -> torch.device:
        return self._device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._shape[1:-1], 1 if self.outcome is None else 1 + self._shape[-1]])

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._shape[1:], 1])

    def _result(self, values: Tensor) -> Tensor:
        return values.to(self.dtype)[..., None]

    @property
    def mean(self) -> Tensor:
        """The mean of the truncated posterior, not the MAP."""
        return self._result(self.values.mean(0))

    @property
    def variance(self) -> Tensor:
        spread = (self.values - self.values.mean(0)).square()
        return self._result((spread if self.outcome is None else spread + self.outcome.variance(self.values)).mean(0))

    def quantile(self, value: Tensor) -> Tensor:
        levels = as_levels(value, self.device)
        result = (quantiles if self.outcome is None else self.outcome.quantiles)(self.values, levels.reshape(-1))
        return self._result(result[0] if levels.numel() == 1 else result.reshape(levels.shape + self._shape[1:]))

    def _picked(self, index: Tensor) -> Tensor:
        """The values of the draws numbered `N x batch`."""
        return self.values.gather(0, index[..., None].expand(*index.shape, self._shape[-1]))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        shape, count = self.base_sample_shape, self._shape[0]
        normal = base_samples.expand(*sample_shape, *shape).reshape(sample_shape.numel(), *shape).double()
        samples = self._picked((torch.special.ndtr(normal[..., 0]) * count).long().clamp_max(count - 1))
        if self.outcome is not None:
            samples = self.outcome.at_scores(samples, normal[..., 1:])
        return samples.to(self.dtype).reshape(self._extended_shape(sample_shape))


@GetSampler.register(DrawnPosterior)
def _sobol_sampler(
    posterior: DrawnPosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(sample_shape=sample_shape, seed=seed)
