"""The effect measures: their names, their scales, and their formulas for one study's figures."""

import re
import unicodedata
from math import atanh, exp, hypot, lgamma, log, sqrt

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


Effect = tuple[float, float]


def effect_from_counts(
    measure: str, events1: float, n1: float, events2: float, n2: float
) -> Effect:
    if measure == "PETO":
        n, events = n1 + n2, events1 + events2
        variance = events * (n - events) * n1 * n2 / (n * n * (n - 1))
        return effect_from_observed_minus_expected(events1 - events * n1 / n, variance)
    if events1 in (0, n1) or events2 in (0, n2):
        events1, n1, events2, n2 = events1 + 0.5, n1 + 1, events2 + 0.5, n2 + 1
    risk1, risk2 = events1 / n1, events2 / n2
    if measure == "RD":
        return risk1 - risk2, sqrt(risk1 * (1 - risk1) / n1 + risk2 * (1 - risk2) / n2)
    if measure == "RR":
        return log(risk1 / risk2), sqrt((1 - risk1) / events1 + (1 - risk2) / events2)
    rest1, rest2 = n1 - events1, n2 - events2
    variance = 1 / events1 + 1 / rest1 + 1 / events2 + 1 / rest2
    return log(events1 * rest2 / (events2 * rest1)), sqrt(variance)


def effect_from_rates(events1: float, time1: float, events2: float, time2: float) -> Effect:
    if 0 in (events1, events2):
        events1, events2 = events1 + 0.5, events2 + 0.5
    return log(events1 / time1) - log(events2 / time2), sqrt(1 / events1 + 1 / events2)


def hedges_factor(freedom: float) -> float:
    """g over Cohen's d: the exact factor, not the approximation 1 - 3 / (4 freedom - 1)."""
    return exp(lgamma(freedom / 2) - lgamma((freedom - 1) / 2)) / sqrt(freedom / 2)


def effect_from_means(
    measure: str, mean1: float, sd1: float, n1: float, mean2: float, sd2: float, n2: float
) -> Effect:
    if measure == "MD":
        return mean1 - mean2, sqrt(sd1**2 / n1 + sd2**2 / n2)
    if measure == "ROM":
        return log(mean1 / mean2), hypot(sd1 / mean1 / sqrt(n1), sd2 / mean2 / sqrt(n2))
    freedom = n1 + n2 - 2
    pooled_sd = sqrt(((n1 - 1) * sd1**2 + (n2 - 1) * sd2**2) / freedom)
    g = hedges_factor(freedom) * (mean1 - mean2) / pooled_sd
    return g, sqrt(1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2)))


def effect_from_correlation(correlation: float, n: float) -> Effect:
    return atanh(correlation), 1 / sqrt(n - 3)


def effect_from_observed_minus_expected(difference: float, variance: float) -> Effect:
    return difference / variance, 1 / sqrt(variance)
