"""The distributions that an observation may have, and what each asks of the rows."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmaxmod._ranks import gathered, total
from torchmaxmod._types import Group
from torchmaxmod.errors import InputError
from torchmaxmod.problem.links import Link
from torchmaxmod.problem.observations import Observations, moments, robust_moments

# Each family's link. State dicts hold a family by its place here, so new ones go last.
FAMILIES = {
    "gaussian": "identity",
    "lognormal": "log",
    "student": "identity",
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
}
SIZES = {"binomial": "trials", "poisson": "exposure", "negative_binomial": "exposure"}  # the families of counts


def check_sizes(family: str, sizes: Mapping[str, object]) -> None:
    """Refuse `trials` or `exposure` under a family that has none."""
    for name in (name for name, value in sizes.items() if value is not None and SIZES.get(family) != name):
        takers = " or ".join(f'"{taker}"' for taker, size in SIZES.items() if size == name)
        raise InputError(f'{name} goes with family={takers}, not with "{family}".')


def link_of(family: str, rows: Observations, group: Group) -> Link:
    """The link for these rows, if they suit the family. All ranks refuse together."""
    mirrored = family == "lognormal" and total(rows.y.detach().sign().sum(), group) < 0
    link, refusal = Link(FAMILIES[family], -1.0 if mirrored else 1.0), None
    try:
        check_rows(family, link, rows)
    except InputError as error:
        refusal = error
    for refusal in filter(None, gathered(refusal, group)):  # noqa: B020
        raise refusal
    return link


def scales(family: str, link: Link, rows: Observations, group: Group) -> tuple[float, float]:
    """The level and the spread of the function, on the link's scale."""
    if family not in SIZES:
        return (robust_moments if family == "student" else moments)(link(rows.y), group)
    count, size = total(torch.stack([rows.y.sum(), sizes_of(rows).sum()]).detach(), group)
    return float(link((count + 0.5) / (size + (family == "binomial")))), 1.0  # logits and log rates have no unit


def sizes_of(rows: Observations) -> Tensor:
    return torch.ones_like(rows.y) if rows.sizes is None else rows.sizes


def check_rows(family: str, link: Link, rows: Observations) -> None:
    """Refuse rows that the family cannot produce."""
    y, sizes = rows.y.detach(), sizes_of(rows)
    if family == "lognormal":
        _refuse(
            link.sign * y <= 0,
            y,
            'A lognormal y is positive throughout, or negative throughout. Use family="gaussian".',
        )
    elif family != "gaussian" and rows.variances is not None:
        raise InputError(f'train_Yvar goes with family="gaussian" or "lognormal": "{family}" has a spread of its own.')
    if family in SIZES:
        _refuse(y < 0, y, "A count cannot be negative.")
        _refuse(
            y != y.round(),
            y,
            f"A count is a whole number. Pass counts, with {SIZES[family]}= for what they are out of.",
        )
        _refuse(sizes <= 0, sizes, "It must be above 0. Drop that row.", SIZES[family])
    if family == "binomial":
        _refuse(sizes != sizes.round(), sizes, "Trials are whole numbers.", "trials")
        _refuse(y > sizes, y, "That is more successes than trials. Pass 0 and 1, or give trials=.")


def check_varied(family: str, rows: Observations, group: Group) -> None:
    """Refuse counts from which nothing can be learnt but that the chance or the rate is extreme."""
    if family in SIZES:
        successes, failures = total(
            torch.stack([rows.y.sum(), (sizes_of(rows) - rows.y).sum()]).detach(), group
        ).tolist()
        if not successes or (family == "binomial" and not failures):
            what = "one class only" if family == "binomial" else "only zeros"
            raise InputError(f"train_Y has {what}, in every row. Add rows with another outcome.")


def _refuse(wrong: Tensor, values: Tensor, remedy: str, name: str = "train_Y") -> None:
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise InputError(f"{name} is {float(values[row]):g} in row {row}. {remedy}")
