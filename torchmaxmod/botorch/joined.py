"""Posteriors made of others: independent outputs side by side, batches, and weighted sums."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from torch import Tensor

from torchmaxmod.botorch.posterior import BankPosterior, DrawnPosterior
from torchmaxmod.errors import InputError, UnsupportedError


class Joined(DrawnPosterior):
    """Independent `parts`, whose results `join` puts together. Each takes its own share of the base samples."""

    def __init__(self, parts: Sequence[Any], join: Callable[[list[Tensor]], Tensor] | None = None) -> None:
        self.posteriors, self.join = list(parts), join or (lambda results: torch.cat(results, -1))

    @property
    def device(self) -> torch.device:
        return self.posteriors[0].device

    @property
    def dtype(self) -> torch.dtype:
        return self.posteriors[0].dtype

    @property
    def mean(self) -> Tensor:
        return self.join([part.mean for part in self.posteriors])

    @property
    def variance(self) -> Tensor:
        return self.join([part.variance for part in self.posteriors])

    def quantile(self, value: Tensor) -> Tensor:
        return self.join([part.quantile(value) for part in self.posteriors])

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        shapes = [part._extended_shape(sample_shape) for part in self.posteriors]  # noqa: SLF001 - BoTorch's hook
        return self.join([torch.empty(shape, device="meta") for shape in shapes]).shape

    def _widths(self) -> list[int]:
        return [part.base_sample_shape[part.batch_range[1] :].numel() for part in self.posteriors]

    @property
    def base_sample_shape(self) -> torch.Size:
        first = self.posteriors[0]
        return torch.Size([*first.base_sample_shape[: first.batch_range[1]], sum(self._widths())])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        # When a query gains points, BoTorch keeps the leading columns for the old ones. So the parts take their columns
        # in turns, and a Gaussian part, which needs one for each point, moves no other part's when it grows.
        turns = torch.cat([torch.arange(width, device=base_samples.device) for width in self._widths()])
        columns = turns.argsort(stable=True).argsort()
        shares = base_samples.expand(*sample_shape, *self.base_sample_shape)[..., columns].split(self._widths(), -1)
        return self.join(
            [
                part.rsample_from_base_samples(sample_shape, share.reshape(sample_shape + part.base_sample_shape))
                for part, share in zip(self.posteriors, shares, strict=True)
            ]
        )


class Widened(Joined):
    """A posterior whose results are repeated to fill a larger `batch`. Its own batch counts as `own`."""

    def __init__(self, part: Any, own: torch.Size, batch: torch.Size) -> None:
        self.own, self.batch, self.is_certain = (
            torch.Size([1] * (len(batch) - len(own)) + list(own)),
            batch,
            _is_certain(part),
        )
        super().__init__([part], self._widened)

    def _widened(self, results: list[Tensor]) -> Tensor:
        first, last = results[0].shape[: -2 - len(_batch_of(self.posteriors[0]))], results[0].shape[-2:]
        return results[0].reshape(first + self.own + last).expand(first + self.batch + last)

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch, 0 if self.is_certain else self._widths()[0]])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        part = self.posteriors[0]
        if self.is_certain:
            return self.join([part.mean.expand(sample_shape + part.mean.shape)])
        share = base_samples.expand(sample_shape + self.base_sample_shape)
        for axis, length in enumerate(self.own, len(sample_shape)):
            share = share.narrow(axis, 0, length)
        return self.join(
            [part.rsample_from_base_samples(sample_shape, share.reshape(sample_shape + part.base_sample_shape))]
        )


def aligned(parts: Sequence[Any]) -> list[Any]:
    """The posteriors of a list of models with one batch shape and base samples, as BoTorch makes Gaussians alike.

    An ensemble has its members in the last axis of its batch, and a fantasy its samples in the first.
    """
    ensemble = [isinstance(part, GaussianMixturePosterior) for part in parts]
    own = [
        _batch_of(part) + (1,) * (any(ensemble) and not is_one) for part, is_one in zip(parts, ensemble, strict=True)
    ]
    batch = torch.broadcast_shapes(*own)
    return [
        part if _batch_of(part) == batch and not _is_certain(part) else Widened(part, shape, batch)
        for part, shape in zip(parts, own, strict=True)
    ]


def _batch_of(posterior: Any) -> torch.Size:
    return posterior._extended_shape()[:-2]  # noqa: SLF001 - BoTorch's hook


def _is_certain(posterior: Any) -> bool:
    """As that of a deterministic model is."""
    return isinstance(posterior, EnsemblePosterior) and posterior.ensemble_size == 1


class AsOutputs(Joined):
    """A posterior at `q x count` points in a row, as one at `q` points with the `chosen` of so many outputs."""

    def __init__(self, flat: BankPosterior, count: int, chosen: list[int] | slice) -> None:
        super().__init__([flat], lambda results: results[0][..., 0].unflatten(-1, (-1, count))[..., chosen])

    def variance_of_sum(self, weights: Tensor) -> Tensor:
        """The outputs are correlated, but their noise is not."""
        values = self.join([self.posteriors[0].values[..., None]]).to(weights)
        noise = (self.variance - values.var(0, correction=0)).clamp_min(0)
        return ((values @ weights).var(0, correction=0) + noise @ weights.square())[..., None]


class Scalarized(Joined):
    """`offset + weights · outputs`."""

    def __init__(self, outputs: DrawnPosterior, weights: Tensor, offset: float) -> None:
        self.weights, self.offset = weights.to(outputs.device, outputs.dtype), offset
        super().__init__([outputs], lambda results: offset + results[0] @ self.weights.to(results[0].device)[:, None])

    @property
    def variance(self) -> Tensor:
        return self.posteriors[0].variance_of_sum(self.weights)

    def quantile(self, value: Tensor) -> Tensor:
        if len(self.weights) > 1:
            raise UnsupportedError("A sum of outputs has no quantiles here. Take those of rsample.")
        return super().quantile(value if self.weights >= 0 else 1 - torch.as_tensor(value))


def transformed(posterior: DrawnPosterior, transform: Any) -> DrawnPosterior:
    """Apply a posterior transform to the draws; BoTorch's own would look for a Gaussian."""
    if transform is None:
        return posterior
    if not isinstance(transform, ScalarizedPosteriorTransform):
        raise UnsupportedError(
            f"{type(transform).__name__} needs a Gaussian posterior, which would drop the constraints. "
            "Use ScalarizedPosteriorTransform, or an MCAcquisitionObjective."
        )
    weights, outputs = transform.get_buffer("weights"), posterior._extended_shape()[-1]  # noqa: SLF001 - BoTorch's hook
    if weights.shape != (outputs,):
        raise InputError(f"ScalarizedPosteriorTransform takes one weight for each output: {outputs} here.")
    return Scalarized(posterior, weights, transform.offset)
