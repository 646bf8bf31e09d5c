"""The sentences of a report, below its answer."""

import math

from jaxcopas.analysis.review import Analysis, is_borderline
from jaxcopas.analysis.sensitivity import ImposedEffects, Sensitivity
from jaxcopas.display.numbers import listed, p_value, percent
from jaxcopas.methods.copas_shi.notes import SIGNIFICANCE
from jaxcopas.results.comparison import is_plain
from jaxcopas.results.text import starred


def _outcome(result: ImposedEffects | Sensitivity) -> str:
    chances, tipping = result.probability, result.tipping_point
    if tipping is None:
        return f"holds down to {percent(chances.min())}, the lowest tried"
    return f"changes between {percent(chances[chances > tipping].min())} and {percent(tipping)}"


def tipping_points(analysis: Analysis) -> str:
    """Both: with selection estimated from the data, and with it imposed."""
    by_region, imposed = analysis.by_region, analysis.imposed
    clear = bool(by_region.lower[0] > 0 or by_region.upper[0] < 0)
    subject = "it"
    if imposed.clear != clear:
        found = "a" if imposed.clear else "no"
        subject = f"the intervals are of another kind and begin with {found} clear effect, which"
    failed = imposed.failed + int((~by_region.converged).sum())
    sentences = (
        f"If every study was published, there is {'a' if clear else 'no'} clear effect. As "
        f"{by_region.least_likely}'s chance of publication is allowed to fall, with selection "
        f"estimated from the data, that conclusion {_outcome(by_region)}. With selection imposed, "
        f"whether or not the data favour it, {subject} {_outcome(imposed)}."
    )
    if failed:
        sentences += f" {failed} of these fits did not converge and are not counted."
    return sentences


def evidence(analysis: Analysis) -> str:
    """What the tests say of publication bias."""
    summary, test = analysis.summary, analysis.summary.bias_test
    name, p = summary.asymmetry.name, summary.asymmetry.p_value
    if math.isnan(p):
        funnel = "The funnel's asymmetry cannot be tested with these standard errors and effects."
    else:
        funnel = f"Funnel asymmetry: {name}, {p_value(p)}."
    if not summary.fit.model.without_bias():
        return f"{funnel} The model has no test of its own: it names no values that mean no bias."
    if test is None:
        return f"{funnel} The bootstrap test of publication bias cannot allow for clusters."
    if is_borderline(test.p_value, analysis.replicates, summary.level):
        outcome = "is borderline"
    elif test.p_value <= 1 - summary.level:
        outcome = "finds evidence of it"
    else:
        outcome = "neither shows it nor rules it out"
    outcome += f" ({p_value(test.p_value)})"
    return f"{funnel} The {summary.fit.model.noun} model's test for publication bias {outcome}."


def missing_studies(analysis: Analysis) -> str:
    summary = analysis.summary
    fit, leeway, ends = summary.fit, summary.leeway, summary.shown_intervals["N"]
    count = round(fit.N - fit.n)
    studies = "one unpublished study" if count == 1 else f"{count or 'no'} unpublished studies"
    best = f"The {fit.model.noun} model's best fit has {studies}"
    if "min_probability" in leeway.estimates["N"] + leeway.ends["N"][1]:
        what = "that figure" if leeway.estimates["N"] else "the upper limit"
        return (
            f"{best}, but the data do not settle how many there are: {what} is set by the assumed "
            "minimum chance of publication."
        )
    interval = starred(ends, leeway.ends["N"], lambda total: f"{total - fit.n:,.0f}")
    return f"{best} ({percent(summary.level)} interval {interval})."


def absent_methods(analysis: Analysis) -> str:
    """Why a usual correction is not in the picture."""
    summary, classic = analysis.summary, analysis.copas_shi
    shown = [each.phrase for each in summary.others]
    absent = [name for name in ("Copas–Shi", "trim and fill", "PET-PEESE") if name not in shown]
    if not absent:
        return ""
    if not is_plain(summary.fit.studies):
        design = "moderators" if summary.fit.slopes else "clusters"
        return f"Left out, since they do not allow for {design}: {listed(absent)}."
    if not isinstance(classic, str) and absent == ["Copas–Shi"]:
        return "Copas–Shi has no estimate: no point on its path explains the funnel's shape."
    return f"There is no estimate by {listed(absent, ' or ')} for these studies."


def copas_shi(analysis: Analysis) -> str:
    if isinstance(classic := analysis.copas_shi, str):
        return classic
    intro = "Each row imposes more selection than the last. "
    if classic.adjusted is None:
        outcome = classic.notes[0]
    else:
        outcome = (
            "The adjusted estimate, marked ←, is the first that leaves no clear asymmetry in the "
            f"funnel (p above {SIGNIFICANCE:g})."
        )
    return " ".join(
        [intro + outcome, *(n for n in classic.notes[1:] if n not in analysis.summary.doubts)]
    )
