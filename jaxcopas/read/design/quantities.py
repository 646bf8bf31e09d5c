"""Moderators that are numbers in another dress: 20%, 12 weeks, or a date."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime

_NUMBER = r"[-+−]?(?:\d[\d.,]*|[.,]\d+)"
_WITH_UNIT = re.compile(
    rf"(?P<before>[$€£])? ?(?P<number>{_NUMBER}) ?"
    r"(?P<after>[%‰$€£]|(?!(?:st|nd|rd|th)\b)(?:°|[^\W\d])[^\W\d]*(?:/[^\W\d]+2?)*\.?)?"
)
# Other single letters mark a class, as in the stage 2b.
_ONE_LETTER_UNITS = "%‰$€£°ghmsy"
_SPELLINGS = {"wk": "week", "mo": "month", "yr": "year", "y": "year", "hr": "hour", "h": "hour"}
_DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2(?:\d{4}|\d\d?)|\d\d?\W+[a-z]{3,9}\W+(?:\d{4}|\d\d)"
    r"|[a-z]{3,9}\W+\d\d?\W+\d{4})(?:[ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_DATE_FORMS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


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


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def _as_year(text: str, form: str) -> float:
    """The year, and the share of it that has passed."""
    found = _DATE.fullmatch(text)
    day = datetime.strptime(re.sub(r"\W+", " ", found[1] if found else ""), form)
    days = date(day.year, 12, 31).timetuple().tm_yday
    return day.year + (day.timetuple().tm_yday - 1) / days


def as_years(texts: Sequence[str]) -> list[float] | None:
    """None unless the dates have one form that reads one way only, as 01/02/2003 does not."""
    found = set()
    for form in _DATE_FORMS:
        with suppress(ValueError):
            found.add(tuple(_as_year(text, form) for text in texts))
    return list(found.pop()) if len(found) == 1 else None
