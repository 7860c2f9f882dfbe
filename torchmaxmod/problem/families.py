"""The distributions that an observation may have, and what each asks of the rows."""

from torch import Tensor

from torchmaxmod._ranks import total
from torchmaxmod._types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.problem.links import Link
from torchmaxmod.problem.observations import Observations

# Each family's link. State dicts hold a family by its place here, so new ones go last.
FAMILIES = {"gaussian": "identity", "lognormal": "log"}


def link_of(family: str, rows: Observations, group: Group) -> Link:
    """The link for these rows, if they suit the family."""
    mirrored = family == "lognormal" and total(rows.y.detach().sign().sum(), group) < 0
    link = Link(FAMILIES[family], -1.0 if mirrored else 1.0)
    if total((link.sign * rows.y <= 0).sum(), group) and family == "lognormal":  # all ranks must refuse together
        check_rows(family, link, rows)
        raise InputError('family="lognormal" needs targets of one sign, and another rank has both.')
    return link


def check_rows(family: str, link: Link, rows: Observations) -> None:
    """Refuse targets that the family cannot produce."""
    if family == "lognormal":
        _refuse(
            link.sign * rows.y <= 0,
            rows.y,
            'A lognormal y is positive throughout, or negative throughout. Use family="gaussian".',
        )


def _refuse(wrong: Tensor, values: Tensor, remedy: str, name: str = "train_Y") -> None:
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise InputError(f"{name} is {float(values[row]):g} in row {row}. {remedy}")
