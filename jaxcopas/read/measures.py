"""The effect measures, their names and their scales."""

import re
import unicodedata

RATIOS = ("OR", "RR", "HR", "IRR", "PETO", "ROM")
MEASURES = (*RATIOS, "RD", "MD", "SMD", "ZCOR")

_NAMES = {
    "OR": "a?or|oddsratios?|odds",
    "RR": "a?rr|riskratios?|relativerisks?",
    "HR": "a?hr|hazardratios?",
    "IRR": "irr|(incidence)?rateratios?",
    "PETO": "peto(or|oddsratio)?",
    "ROM": "rom|ratioofmeans|responseratio",
    "RD": "rd|riskdiff(erence)?",
    "MD": "w?md|(weighted)?meandiff(erence)?|diff(erence)?inmeans",
    "SMD": "smd|(std|standardi[sz]ed)(meandiff(erence)?|diffinmeans)|(hedges?s?)?g|(cohens?)?d",
    "ZCOR": "zcor|fishers?z|zr",
}


def squeezed(text: str) -> str:
    """A name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def measure_named(text: str) -> str | None:
    name = re.sub("^(adjusted|adj|unadjusted|crude)|nonevents?$", "", squeezed(text))
    return next((code for code, names in _NAMES.items() if re.fullmatch(names, name)), None)


def transform_of(measure: str | None) -> str | None:
    """The function that takes the analysed scale to the reported one."""
    return "exp" if measure in RATIOS else "tanh" if measure == "ZCOR" else None
