"""A BoTorch posterior over a fixed bank of draws."""

from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import SobolQMCNormalSampler
from torch import Tensor

from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.inference.outcomes import Normal, quantiles


class _NotGaussian(UnsupportedError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` answers no."""


class BankPosterior(Posterior):
    """A base sample picks a whole draw, so one x has one value in every t-batch.

    Args:
        values: The draws at the points, `S x batch x q`.
        noise: The variance of observation noise, which broadcasts to `batch x q`.
        weights: `S x batch`, summing to 1 over the draws; equal if not given.
    """

    def __init__(self, values: Tensor, noise: Tensor | None = None, weights: Tensor | None = None) -> None:
        self.values, self.noise, self.weights = values, noise, weights

    def transformed(self, transform: Any) -> "BankPosterior":
        """Apply a posterior transform to the draws; BoTorch's own would look for a Gaussian."""
        if transform is None:
            return self
        if not isinstance(transform, ScalarizedPosteriorTransform):
            raise UnsupportedError(
                f"{type(transform).__name__} needs a Gaussian posterior, which would drop the constraints. "
                "Use ScalarizedPosteriorTransform, or an MCAcquisitionObjective."
            )
        if transform.weights.shape != (1,):
            raise InputError("MaxModGP has one output, so ScalarizedPosteriorTransform takes one weight.")
        weight = transform.get_buffer("weights").to(self.values)
        noise = None if self.noise is None else self.noise * weight.square()
        return BankPosterior(transform.offset + weight * self.values, noise, self.weights)

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[1:-1]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, 1 if self.noise is None else 1 + self.values.shape[-1]])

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

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self.values.shape[1:], 1])

    def _average(self, values: Tensor) -> Tensor:
        return values.mean(0) if self.weights is None else (self.weights[..., None] * values).sum(0)

    @property
    def mean(self) -> Tensor:
        """The mean of the truncated posterior, not the MAP."""
        return self._average(self.values)[..., None]

    @property
    def variance(self) -> Tensor:
        spread = self._average((self.values - self._average(self.values)).square())
        return (spread if self.noise is None else spread + self.noise)[..., None]

    def quantile(self, value: Tensor) -> Tensor:
        levels, values = torch.as_tensor(value).to(self.values), self.values
        if self.weights is not None:
            even = (torch.arange(len(values), device=self.device, dtype=self.dtype) + 0.5) / len(values)
            values = self._pick(even.view(-1, *[1] * len(self.batch_shape)).expand(values.shape[:-1]))
        result = (quantiles if self.noise is None else Normal(self.noise.double()).quantiles)(
            values.double(), levels.double().reshape(-1)
        ).to(self.dtype)
        result = result.reshape(levels.shape + values.shape[1:])[..., None]
        return result.reshape(result.shape[levels.ndim :]) if levels.numel() == 1 else result

    def _pick(self, uniform: Tensor) -> Tensor:
        """The draws at `N x batch` places between 0 and 1."""
        if self.weights is None:
            index = (uniform * len(self.values)).long()
        else:
            edges = self.weights.detach().cumsum(0).movedim(0, -1).contiguous()
            index = torch.searchsorted(edges, uniform.movedim(0, -1).to(edges).contiguous()).movedim(-1, 0)
        index = index.clamp_max(len(self.values) - 1)[..., None].expand(*index.shape, self.values.shape[-1])
        picked = self.values.gather(0, index)
        if self.weights is None:
            return picked
        # A choice of draw has no gradient in the weights, so borrow that of the mean.
        shift = self._average(self.values.detach())
        return picked + (shift - shift.detach())

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        shape = self.base_sample_shape
        normal = base_samples.expand(*sample_shape, *shape).reshape(sample_shape.numel(), *shape)
        samples = self._pick(torch.special.ndtr(normal[..., 0].double()))
        if self.noise is not None:
            samples = samples + self.noise.sqrt() * normal[..., 1:]
        return samples.reshape(self._extended_shape(sample_shape))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Fresh picks from the bank, by torch's global generator, as BoTorch expects."""
        sample_shape = torch.Size([1] if sample_shape is None else sample_shape)
        normal = torch.randn(sample_shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(sample_shape, normal)


@GetSampler.register(BankPosterior)
def _sobol_sampler(
    posterior: BankPosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(sample_shape=sample_shape, seed=seed)
