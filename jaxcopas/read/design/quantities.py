"""Moderators that are numbers in another dress: 20%, 12 weeks, or a date."""

import re
from collections.abc import Sequence
from datetime import date

_NUMBER = r"[-+−]?(?:\d[\d.,]*|[.,]\d+)"
_WITH_UNIT = re.compile(
    rf"(?P<before>[$€£])? ?(?P<number>{_NUMBER}) ?"
    r"(?P<after>[%‰$€£]|(?!(?:st|nd|rd|th)\b)(?:°|[^\W\d])[^\W\d]*(?:/[^\W\d]+2?)*\.?)?"
)
# Other single letters mark a class, as in the stage 2b.
_ONE_LETTER_UNITS = "%‰$€£°ghmsy"
_SPELLINGS = {"wk": "week", "mo": "month", "yr": "year", "y": "year", "hr": "hour", "h": "hour"}
_ISO_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)([ T]\d\d:\d\d.*)?")
_OTHER_DATE = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})( \d\d?:\d\d.*)?")


def _unit(found: re.Match[str]) -> str:
    unit = (found["before"] or "") + (found["after"] or "").rstrip(".")
    # In a short unit, case and a last s matter: mM is not mm, nor ms m.
    unit = unit.casefold().removesuffix("s") if len(unit) > 2 else unit
    return _SPELLINGS.get(unit, unit)


def without_unit(texts: Sequence[str]) -> tuple[list[str], str] | None:
    """The numbers and their unit, if every text has the same one."""
    found = [match for text in texts if (match := _WITH_UNIT.fullmatch(text))]
    units = set(map(_unit, found))
    if len(found) < len(texts) or len(units) != 1:
        return None
    unit = units.pop()
    is_unit = len(unit) > 1 or (unit and (unit in _ONE_LETTER_UNITS or " " in texts[0]))
    return ([match["number"] for match in found], unit) if is_unit else None


def as_year(text: str) -> float | None:
    """A date that starts with its year, as that year and the share of it that has passed."""
    found = _ISO_DATE.fullmatch(text)
    if not found:
        return None
    try:
        day = date(int(found[1]), int(found[2]), int(found[3]))
    except ValueError:
        return None
    days = date(day.year, 12, 31).timetuple().tm_yday
    return day.year + (day.timetuple().tm_yday - 1) / days


def is_date(text: str) -> bool:
    return bool(_ISO_DATE.fullmatch(text) or _OTHER_DATE.fullmatch(text))
