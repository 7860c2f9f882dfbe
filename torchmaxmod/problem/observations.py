"""Training rows in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.common import size_limits
from torchmaxmod.common.arguments import as_column, as_tensor, as_variances
from torchmaxmod.common.ranks import largest, total
from torchmaxmod.common.types import Group, Numbers, Table
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families.base import Family, refuse_rows
from torchmaxmod.families.links import Link
from torchmaxmod.problem.dependence import group_codes


@dataclass(frozen=True)
class Observations:
    """Checked float64 copies of what the user passed, so later edits to theirs change nothing here."""

    X: Tensor
    y: Tensor
    variances: Tensor | None = None
    sizes: Tensor | None = None  # trials, or exposures
    sides: Tensor | None = None  # -1 or 1 where the true value lies below or above y, and else 0
    gradients: Tensor | None = None  # `n x D`, with NaN where there is none
    groups: Tensor | None = None  # the code of each row's label

    @classmethod
    def of(
        cls,
        X: Tensor,
        train_Y: Numbers,
        train_Yvar: Numbers | None = None,
        sizes: Mapping[str, Numbers | None] | None = None,
        censoring: Numbers | None = None,
        gradients: Tensor | None = None,
        groups: Table | None = None,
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
        codes = None if groups is None else group_codes(groups, X)
        return cls(X.clone(), y, variances, next(iter(columns), None), sides, gradients, codes)

    @property
    def exact(self) -> Tensor | None:
        """Which rows are to be interpolated, if any."""
        return exact if self.variances is not None and (exact := self.variances == 0).any() else None

    @property
    def sizes_or_ones(self) -> Tensor:
        return torch.ones_like(self.y) if self.sizes is None else self.sizes

    def check_for(self, family: type[Family], link: Link, group: Group) -> None:
        """Refuse rows that `family` cannot produce, or that cannot be fitted under `link` or across `group`."""
        own_link = Link(family.link_name, link.sign)
        if self.variances is not None and not family.is_conjugate:
            raise InputError(
                f'train_Yvar goes with family="gaussian" or "lognormal": "{family.name}" has a spread of its own.'
            )
        if self.variances is not None and (link != own_link or self.sides is not None):
            raise InputError("train_Yvar goes with neither censoring nor another link than the family's. Leave it out.")
        if self.sides is not None and not family.is_additive:
            raise InputError(
                f'censoring goes with family="gaussian", "lognormal" or "student", not with "{family.name}".'
            )
        if self.gradients is not None:
            if not (family.is_conjugate and link == own_link) or self.sides is not None:
                raise InputError(
                    'train_gradients goes with family="gaussian", "lognormal" or "auto", under the family\'s own link '
                    "and without censoring. Leave out one or the other."
                )
            if group is not None:
                raise UnsupportedError("train_gradients does not go with sharded rows. Fit them in one process.")
            if len(self.gradients) != len(self.y):
                raise InputError("The rows no longer match train_gradients. Pass all of them, or use set_train_data.")
        if self.groups is not None:
            self._check_groups(self.groups, group)
        family.check_rows(self.y.detach(), self.sizes_or_ones, own_link)

    def _check_groups(self, codes: Tensor, group: Group) -> None:
        obstacles = {"train_gradients": self.gradients, "exact rows": self.exact, "sharded rows": group}
        for name in (name for name, given in obstacles.items() if given is not None):
            raise UnsupportedError(f"groups does not go with {name}. Leave out one or the other.")
        if len(codes) != len(self.y):
            raise InputError("The rows no longer match groups. Pass all of them, or use set_train_data.")
        remedy = "Fit a sample of the groups, or join those that belong together."
        size_limits.check(len(codes.unique()), size_limits.GROUPS, "The number of groups", remedy)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """With `function` applied to each tensor."""
        return Observations(*(None if part is None else function(part) for part in vars(self).values()))  # type: ignore[arg-type]

    def followed_by(self, other: "Observations") -> "Observations":
        """Both sets of rows. Where only one has sizes, sides or gradients, the other's are 1, 0 or unknown."""
        defaults, joined = {"sizes": 1.0, "sides": 0.0, "gradients": torch.nan}, {}
        for name, own in vars(self).items():
            if (like := own if own is not None else getattr(other, name)) is not None:
                parts = [(getattr(rows, name), len(rows.y)) for rows in (self, other)]
                joined[name] = torch.cat(
                    [
                        like.new_full((count, *like.shape[1:]), defaults[name]) if part is None else part
                        for part, count in parts
                    ]
                )
        return Observations(**joined)

    def extent(self, group: Group) -> Tensor:
        """The smallest and largest value of each input, over all ranks."""
        signed = torch.stack([-self.X.detach().amin(0), self.X.detach().amax(0)])
        largest(signed, group)
        return torch.stack([-signed[0], signed[1]])

    def count(self, group: Group) -> int:
        """The number of rows over all ranks."""
        return int(total(self.y.new_tensor(len(self.y)), group))
