"""The sentences of a report, below its answer."""

from jaxcopas.classical.copas_shi import SIGNIFICANCE
from jaxcopas.display.numbers import listed, percent
from jaxcopas.report.comparison import is_plain
from jaxcopas.report.review import Analysis, is_borderline
from jaxcopas.report.summary_text import starred


def sensitivity_caption(analysis: Analysis) -> str:
    summary = analysis.summary
    words = (
        f"The {summary.scale.name} by {summary.corrected.phrase} as more selection is allowed, and "
        "as it is forced whether or not the data favour it."
    )
    if summary.known and (summary.known.least > summary.known.n or summary.known.is_exact):
        words += " This sets aside what is known of the number of studies."
    if failed := analysis.imposed.failed + int((~analysis.by_region.converged).sum()):
        words += f" {failed} of these fits did not converge."
    return words


def about_the_test(analysis: Analysis) -> str:
    """Why the model has no test of bias, or that another seed might change its outcome."""
    summary, test = analysis.summary, analysis.summary.bias_test
    name = f"The {summary.fit.model.noun} model"
    if test is not None:
        doubt = is_borderline(test.p_value, analysis.replicates, summary.level)
        return f"{name}'s bootstrap test is borderline: another seed might differ." if doubt else ""
    if summary.fit.clustered:
        return "The bootstrap test of publication bias cannot allow for clusters."
    if not summary.fit.model.without_bias():
        return f"{name} has no test of its own: it names no values that mean no bias."
    return ""


def missing_studies(analysis: Analysis) -> str:
    summary = analysis.summary
    fit, leeway, ends = summary.fit, summary.leeway, summary.shown_intervals["N"]
    if "N" in fit.hold:
        return ""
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
