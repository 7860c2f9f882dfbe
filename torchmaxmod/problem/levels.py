"""Which level a value is. A trip through a file or another library can change its type, its case or its zeros."""

import decimal
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from torchmaxmod.errors import InputError
from torchmaxmod.problem.reading import as_level

TRUTHS = {"true": 1, "false": 0}


class Levels:
    """Finds the place of a value among `levels`: the equal one, or else the only one that is spelled otherwise."""

    def __init__(self, levels: Sequence[Any]) -> None:
        self.levels, self._places = levels, {level: place for place, level in enumerate(levels)}
        self._alike: dict[Hashable, list[int]] = defaultdict(list)
        for place, level in enumerate(levels):
            self._alike[_meaning(level)].append(place)

    def place(self, value: Any, label: str) -> int | None:
        """`None` for a new level."""
        if value in self._places:
            return self._places[value]
        if isinstance(value, int) and isinstance(self.levels[self._places.get(float(value), -1)], float):
            return self._places.get(float(value))  # Floats cannot hold the last digits of a long code.
        places = self._alike.get(_meaning(value), [])
        places = [place for place in places if _trimmed(self.levels[place]) == _trimmed(value)] or places
        if len(places) > 1 and not all(isinstance(self.levels[place], float) for place in places):
            raise InputError(
                f"{label} has {value!r}, which could be any of {[self.levels[place] for place in places]}. Spell it as "
                "the training rows did, and read that column of a file as text."
            )
        return places[0] if len(places) == 1 else None


def distinct_levels(found: set[Any]) -> list[Any]:
    """Numbers and then text, each in order, so that the order of the rows plays no part.

    Of texts that look the same on paper, the shortest stands for all.
    """
    spellings = sorted(found - {None}, key=lambda level: (len(str(level)), str(level)), reverse=True)
    levels = {_trimmed(level): level for level in spellings}.values()
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def check_spellings(levels: Sequence[Any], label: str) -> None:
    """Refuse levels that differ only in their case or their spacing. They may be a slip, or genotypes, as Aa is."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
        if (first := seen.setdefault(folded, level)) != level:
            raise InputError(
                f"{label} has both {first!r} and {level!r}. If they are one level, spell it in one way, as "
                "column.str.strip().str.lower() does. If they are two, list the column in categorical=."
            )


def _trimmed(value: Any) -> Any:
    """Text without its outer spaces, and with one of the two ways in which an accent can be stored."""
    return unicodedata.normalize("NFC", value).strip() if isinstance(value, str) else value


def _meaning(value: Any) -> Hashable:
    """Text without its case and outer spaces; or a number, exactly if it is whole and else as a float32 holds it."""
    value = as_level(value)
    if isinstance(value, str):
        text = _trimmed(value).casefold()
        try:
            number = decimal.Decimal(TRUTHS.get(text, text))
        except decimal.InvalidOperation:
            return text
        # An exponent would make a number of a code such as 1E5.
        if not number.is_finite() or "_" in text or ("e" in text and text not in TRUTHS):
            return text
        value = as_level(number)
    return value if value is None or value % 1 == 0 else float(np.float32(value))
