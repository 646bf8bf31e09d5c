"""What to conclude from a summary, in two or three sentences, and at most three caveats."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.display.layout import printable
from jaxcopas.display.numbers import as_sentence, listed, p_value, percent
from jaxcopas.results.comparison import MethodEffect
from jaxcopas.results.leeway import IMMOVABLE, MATERIAL, Variant
from jaxcopas.results.notes import NO_CORRECTION, assumptions, method_notes

if TYPE_CHECKING:
    from jaxcopas.results.text import Summary

# Tests of asymmetry have little power, so by custom they are read at 10%.
LOPSIDED = 0.1


def _verdict(summary: "Summary") -> str:
    """Whether the effect survives, by the fit and by any average."""
    plain, corrected, unselected = summary.plain, summary.corrected, summary.leeway.unselected
    if "theta" in summary.fit.hold:
        return "The effect was held rather than estimated, so this fit cannot say if it survives."
    if not summary.fit.model.selects:
        return NO_CORRECTION
    if corrected.side is None:
        return "The corrected effect has no interval, so whether it survives is not known."
    if (other := summary.averaged) and other.side != corrected.side:
        clear, unclear = (corrected, other) if corrected.side else (other, corrected)
        if unclear.side:
            return "Even the direction of the effect depends on how publication bias is corrected."
        what = "the opposite effect" if {clear.side, plain.side} == {-1, 1} else "a clear effect"
        return (
            f"Correction for publication bias leaves the effect in doubt: {clear.phrase} finds "
            f"{what}, but {unclear.phrase} cannot rule out that there is none."
        )
    if corrected.side == plain.side:
        if plain.side:
            return f"The effect survives correction for publication bias{_by(summary)}."
        return "There is no clear effect, with or without correction for publication bias."
    if corrected.side:
        change = "reverses the effect" if plain.side else "reveals an effect that was not clear"
        return f"Correction for publication bias{_by(summary)} {change}."
    if unselected and unselected.clear is False:
        is_normal = summary.fit.model == summary.fit.model.selection
        what = "the heterogeneity" if is_normal else "the size and shape of the heterogeneity"
        return (
            "The effect is not clear. That is not due to selection: allowing for the uncertainty "
            f"in {what} is enough to make the interval include no effect."
        )
    return (
        f"The effect does not survive correction for publication bias{_by(summary)}: it may "
        "be real, but these studies no longer show it."
    )


def _by(summary: "Summary") -> str:
    """Which methods the verdict is that of, if others reach another."""
    if {each.side for each in summary.others} <= {summary.corrected.side, None}:
        return ""
    return " by " + listed([each.phrase for each in (summary.corrected, summary.averaged) if each])


def _is_material(summary: "Summary", theta: float) -> bool:
    """Whether `theta` is far from the estimate, judged by the narrower of the two intervals."""
    both = summary.plain, summary.corrected
    width = np.nanmin([each.upper - each.lower for each in both])
    return abs(theta - summary.corrected.theta) > MATERIAL * width


def _flips(summary: "Summary", variant: Variant) -> bool:
    return variant.clear is not None and variant.clear != bool(summary.corrected.side)


def _dependence(summary: "Summary") -> str:
    """A clause on `min_probability`, if the estimate or the conclusion turns on it."""
    variants = [v for v in (summary.leeway.stricter, summary.leeway.looser) if v]
    variants = [v for v in variants if math.isfinite(v.theta)]
    parts = []
    if any(_is_material(summary, v.theta) for v in variants):
        values = (
            f"{summary.scale.number(v.theta)} at {percent(v.min_probability)}" for v in variants
        )
        parts.append(f"it would be {listed(list(values))}")
    for variant in (v for v in variants if _flips(summary, v)):
        outcome = "clear" if variant.clear else "no longer clear"
        parts.append(f"at {percent(variant.min_probability)} the effect would be {outcome}")
    if not parts:
        return ""
    assumed = assumptions(summary.fit)["min_probability"].removesuffix(" (min_probability)")
    return f", assuming that {assumed}; {', and '.join(parts)}"


def _movement(summary: "Summary") -> str:
    scale, plain, corrected = summary.scale, summary.exact or summary.plain, summary.corrected
    name = f"{scale.name} at the average of the moderators" if summary.fit.slopes else scale.name
    before, after = scale.number(plain.theta), scale.number(corrected.theta)
    ends = scale.ends(corrected.lower, corrected.upper)
    interval = f"{percent(summary.level)} interval"
    if before == after and corrected.side == 0 != plain.side:
        change = f"leaves the {name} at {after} but widens its {interval} to between "
        change += ends.replace(" to ", " and ")
    else:
        change = (
            f"leaves the {name} at" if before == after else f"moves the {name} from {before} to"
        )
        change += f" {after} ({ends if corrected.side is None else f'{interval} {ends}'})"
    return as_sentence(f"{corrected.phrase} {change}{_dependence(summary)}")


def _agreement(summary: "Summary") -> list[str]:
    corrections: list[MethodEffect] = summary.estimates[1:]
    if len(corrections) < 2 or "theta" in summary.fit.hold or not summary.fit.model.selects:
        return []
    scale, plain = summary.scale, summary.plain
    low, *_, high = sorted(corrections, key=lambda each: each.theta)
    alike = high.theta - low.theta <= (plain.upper - plain.lower) / 4
    first, last = scale.number(low.theta), scale.number(high.theta)
    if alike:
        spread = f"of {first}" if first == last else f"from {first} to {last}"
    else:
        spread = f"from {first} ({low.phrase}) to {last} ({high.phrase})"
    sides = {each.side for each in corrections} - {None}
    if len(sides) < 2:
        if alike:
            return [f"The corrections agree, with estimates {spread}."]
        if sides <= {0}:
            return [f"No correction finds a clear effect; their estimates run {spread}."]
        return [f"The corrections agree on an effect but not on its size, which runs {spread}."]
    if 0 in sides and len(sides) == 2:
        unclear = [each.phrase for each in corrections if each.side == 0]
        split = f"{listed(unclear)} {'finds' if len(unclear) == 1 else 'find'} no clear effect"
    else:
        split = "they differ even on the effect's direction"
    return [f"The corrections disagree: {split}, and the estimates run {spread}."]


def answer(summary: "Summary") -> list[str]:
    if not summary.fit.converged:
        return ["The fit did not converge, so no conclusion can be drawn from it."]
    return [_verdict(summary), _movement(summary), *_agreement(summary)]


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
    """Reconcile the funnel's shape with what the model made of it."""
    fit, p = summary.fit, summary.asymmetry_p_value
    if not fit.model.selects:
        return []
    test = f"{summary.asymmetry.name}, {p_value(p)}"
    shift = abs(summary.corrected.theta - summary.plain.theta)
    unmoved = shift < MATERIAL * (summary.plain.upper - summary.plain.lower)
    notes = []
    if p < LOPSIDED and unmoved:
        notes.append(
            f"Small studies report different effects from large ones ({test}), yet the best fit "
            f"of {summary.corrected.phrase} puts {'none' if fit.no_selection else 'little'} of "
            "that down to selection. Corrections that work from this pattern take it for "
            "publication bias, and the data cannot say which is right: rely on the intervals, "
            "not on one estimate."
        )
    elif p < LOPSIDED:
        notes.append(
            f"Small studies report different effects from large ones ({test}). The corrections "
            "take that for publication bias, but small studies can also differ in their "
            "participants, methods or quality."
        )
    elif fit.no_selection:
        notes.append(
            "The best fit has no selection, which does not show that there is no publication bias"
            + ("." if fit.fixed_curve else "; the interval allows for it.")
        )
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
