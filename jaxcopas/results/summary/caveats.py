"""At most three caveats on a summary, and what its stars mean."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxcopas.display.layout import printable
from jaxcopas.display.numbers import listed
from jaxcopas.results.notes import assumptions, method_notes
from jaxcopas.results.summary.leeway import IMMOVABLE

if TYPE_CHECKING:
    from jaxcopas.results.summary.result import Summary


def star_note(summary: "Summary", names: Sequence[str]) -> list[str]:
    """What the stars on these parameters mean, if they have any."""
    nouns = {"theta": f"the corrected {summary.scale.name}", "tau": "the heterogeneity"}
    nouns["N"] = "the number of studies in all"
    leeway, estimates, limits, bounds = summary.leeway, [], [], set()
    for name in filter(leeway.ends.__contains__, names):
        lower, upper = leeway.ends[name]
        bounds |= {*lower, *upper, *leeway.estimates[name]}
        noun = nouns.get(name, f"the slope of {printable(name)}")
        if leeway.estimates[name]:
            estimates.append(noun)
        elif lower or upper:
            which = "interval" if lower and upper else "lower limit" if lower else "upper limit"
            limits.append(f"the {which} for {noun}")
    # Estimates come first, or "the upper limit for A and B" would seem to cover B too.
    if not (marked := estimates + limits):
        return []
    assumed = [words for bound, words in assumptions(summary.fit).items() if bound in bounds]
    rests = "rests on it" if bounds & {*IMMOVABLE} else "moves materially when it is relaxed"
    return [
        f"An assumption, and not only the data, sets {listed(marked)}: that "
        f"{listed(assumed, ', or that ')}. A * marks what {rests}."
    ]


def _assumption_notes(summary: "Summary") -> list[str]:
    fit = summary.fit
    notes = star_note(summary, ("theta", *fit.slopes))
    if summary.effect.interval.calibration == "chi2" and not fit.fixed_curve:
        notes.append(
            "These are the paper's chi-squared intervals, which are often too short, most of all "
            "for the number of studies."
        )
    return notes + method_notes(fit)


def _evidence_notes(summary: "Summary") -> list[str]:
    """What could be mistaken for evidence of bias."""
    fit, notes = summary.fit, []
    rho = summary.shown_intervals.get("rho") if fit.model.curve and "rho" not in fit.hold else None
    if rho and not fit.fixed_curve and not summary.bias_test and (rho.lower > 0 or rho.upper < 0):
        instead = ": quote the bootstrap test instead (--bias-test, or bias_test() in Python)"
        notes.append(
            "The interval for the link between result and publication leaves out 0, which "
            f"overstates the evidence of bias{'' if fit.clustered else instead}."
        )
    return notes


def caveats(summary: "Summary") -> list[str]:
    """One on these data and this fit, one on what was assumed, and one on the evidence of bias."""
    groups = summary.doubts, _assumption_notes(summary), _evidence_notes(summary)
    return [" ".join(group) for group in groups if group]
