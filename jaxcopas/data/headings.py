"""What a column's heading says that it holds."""

import re
from functools import lru_cache
from typing import NamedTuple

from jaxcopas.data.measures import RATIOS, measure_named, squeezed


class Meaning(NamedTuple):
    """Among columns with one role the lowest `rank` wins. `scale` is 'log', 'ratio' or 'as-is'."""

    role: str
    rank: int = 0
    measure: str | None = None
    scale: str | None = None


_SE = "se|stderr(or)?|standarderrors?|sterr(or)?|standardfehler"
_VARIANCE = "v|var|(sampling)?variance|varianz"
_EFFECT = "effectsizes?|(effect|point)?estimate|effects?|treatmenteffect|est|es|y|beta|coef|theta"
_LEVEL = r"(\d\d)?"
_CI = "(ci|cl|conf|confidence(interval|limit)?)"


def _limit(words: str, short: str) -> str:
    around = f"{_LEVEL}{_CI}?{_LEVEL}"
    return f"(meta)?({around}({words})(limit|bound)?{around}|{_LEVEL}({short}){_LEVEL})"


_NAMES = [
    (Meaning("study", 0), "slab|studlab|metastudylabel|study(label|name)|studyorsubgroup"),
    (Meaning("study", 1), "study|studies|studie|trial(name)?|(first)?authors?(and)?year"),
    (Meaning("study", 2), "(first)?authors?|name|label|citation|reference|paper"),
    (Meaning("study", 3), "(study|trial|meta)?id(entifier)?"),
    (Meaning("year"), "(study|publication)?year|yearof(study|publication)"),
    (Meaning("outcome"), "outcome(name)?|analysisname|outclab|endpoint"),
    (Meaning("subgroup"), "subgroup(name)?|grplab"),
    (Meaning("measure"), "(effect)?measure|sm"),
    (Meaning("effect", 0, scale="as-is"), "yi|te|metaes|givmean"),
    (Meaning("effect", 2), _EFFECT),
    (Meaning("effect", 2, scale="ratio"), "ratio"),
    (Meaning("se", 0), "sei|sete|metase|givse"),
    (Meaning("se", 1), _SE),
    (Meaning("variance", 0), "vi"),
    (Meaning("variance", 1), _VARIANCE),
    (Meaning("lower"), _limit("lower|low|lo|lb|ll|lcl|lci", "cistart|cil|l95")),
    (Meaning("upper"), _limit("upper|high|hi|up|ub|ul|ucl|uci", "ciend|ciu|u95")),
    (Meaning("interval"), f"{_LEVEL}(ci|confidenceinterval){_LEVEL}"),
    (Meaning("events1"), "ai|tpos"),
    (Meaning("nonevents1"), "bi|tneg"),
    (Meaning("events2"), "cpos"),
    (Meaning("nonevents2"), "di|cneg"),
    (Meaning("correlation"), "ri?|corr?|correlation(coefficient)?|pearsons?r"),
    (Meaning("n"), "ni?|samplesize|total|totaln|ntotal"),
    (Meaning("oe"), "oe|ome|ominuse|observedminusexpected"),
]
_ARMS = {
    "1": "1i?|ei?|ti?|exp|experimental|treat(ed|ment)?|trt|tx|int|intervention|active|exposed",
    "2": "2i?|0|ci?|con|cont|ctr?l|controls?|placebo|comparator|comparison|unexposed",
}
_QUANTITIES = {
    "events": "e|x|ev|n?events?|cases|deaths?",
    "nonevents": "non?events?|noncases",
    "n": "n|total|totaln|size|samplesize|patients|participants",
    "mean": "m|mean",
    "sd": "sd|stdev|stddev|standarddeviation",
}
for _arm, _arm_names in _ARMS.items():
    for _quantity, _names in _QUANTITIES.items():
        _group = f"(group|arm)?({_arm_names})(group|arm)?"
        _NAMES.append((Meaning(_quantity + _arm), f"({_names})(in)?{_group}|{_group}({_names})"))


def _effect(name: str) -> Meaning | None:
    if measure := measure_named(name):
        return Meaning("effect", 2, measure, "ratio" if measure in RATIOS else "as-is")
    logged = re.fullmatch("(?:log|ln)(.+)|(.+?)(?:log|ln|logscale)", name)
    inner = (logged[1] or logged[2]) if logged else ""
    if (measure := measure_named(inner)) in RATIOS or re.fullmatch(f"ratio|{_EFFECT}", inner):
        return Meaning("effect", 1, measure, "log")
    named = re.fullmatch(f"(?:{_EFFECT})(?P<after>.+)|(?P<before>.+?)(?:{_EFFECT})", name)
    # One letter beside "y" or "es" is too little to go on.
    if named and len(name) > 4:
        return _effect(named["after"] or named["before"])
    return None


def _of_an_effect(name: str) -> Meaning | None:
    """Headings such as 'SE of log OR', 'var.g' and 'OR lower'."""
    for role, words in (
        ("se", _SE),
        ("variance", _VARIANCE),
        ("lower", _limit("lower|low|lb|ll|lcl|lci", "l95")),
        ("upper", _limit("upper|high|ub|ul|ucl|uci", "u95")),
    ):
        for pattern in (f"({words})(of)?(the)?(?P<of>.+)", f"(?P<of>.+?)({words})"):
            if found := re.fullmatch(pattern, name):
                if effect := _effect(found["of"]):
                    return effect._replace(role=role, rank=1)
                if found["of"] in ("log", "ln", "logscale"):
                    return Meaning(role, 1, scale="log")
                if re.fullmatch(_EFFECT, found["of"]):
                    return Meaning(role, 1)
    return None


def _whole(name: str) -> Meaning | None:
    for meaning, pattern in _NAMES:
        if re.fullmatch(pattern, name):
            return meaning
    return _effect(name) or _of_an_effect(name)


@lru_cache(maxsize=1024)
def meaning_of(heading: str) -> Meaning | None:
    # Squeezing would turn 1/SE, SE², R² and 'Events %' into the names of other things.
    if len(heading) > 80 or re.search(r"[²^*√]|\b1 ?/|(?<![\d ]) ?%", heading):
        return None
    if meaning := _whole(squeezed(heading)):
        return meaning
    if estimate := re.fullmatch(rf"(.+?){_LEVEL}(ci|confidenceinterval)", squeezed(heading)):
        if (meaning := _whole(estimate[1])) and meaning.role == "effect":
            return meaning
    # A bracket may hold a unit, unless it changes what the column is.
    if unit := re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]", heading):
        changes = r"log|\bln|var|squar|exp|ratio|%|\b(se|sem|sd|r|z|iqr)\b"
        if not (re.search(changes, unit[2].lower()) or _whole(squeezed(unit[2]))):
            return _whole(squeezed(unit[1]))
    return None


def level_in(heading: str) -> float | None:
    """The confidence level in a heading such as 'Lower 90% CI', 'ci90' or the quantile '2.5%'."""
    level = r"(?<![\d.])(\d\d?(?:\.\d)?)(?!\d)"
    found = re.search(
        rf"{level}[ _.]?(?:%|c[il])|(?:c[il]|lower|upper|\b[lu])[ _.]?{level}", heading.lower()
    )
    share = float(found[1] or found[2]) / 100 if found else 0
    if found and share < 0.5:
        return round(1 - 2 * share, 6) if "%" in found[0] else None
    return share or None
