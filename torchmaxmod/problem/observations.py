"""Training rows in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod._inputs import as_column, as_tensor, as_variances
from torchmaxmod._ranks import largest, total
from torchmaxmod._types import Group, Numbers
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import refuse_rows


@dataclass(frozen=True)
class Observations:
    """Checked float64 copies of what the user passed, so later edits to theirs change nothing here."""

    X: Tensor
    y: Tensor
    variances: Tensor | None = None
    sizes: Tensor | None = None  # trials, or exposures
    sides: Tensor | None = None  # -1 or 1 where the true value lies below or above y, and else 0
    gradients: Tensor | None = None  # `n x D`, with NaN where there is none

    @classmethod
    def of(
        cls,
        X: Tensor,
        train_Y: Numbers,
        train_Yvar: Numbers | None = None,
        sizes: Mapping[str, Numbers | None] | None = None,
        censoring: Numbers | None = None,
        gradients: Tensor | None = None,
    ) -> "Observations":
        """From inputs and gradients that the encoder has read. Of the named `sizes`, one at most is given."""
        variances = None if train_Yvar is None else as_variances(train_Yvar, "train_Yvar", X).detach().clone()
        given = [(name, as_tensor(value, name, X.device)) for name, value in (sizes or {}).items() if value is not None]
        columns = [
            as_column(value.expand(len(X)) if not value.ndim else value, name, X).detach().clone()
            for name, value in given
        ]
        y, sides = as_column(train_Y, "train_Y", X).clone(), None
        if censoring is not None:
            sides = as_column(censoring, "censoring", X).detach().clone()
            remedy = "Pass -1 if the true value is at most y, 1 if it is at least y, and 0 if it is y."
            refuse_rows(sides != sides.sign(), sides, remedy, "censoring")
        if gradients is not None and len(gradients) != len(X):
            raise InputError(
                f"train_gradients has {len(gradients)} rows and train_X has {len(X)}. Pass one for each row, with NaN "
                "where a derivative is not known."
            )
        return cls(X.clone(), y, variances, next(iter(columns), None), sides, gradients)

    @property
    def exact(self) -> Tensor | None:
        """Which rows are to be interpolated, if any."""
        return exact if self.variances is not None and (exact := self.variances == 0).any() else None

    @property
    def sizes_or_ones(self) -> Tensor:
        return torch.ones_like(self.y) if self.sizes is None else self.sizes

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """With `function` applied to each tensor."""
        return Observations(*(None if part is None else function(part) for part in vars(self).values()))  # type: ignore[arg-type]

    def extent(self, group: Group) -> Tensor:
        """The smallest and largest value of each input, over all ranks."""
        signed = torch.stack([-self.X.detach().amin(0), self.X.detach().amax(0)])
        largest(signed, group)
        return torch.stack([-signed[0], signed[1]])

    def count(self, group: Group) -> int:
        """The number of rows over all ranks."""
        return int(total(self.y.new_tensor(len(self.y)), group))
