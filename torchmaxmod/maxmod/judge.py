"""The judge of the search's choices: which family, which blocks, and whether a repair helped."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.posterior.data import Data
from torchmaxmod.posterior.gaussian import Gaussian
from torchmaxmod.posterior.leave_one_out import left_out
from torchmaxmod.posterior.mode import Mode


@dataclass(frozen=True)
class Contestant:
    """A fit as the judge sees it.

    Attributes:
        log_likelihood: Its log marginal likelihood.
        find_losses: Gives its leave-one-out losses, which cost about as much as a step of training.
    """

    log_likelihood: float
    find_losses: Callable[[], Tensor]

    @classmethod
    def of(cls, log_likelihood: float, gaussian: Gaussian, mode: Mode | None, rows: Data) -> "Contestant":
        """Judged by its weighted squared errors at `rows`, which are those of `gaussian` or a sample of them."""

        def losses() -> Tensor:
            residuals = left_out(gaussian, mode, rows, settings.JUDGED_ROWS).residuals
            return rows.merged.weights[: len(residuals)] * residuals.square()

        return cls(log_likelihood, losses)

    @cached_property
    def losses(self) -> Tensor:
        return self.find_losses()


def beats(richer: Contestant, simpler: Contestant) -> bool:
    """Whether the richer of two fits has earned its place.

    It has if its leave-one-out loss is lower by more than a standard error of the paired differences, and has not if
    it is higher by that much. In between, the simpler fit wins, unless the marginal likelihood is decisive. That
    covers what rows left out cannot confirm, such as a step that moves two rows, or a cell of a factorial design.
    """
    gain = richer.log_likelihood - simpler.log_likelihood
    if not gain > 0:  # It fits no better even with all rows in, which saves working out the losses.
        return False
    saving, margin = _saving(richer, simpler)
    return saving > margin or (saving > -margin and gain > settings.DECISIVE)


def predicts_better(first: Contestant, second: Contestant) -> bool:
    """Whether `first` has the lower loss by two standard errors, for fits whose likelihoods are no fair match."""
    saving, margin = _saving(first, second)
    return saving > 2 * margin


def _saving(first: Contestant, second: Contestant) -> tuple[float, float]:
    """By how much the mean loss of `first` is lower, and the standard error of that."""
    savings = second.losses - first.losses
    error = float(savings.std(correction=0)) / len(savings) ** 0.5
    # Two fits that hardly differ have a tiny standard error, but less than one row's loss is no reason to change.
    return float(savings.mean()), max(error, float(second.losses.mean()) / len(savings), settings.PRECISION)
