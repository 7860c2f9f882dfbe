"""The only changes that importing us makes to BoTorch's own classes. Lists without our posteriors behave as before.

`ModelListGP` builds a `PosteriorList` with no hook. That class has no base samples, and `ScalarizedPosteriorTransform`
makes a Gaussian of it, which would drop the constraints.
"""

import functools
import inspect
import warnings
from typing import Any

from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.posteriors import PosteriorList
from torch import Tensor

from torchmaxmod.botorch.joined import Joined, transformed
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
    return getattr(Joined(posteriors.posteriors) if _holds_ours(posteriors) else super(PosteriorList, posteriors), name)


_scalarize = ScalarizedPosteriorTransform.forward


@functools.wraps(_scalarize)
def _scalarize_draws(self: ScalarizedPosteriorTransform, posterior: Any, X: Tensor | None = None) -> Any:
    return transformed(Joined(posterior.posteriors), self) if _holds_ours(posterior) else _scalarize(self, posterior, X)


if is_as_expected(not any(name in vars(PosteriorList) for name in LENT), "BoTorch's PosteriorList"):
    for _name in LENT:
        setattr(PosteriorList, _name, property(functools.partial(_lent, name=_name)))
if is_as_expected(
    list(inspect.signature(_scalarize).parameters) == ["self", "posterior", "X"],
    "BoTorch's ScalarizedPosteriorTransform",
):
    ScalarizedPosteriorTransform.forward = _scalarize_draws  # type: ignore[method-assign]
