"""The only changes that importing us makes to BoTorch's own classes. Without our models they behave as before.

`ModelListGP` builds a `PosteriorList` with no hook. That class has no base samples, and `ScalarizedPosteriorTransform`
makes a Gaussian of it, which would drop the constraints. qLogNEI handles expanded queries for Gaussians alone.
"""

import functools
import inspect
import warnings
from typing import Any

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.posteriors import PosteriorList
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.utils.transforms import match_batch_shape
from torch import Tensor

from torchmaxmod.botorch.base import BankModel
from torchmaxmod.botorch.joined import Joined, aligned, transformed
from torchmaxmod.botorch.posterior import DrawnPosterior

LENT = ("base_sample_shape", "batch_shape", "batch_range", "rsample_from_base_samples")


def is_as_expected(found: bool, what: str) -> bool:
    """`found`, with a warning if the code to patch is not what it was."""
    if not found:
        message = (
            f"{what} has changed, so it is left as it is, and may not keep a MaxModGP's shape. Upgrade torchmaxmod."
        )
        warnings.warn(message, stacklevel=2)
    return found


def _holds_ours(posterior: Any) -> bool:
    return isinstance(posterior, PosteriorList) and any(isinstance(p, DrawnPosterior) for p in posterior.posteriors)


def _lent(posteriors: PosteriorList, name: str) -> Any:
    return getattr(
        Joined(aligned(posteriors.posteriors)) if _holds_ours(posteriors) else super(PosteriorList, posteriors), name
    )


_scalarize = ScalarizedPosteriorTransform.forward


@functools.wraps(_scalarize)
def _scalarize_draws(self: ScalarizedPosteriorTransform, posterior: Any, X: Tensor | None = None) -> Any:
    return (
        transformed(Joined(aligned(posterior.posteriors)), self)
        if _holds_ours(posterior)
        else _scalarize(self, posterior, X)
    )


_make_list = PosteriorList.__init__


@functools.wraps(_make_list)
def _make_list_alike(self: PosteriorList, *posteriors: Any) -> None:
    """A list takes only parts with one batch shape. Beside an ensemble it widens the others itself."""
    _make_list(self, *posteriors)
    if _holds_ours(self) and not any(isinstance(part, GaussianMixturePosterior) for part in posteriors):
        self.posteriors = aligned(posteriors)


_split_samples = qLogNoisyExpectedImprovement._get_samples_and_objectives  # noqa: SLF001 - BoTorch's hook


@functools.wraps(_split_samples)
def _split_expanded_samples(self: Any, X: Tensor) -> tuple[Tensor, Tensor]:
    if not any(isinstance(part, BankModel) and part.queries().expansion.steps for part in self.model.modules()):
        return _split_samples(self, X)
    old, points = self.X_baseline.shape[-2], torch.cat([match_batch_shape(self.X_baseline, X), X], -2)
    samples = self.get_posterior_samples(self.model.posterior(points, posterior_transform=self.posterior_transform))
    values, count = self.objective(samples, X=points), points.shape[-2]
    self.baseline_samples, samples = samples.tensor_split([old * samples.shape[-2] // count], -2)
    self.baseline_obj, values = values.tensor_split([old * values.shape[-1] // count], -1)
    return samples, values


if is_as_expected(list(inspect.signature(_split_samples).parameters) == ["self", "X"], "BoTorch's qLogNEI"):
    qLogNoisyExpectedImprovement._get_samples_and_objectives = _split_expanded_samples  # type: ignore[method-assign]  # noqa: SLF001
if is_as_expected(not any(name in vars(PosteriorList) for name in LENT), "BoTorch's PosteriorList"):
    PosteriorList.__init__ = _make_list_alike  # type: ignore[method-assign]
    for _name in LENT:
        setattr(PosteriorList, _name, property(functools.partial(_lent, name=_name)))
if is_as_expected(
    list(inspect.signature(_scalarize).parameters) == ["self", "posterior", "X"],
    "BoTorch's ScalarizedPosteriorTransform",
):
    ScalarizedPosteriorTransform.forward = _scalarize_draws  # type: ignore[method-assign]
