"""The effect measures, their names and their scales."""

import re
import unicodedata

RATIOS = ("OR", "RR", "HR", "IRR", "PETO", "ROM")
MEASURES = (*RATIOS, "RD", "MD", "SMD", "ZCOR")

# "Std diff in means" is Comprehensive Meta-Analysis's heading for d.
_SMDS = {"d": "(cohens?)?d|(std|standardi[sz]ed)diffinmeans", "g": "(hedges?s?)?g"}
_NAMES = {
    "OR": "a?or|oddsratios?|odds",
    "RR": "a?rr|riskratios?|relativerisks?",
    "HR": "a?hr|hazardratios?",
    "IRR": "irr|(incidence)?rateratios?",
    "PETO": "peto(or|oddsratio)?",
    "ROM": "rom|ratioofmeans|responseratio",
    "RD": "rd|riskdiff(erence)?",
    "MD": "w?md|(weighted)?meandiff(erence)?|diff(erence)?inmeans",
    "SMD": "|".join(["smd|(std|standardi[sz]ed)meandiff(erence)?", *_SMDS.values()]),
    "ZCOR": "zcor|fishers?z|zr",
}


def squeezed(text: str) -> str:
    """A name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def named_in(text: str, names: dict[str, str]) -> str | None:
    """The key whose pattern the text matches."""
    return next((key for key, name in names.items() if re.fullmatch(name, squeezed(text))), None)


def _unqualified(text: str) -> str:
    return re.sub("^(adjusted|adj|unadjusted|crude)|nonevents?$", "", squeezed(text))


def measure_named(text: str) -> str | None:
    return named_in(_unqualified(text), _NAMES)


def smd_named(text: str) -> str | None:
    """'d' or 'g', if the name says which standardised mean difference it is."""
    return named_in(_unqualified(text), _SMDS)


def transform_of(measure: str | None) -> str | None:
    """The function that takes the analysed scale to the reported one."""
    return "exp" if measure in RATIOS else "tanh" if measure == "ZCOR" else None
