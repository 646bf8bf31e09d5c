"""What a column's heading says that it holds."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from jaxcopas.read.headings.words import PERSON_TIME, words
from jaxcopas.read.measures import RATIOS, measure_named, smd_named, squeezed


class Meaning(NamedTuple):
    """Among columns with one role the lowest `rank` wins. `scale` is 'log', 'ratio' or 'as-is'.

    `subject` is the g of 'var.g', and `qualifier` the kg of 'Mean 1 (kg)'. `smd` is 'd' or 'g'.
    """

    role: str
    rank: int = 0
    measure: str | None = None
    scale: str | None = None
    subject: str = ""
    qualifier: str = ""
    smd: str | None = None


_SE = "se|stderr(or)?|standarderrors?|sterr(or)?|standardfehler"
_VARIANCE = "v|var|(sampling)?variance|varianz"
_EFFECT = "effectsizes?|(effect|point)?estimate|effects?|treatmenteffect|est|es|y|beta|coef|theta"
_LEVEL = r"(\d{1,4})?"
_CI = "(ci|cl|cri|conf|(confidence|credible)(interval|limit)?)"


def _limit(names: str, short: str) -> str:
    around = f"{_LEVEL}{_CI}?{_LEVEL}"
    return f"(meta)?({around}({names})(limit|bound)?{around}|{_LEVEL}({short}){_LEVEL})"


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
    (Meaning("lower"), _limit("lower|low|lo|lb|ll|lcl|lci", "cistart|cil|l[89][059]")),
    (Meaning("upper"), _limit("upper|high|hi|up|ub|ul|ucl|uci", "ciend|ciu|u[89][059]")),
    (Meaning("interval"), f"{_LEVEL}(ci|confidenceinterval){_LEVEL}"),
    (Meaning("level"), f"{_CI}(level|coverage)|levelof{_CI}|studyconfidenceinterval"),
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
    "time": f"t|time|{PERSON_TIME}",
}
# Beside an arm's own name these are safe; as headings of their own they could rival others.
_QUANTITIES_OF_ARMS = _QUANTITIES | {
    "events": "e|x|r|ev|(n|noof|number|numberof)?(with)?(events?|cases|deaths?|responders|died)",
    "n": f"(no|number)?(of)?({_QUANTITIES['n']})|n?(randomi[sz]ed|analy[sz]ed)",
    "time": f"time|(total)?({PERSON_TIME})",
    "events/n": "(events?|cases|deaths|responders|[nrx])(total|n|nn|patients|participants)",
    "mean/sd": "(m|mean)sd",
}
_PRECISION = {
    "se": f"sei|{_SE}",
    "variance": f"vi|{_VARIANCE}",
    "lower": _limit("lower|low|lb|ll|lcl|lci", "l[89][059]"),
    "upper": _limit("upper|high|ub|ul|ucl|uci", "u[89][059]"),
}
_PRECISION_PATTERNS = {
    role: (re.compile(f"({names})(of|for)?(the)?"), re.compile(names))
    for role, names in _PRECISION.items()
}
for _arm, _arm_names in _ARMS.items():
    for _quantity, _names in _QUANTITIES.items():
        _group = f"(group|arm)?({_arm_names})(group|arm)?"
        _NAMES.append((Meaning(_quantity + _arm), f"({_names})(in)?{_group}|{_group}({_names})"))


def _effect(name: str) -> Meaning | None:
    if measure := measure_named(name):
        scale = "ratio" if measure in RATIOS else "as-is"
        return Meaning("effect", 2, measure, scale, smd=smd_named(name))
    logged = re.fullmatch("(?:log|ln|l(?=(?:or|rr)$))(.+)|(.+?)(?:log|ln|logscale)", name)
    inner = (logged[1] or logged[2]) if logged else ""
    if (measure := measure_named(inner)) in RATIOS or re.fullmatch(f"ratio|{_EFFECT}", inner):
        return Meaning("effect", 1, measure, "log")
    named = re.fullmatch(f"(?:{_EFFECT})(?P<after>.+)|(?P<before>.+?)(?:{_EFFECT})", name)
    # One letter beside "y" or "es" is too little to go on.
    if named and len(name) > 4:
        return _effect(named["after"] or named["before"])
    return None


def precision_of(name: str) -> Iterator[tuple[str, str]]:
    """Each way to read a squeezed heading as a role and its subject: 'varg' is variance, g."""
    for cut in range(1, len(name)):
        start, end = name[:cut], name[cut:]
        for role, (leading, trailing) in _PRECISION_PATTERNS.items():
            if leading.fullmatch(start):
                yield role, end
            if trailing.fullmatch(end):
                yield role, start


def _of_an_effect(name: str) -> Meaning | None:
    """Headings such as 'SE of log OR', 'var.g' and 'OR lower'."""
    for role, subject in precision_of(name):
        if effect := _effect(subject):
            return effect._replace(role=role, rank=1, subject=subject)
        if subject in ("log", "ln", "logscale"):
            return Meaning(role, 1, scale="log")
        if re.fullmatch(f"yi|{_EFFECT}", subject):
            return Meaning(role, 1, subject=subject)
    return None


def _whole(name: str) -> Meaning | None:
    for meaning, pattern in _NAMES:
        if re.fullmatch(pattern, name):
            return meaning
    return _effect(name) or _of_an_effect(name)


def split_qualifier(heading: str) -> tuple[str, str]:
    """A heading and what follows it in brackets, or a percent sign that is no confidence level."""
    if found := re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]", heading):
        return found[1], found[2]
    stem = re.sub(r"(?<!\d\d)(?<!\d\d )(?<![.,]\d)(?<![.,]\d )[%‰]", "", heading)
    return stem.strip(), "" if stem == heading else "%"


@lru_cache(maxsize=1024)
def meaning_of(heading: str) -> Meaning | None:
    if len(heading) > 80:
        return None
    # Squeezing would turn 1/SE, SE², R² and 'Events %' into the names of other things.
    symbols = r"[²^*√‰]|\b1 ?/|(?<!\d\d)(?<!\d\d )(?<![.,]\d)(?<![.,]\d )(?<!\b5)%"
    if not re.search(symbols, heading):
        if meaning := _whole(squeezed(heading)):
            return meaning
        if estimate := re.fullmatch(rf"(.+?){_LEVEL}(cr?i|confidenceinterval)", squeezed(heading)):
            if (meaning := _whole(estimate[1])) and meaning.role == "effect":
                return meaning
    stem, qualifier = split_qualifier(heading)
    if not qualifier or re.search(symbols, stem) or not (meaning := _whole(squeezed(stem))):
        return None
    if meaning.role in ("n1", "n2") and re.search(f"{PERSON_TIME}$", squeezed(qualifier)):
        meaning = Meaning(f"time{meaning.role[1]}")
    return meaning._replace(qualifier=qualifier)


@lru_cache(maxsize=1024)
def quantity_of_arm(heading: str) -> tuple[str, tuple[str, ...], str] | None:
    """The quantity, the arm's words and the qualifier of a heading such as 'Aspirin events'."""
    if len(heading) > 80:
        return None
    stem, qualifier = split_qualifier(heading)
    # A bracket after a whole heading qualifies it; otherwise it holds the arm or the quantity.
    holds_a_part = re.search(r"(?i)\((sd|\w+ ?/ ?n)\)", heading) or _quantity_named(
        words(stem), stem
    )
    for text, rest in [(heading, "")] if holds_a_part else [(stem, qualifier), (heading, "")]:
        parts = words(text)
        for size in range(len(parts) - 1, 0, -1):
            for name, arm in ((parts[-size:], parts[:-size]), (parts[:size], parts[size:])):
                if quantity := _quantity_named(name, text):
                    if quantity == "n" and re.search(f"{PERSON_TIME}$", squeezed(rest)):
                        quantity = "time"
                    return quantity, tuple(w for w in arm if w not in ("in", "of")), rest
    return None


def _quantity_named(name: list[str], heading: str) -> str | None:
    for quantity, pattern in _QUANTITIES_OF_ARMS.items():
        if (quantity != "events/n" or "/" in heading) and re.fullmatch(pattern, "".join(name)):
            return quantity
    return None
