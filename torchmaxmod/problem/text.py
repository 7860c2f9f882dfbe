"""What a column of text holds. A file leaves dates as text, and numbers too if a single cell is none."""

import datetime
import re
from collections.abc import Callable, Collection
from typing import Any

from torchmaxmod.errors import InputError

CODE = re.compile(r"0\d")
YEAR_FIRST = re.compile(r"(\d{4})([-/])(\d\d?)(?:\2(\d\d?)([ T].+)?)?")
DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:\.\d+)?)")  # as pandas and Python write one
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
CURRENCY, FIGURES = r"[$€£¥₹]", r"[-+−]?\d[\d,.' ]*"
FEW_LEVELS = 12  # Up to this many values such as "36 months" serve as levels about as well as they would as numbers.

# Text that stands for a quantity, but can be read in several ways: its pattern, what it is, how to convert it, and how
# many distinct values may pass as labels.
AMBIGUOUS = (
    (
        rf"(\d\d?[-/]\d\d?[-/]\d\d(\d\d)?|\d\d?\.\d\d?\.\d{{4}}|\d\d\.\d\d\.\d\d|\d\d?/\d{{4}}"
        rf"|(\d\d?\.?[- ])?{MONTH}[- ](\d\d?,? )?\d\d(\d\d)?)(,? {CLOCK})?",
        "a date, but does not start with its year",
        'Parse it with its format, as in pd.to_datetime(column, format="%d/%m/%Y")',
        0,
    ),
    (
        r"[-+]?(\d{1,3}([,.'\s]\d{3})+([.,]\d+)?|\d+,\d+)",
        "a number with a separator",
        "Convert it, as read_csv does with thousands= or decimal=",
        0,
    ),
    (CLOCK, "a time", "Write it as hours:minutes:seconds, or convert it to a number", FEW_LEVELS),
    (
        rf"[-+]?{CURRENCY}\s?{FIGURES}|{FIGURES}(\s?({CURRENCY}|%|°[cf]?)|\s[^\W\d]{{1,6}})|−\d[\d.]*",
        "a number with a unit or a sign",
        "Strip that and convert the rest, as pd.to_numeric does",
        FEW_LEVELS,
    ),
)


def meanings(cells: list[Any], label: str) -> tuple[str, dict[Any, Any]]:
    """The kind, as in `Values`, of cells that hold text, numbers or `None`; and what each stands for.

    Labels stand for themselves. In any other kind a blank cell is a gap, and so is left out.
    """
    distinct = {cell for cell in cells if cell is not None and str(cell).strip()}
    text = {cell for cell in distinct if isinstance(cell, str)}
    numbers = _read(distinct, _number)
    if len(numbers) == len(distinct):
        # No number is written "01", and none in two ways.
        are_codes = text == distinct and (any(map(CODE.match, text)) or len(set(numbers.values())) < len(text))
        return ("labels", {}) if are_codes else ("number", numbers)
    kinds = {"number": numbers, "date": _read(text, _date), "duration": _read(text, _duration)}
    kind = max(kinds, key=lambda kind: len(kinds[kind]))
    if not (unread := distinct - kinds[kind].keys()):
        return kind, kinds[kind]
    for pattern, what, remedy, allowed in AMBIGUOUS:
        found = {cell for cell in unread & text if re.fullmatch(pattern, cell.strip(), re.IGNORECASE)}
        if len(found) > max(allowed, len(unread) / 2):
            raise _refusal(label, cells, found, f"in row {{}}, which looks like {what}. {remedy}")
    # Where most values read as one kind, the others are slips.
    if 2 * len(unread) < len(distinct) or text != distinct:
        raise _refusal(label, cells, unread, f"among its {kind}s, in row {{}}. Put a {kind} or NaN there")
    return "labels", {}


def _refusal(label: str, cells: list[Any], culprits: Collection[Any], cause: str) -> InputError:
    row = next(row for row, cell in enumerate(cells) if cell in culprits)
    return InputError(
        f"{label} has the text {cells[row]!r} {cause.format(row)}; or if the column holds labels, list it in "
        "categorical=."
    )


def _read(cells: Collection[Any], convert: Callable[[Any], Any]) -> dict[Any, Any]:
    """Those of the cells that can be converted, with the results."""
    found = {}
    for cell in cells:
        try:
            found[cell] = convert(cell)
        except ValueError:
            continue
    return found


def _number(cell: Any) -> float:
    if isinstance(cell, str) and "_" in cell:  # Python alone reads 1_1 as 11.
        raise ValueError(cell)
    return float(cell)


def _date(cell: str) -> datetime.datetime:
    """After a year of four digits always comes the month, so such a date has one reading."""
    if (found := YEAR_FIRST.fullmatch(cell.strip())) is None:
        raise ValueError(cell)
    year, _, month, day, time = found.groups()
    return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{(time or '').removesuffix(' UTC')}")


def _duration(cell: str) -> datetime.timedelta:
    if (found := DURATION.fullmatch(cell.strip())) is None:
        raise ValueError(cell)
    days, hours, minutes, seconds = map(float, found.groups("0"))
    return datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
