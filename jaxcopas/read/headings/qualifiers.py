"""Whether the bracket in a heading leaves the column what its name says it is."""

import re

from jaxcopas.read.headings.meanings import Meaning, meaning_of
from jaxcopas.read.headings.words import is_time, words
from jaxcopas.read.measures import smd_named
from jaxcopas.read.request import TEXT_ROLES

_COUNTS = ("events", "nonevents", "n")
_PLAIN_COUNT = re.compile(
    r"\d+|n|no|num|number|counts?|total|of|with|at|all|cause|any|in|the|group|arm|patients|pts"
    "|participants|subjects|people|persons|women|men|children|infants|adults|animals|itt|mitt|pp"
    "|intention|to|treat|protocol|randomi[sz]ed|analy[sz]ed|enrolled|evaluable|completers|events?"
    "|cases|deaths?|dead|died|mortality|responders|response|remission|relapses?|strokes?|mi"
)
_SHARE = r"%|‰|per ?cent|\b(pct|perc|proportions?|prop|fraction|share|rates?|risk(?<!at risk))\b"
_RESCALED = r"\b(thousands?|hundreds?|millions?|000s?)\b|[x×*] ?10"
_OTHER_STATISTIC = (
    r"log|\bln|\bvar(iances?)?\b|squar|\bexp\b|\bratios?\b|%|(?<!m)[²^]|√|\b1 ?/"
    r"|\b(se|sem|sd|r|z|iqr|range|inverse|reciprocal)\b|median|quartile|geometric"
)
# By the quantity: what its bracket must not say, and what the column would then hold.
_CHANGES = (
    (_COUNTS, rf"{_SHARE}|incidence|prevalence|\bper (?!protocol)", "percentages or rates"),
    (_COUNTS, _RESCALED, "rescaled counts"),
    (
        ("n",),
        r"^(years|months|weeks|days)$|person|both|overall|combined",
        "other than its patients",
    ),
    (("sd",), r"error|\b(ci|cv)\b|confidence|coefficient", "another measure of spread"),
    (("se", "variance"), rf"deviation|relative|weight|{_RESCALED}", "another measure of spread"),
    (("lower", "upper", "interval"), r"predict|\bpi\b|one.?(sided|tailed)", "other limits"),
    (("correlation",), r"pre|post|retest|within|fisher|per ?cent", "another kind of correlation"),
    (("effect",), r"\b(mixed|various|varies)\b", "several measures"),
)


def quantity_of(role: str) -> str:
    return role.rstrip("12")


def is_plain_count(qualifier: str) -> bool:
    parts = words(qualifier.casefold().replace("per protocol", "pp"))
    dated = any(map(str.isdigit, parts)) or not {"years", "months", "weeks", "days"} & set(parts)
    return all(_PLAIN_COUNT.fullmatch(word) or (dated and is_time(word)) for word in parts)


def objection(meaning: Meaning) -> str | None:
    """What the column holds instead, if its qualifier changes what it is."""
    quantity, text = quantity_of(meaning.role), meaning.qualifier.casefold()
    if quantity in ("events", "n") and re.search(r"\b(non|no|without)[ -]?events?|-free", text):
        return "the patients without the event"
    if not text or quantity in ("time", "level") or (quantity in _COUNTS and is_plain_count(text)):
        return None
    if (quantity in ("mean", "sd") and text == "%") or re.fullmatch(r"[89]\d(\.\d)? ?%", text):
        return None  # A unit, or a confidence level.
    if text in ("g", "d", "lb") and (quantity in ("mean", "sd") or meaning.measure == "MD"):
        return None  # Grams, days and pounds.
    if quantity == "effect" and meaning.measure == "SMD" and smd_named(text):
        return None  # As in "SMD (Cohen's d)".
    for quantities, pattern, instead in _CHANGES:
        if quantity in quantities and re.search(pattern, text):
            return instead
    if quantity == "effect":
        parts = map(meaning_of, re.split(r"(?i) ?[/,;] ?| or | and ", meaning.qualifier))
        measures = {part.measure for part in parts if part and part.role == "effect"} - {None}
        # The g of 'MD (g/L)' is a gram.
        if measures - {meaning.measure} and not (measures == {"SMD"} and "/" in text):
            return "another measure, or several"
        if meaning.scale in ("ratio", "log") and re.search("per ?cent|reduction|change$", text):
            return "changes in percent, not ratios"
    if quantity in TEXT_ROLES:
        return "something else" if meaning_of(text) else None
    return "another statistic" if re.search(_OTHER_STATISTIC, text) or meaning_of(text) else None
