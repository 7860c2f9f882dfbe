"""The distributions that an observation may have: one class each, on `base.Family`."""

from collections.abc import Mapping

from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.beta import Beta
from torchmaxmod.families.binomial import Binomial
from torchmaxmod.families.gamma import Gamma
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.negative_binomial import NegativeBinomial
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.ordinal import Ordinal
from torchmaxmod.families.poisson import Poisson
from torchmaxmod.families.student import Student
from torchmaxmod.families.tweedie import Tweedie

# State dicts hold a family by its place here, so new ones go last.
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Normal, Lognormal, Student, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, Beta, Ordinal)
}


def named(name: str) -> list[type[Family]]:
    """The family of that name; for `"auto"`, all that a fit may choose."""
    return [family for family in FAMILIES.values() if family.name == name or (name == "auto" and family.auto_links)]


def check_sizes(name: str, sizes: Mapping[str, object]) -> None:
    """Refuse `trials` or `exposure` under a family that has none; `name` may be `"auto"`."""
    for size in (size for size, value in sizes.items() if value is not None):
        takers = [family.name for family in FAMILIES.values() if family.size_name == size]
        if name not in takers:
            quoted = " or ".join(f'"{taker}"' for taker in takers)
            raise InputError(f'{size} goes with family={quoted}, not with "{name}".')
