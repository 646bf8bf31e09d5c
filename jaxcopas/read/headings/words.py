"""The words of a heading, and what they say of arms, times and percentages."""

import re
from collections.abc import Sequence

PERSON_TIME = (
    "(person|patient|participant|subject|child|woman|catheter|pt)s?(time|years?|yrs?|months?|weeks?"
    "|days?)(atrisk|offollowup)?|pys?|pyrs?|pyar|(time|years|days)atrisk"
)
_TIME = re.compile(
    "pre|post|(pre|post)(test|op|treatment)|before|after|baseline|bl|follow|followup|fu|final|end"
    "|endpoint|time|visit|wave|period|change|(day|week|wk|month|mo|year|yr|hour)s?"
)
_CONTROL = re.compile(
    "0|2|c|con|cont|ctr?l|controls?|placebo|pbo|plac?|sham|vehicle|saline|comparator|comparison"
    "|reference|unexposed|untreated|unvaccinated|usual|standard|conventional|routine|tau|soc|uc"
    "|wait|waiting|waitlist|wlc?|observation|none"
)
_TREATED = re.compile(
    "1|e|t|exp|experimental|treat(ed|ment)?|trt|tx|int|intervention|active|exposed"
)
_FILLER = set("group arm condition only alone matching care therapy as list i".split())


def words(text: str) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"[^\W\d_]+|\d+|[%‰]", spaced.casefold())


def is_time(word: str) -> bool:
    return bool(_TIME.fullmatch(word))


def is_control(name: Sequence[str]) -> bool:
    """True of 'Usual care' and 'No aspirin', but not of 'Tight control'."""
    telling = [word for word in name if word not in _FILLER and word != "treatment"]
    if telling and telling[0] in ("no", "non", "without"):
        return True
    return bool(telling) and all(map(_CONTROL.fullmatch, telling))


def is_treated(name: Sequence[str]) -> bool:
    telling = [word for word in name if word not in _FILLER]
    return bool(telling) and all(map(_TREATED.fullmatch, telling))


def differ_in_time(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two names are those of two times, such as 'Week 6' and 'Week 12'."""
    differing, shared = set(first) ^ set(second), set(first) & set(second)
    counted = any(is_time(word) or word in ("t", "m", "w") for word in shared)
    return any(map(is_time, differing)) or (counted and any(map(str.isdigit, differing)))


def percentages(heading: str) -> list[float]:
    """Numbers that may be levels or quantiles: 90, 0.9, 2.5 and the 025 of 'q025' or 975."""
    found = []
    text = re.sub(r"(?<=\d)[,_](?=\d\b)", ".", heading.casefold())
    for before, digits, after in re.findall(
        r"([a-z]*)[ _]?(\d+(?:\.\d+)?)(?=[ _-]?(%|[a-z]*))", text
    ):
        value = float(digits)
        if is_time(after) or after in ("mg", "kg", "d", "m", "y") or before in ("day", "week"):
            continue
        if digits.isdigit() and len(digits) == 3:
            value /= 10
        elif value < 1 and after != "%":
            value *= 100
        if 0 < value < 100:
            found.append(round(value, 6))
    return found
