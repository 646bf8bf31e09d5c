"""Whether the data show selection, by each test that a summary has."""

import math
from typing import TYPE_CHECKING, NamedTuple

from jaxcopas.display.numbers import as_sentence, p_value, shown
from jaxcopas.results.summary.findings import Evidence

if TYPE_CHECKING:
    from jaxcopas.results.summary.result import Summary

# These tests have little power, so by custom a p-value under 0.1 is worth a mention.
SUGGESTIVE, SIGNIFICANT = 0.1, 0.05
# Jeffreys's least Bayes factor that is worth more than a bare mention.
SUBSTANTIAL = 3
_ANSWERS = {
    Evidence.UNTESTED: "It cannot be tested here.",
    Evidence.NONE: "None was found, which does not show that there was no selection.",
    Evidence.SOME: "Perhaps.",
    Evidence.CLEAR: "Yes.",
}


class Sign(NamedTuple):
    """What one test shows, and the same in words."""

    strength: Evidence
    words: str


def _of_test(name: str, what: str, p: float) -> Sign:
    if p < SIGNIFICANT:
        strength, outcome = Evidence.CLEAR, f"finds {what}"
    elif p < SUGGESTIVE:
        strength, outcome = Evidence.SOME, f"hints at {what}"
    else:
        strength, outcome = Evidence.NONE, f"does not show {what}"
    return Sign(strength, f"{name} {outcome} ({p_value(p)})")


def _of_bayes_factor(factor: float, some_missing: bool) -> Sign:
    times = max(factor, 1 / factor) if factor else math.inf
    amount = "over 1,000" if times > 1000 else shown(times, 1000 if times >= 10 else 100)
    amount = "about" if times < 1.05 else f"{amount} times"
    sides = "with selection", "with studies lost at random" if some_missing else "without it"
    if factor < 1:
        sides = (sides[1], sides[0]) if some_missing else ("without selection", "with it")
    return Sign(
        Evidence.CLEAR if factor > SUBSTANTIAL else Evidence.NONE,
        f"averaged over mechanisms, the data are {amount} as likely {sides[0]} as {sides[1]} "
        "(the Bayes factor)",
    )


def signs(summary: "Summary") -> list[Sign]:
    """The most telling first. Only that one can make the evidence clear."""
    found, name = [], f"the {summary.fit.model.noun} model's test"
    if summary.average:
        least = summary.known.least if summary.known else summary.fit.n
        found.append(_of_bayes_factor(summary.average.bf_selection, least > summary.fit.n))
    if (test := summary.bias_test or summary.selection_test) and not summary._wrong_direction:
        found.append(_of_test(name, "selection", test.p_value))
    found[1:] = [_at_most_some(sign) for sign in found[1:]]
    if not math.isnan(summary.asymmetry_p_value):
        what = "that small studies report other effects than large ones"
        if SIGNIFICANT <= summary.asymmetry_p_value < SUGGESTIVE:
            what = "a difference between small and large studies"
        sign = _of_test(summary.asymmetry.name, what, summary.asymmetry_p_value)
        if sign.strength > Evidence.NONE:
            sign = sign._replace(words=f"{sign.words}, which can have other causes")
        found.append(_at_most_some(sign))
    return found


def _at_most_some(sign: Sign) -> Sign:
    return sign._replace(strength=min(sign.strength, Evidence.SOME))


def strength(summary: "Summary") -> Evidence:
    return max((sign.strength for sign in signs(summary)), default=Evidence.UNTESTED)


def evidence(summary: "Summary") -> str:
    found = strength(summary)
    sentences = [_ANSWERS[found], *(as_sentence(sign.words) for sign in signs(summary))]
    if not summary.average and found < Evidence.CLEAR:
        sentences.append("The average (--average) looks for more kinds of selection.")
    return " ".join(sentences)
