"""The sentences of a report."""

import math
from typing import Any

from jaxcopas import __version__
from jaxcopas.display.numbers import axis_name, measure_name, p_value, shown, significant
from jaxcopas.methods.review import Analysis
from jaxcopas.results.text import interval_name


def with_interval(analysis: Analysis, theta: float, ends: Any, natural: bool = True) -> str:
    """An effect and its interval, transformed back unless `natural` is false."""
    studies = analysis.summary.fit.studies
    if natural and studies.transform:
        values = [significant(value) for value in studies.back_transform([theta, *ends])]
    else:
        values = [shown(value, 4 * analysis.summary.uncorrected.se) for value in (theta, *ends)]
    return "-" if math.isnan(theta) else "{} ({} to {})".format(*values)


def _verdict(analysis: Analysis) -> str:
    summary, studies = analysis.summary, analysis.summary.fit.studies
    # The first sensitivity fit has no selection, but the corrected interval's method.
    alike = analysis.by_region.lower[0], analysis.by_region.upper[0]
    corrected, plain, unselected = (
        ends[0] <= 0 <= ends[1]
        for ends in (summary.intervals["theta"], summary.uncorrected_interval, alike)
    )
    null = f"no effect ({measure_name(studies)} = {float(studies.back_transform(0.0)):g})"
    if corrected == plain:
        return f"{'Both intervals are' if plain else 'Neither interval is'} compatible with {null}."
    which = "corrected" if corrected else "uncorrected"
    sentence = f"Only the {which} interval is compatible with {null}."
    if unselected == corrected:
        sentence += (
            " That is not due to selection: the corrected interval also allows for uncertainty in "
            "the heterogeneity, and without selection it reaches the same conclusion."
        )
    return sentence


def _evidence(analysis: Analysis) -> str:
    p, size = analysis.bias_test.p_value, 1 - analysis.summary.level
    # So near the line, another seed could put the p-value on its other side.
    if abs(p - size) < 2 * math.sqrt(p * (1 - p) / analysis.replicates):
        outcome = "is borderline"
    else:
        outcome = "finds evidence of it" if p <= size else "neither shows nor rules it out"
    return f"The test for publication bias {outcome} ({p_value(p)})."


def findings(analysis: Analysis) -> list[str]:
    """What the numbers at the top of the page mean."""
    summary = analysis.summary
    fit, (fewest, most) = summary.fit, summary.intervals["N"]
    missing = (
        f"The best fit puts the number of unpublished studies at {fit.N - fit.n:,.0f}; anything "
        f"from {fewest - fit.n:,.0f} to {most - fit.n:,.0f} is compatible with the data."
    )
    return [_verdict(analysis), _evidence(analysis), missing, analysis.by_region.sentence]


def methods_paragraph(analysis: Analysis) -> str:
    summary = analysis.summary
    fit, region, percent = summary.fit, summary.fit.region, f"{100 * summary.level:g}%"
    studies = fit.studies
    scale = f" on the scale of the {axis_name(studies)}" * bool(
        studies.measure or studies.transform
    )
    corrected = with_interval(analysis, fit.theta, summary.intervals["theta"])
    plain = with_interval(analysis, summary.uncorrected.theta, summary.uncorrected_interval)
    return (
        f"We analysed {fit.n} studies{scale}. To allow for publication bias we fitted the Copas "
        "selection model by the full empirical likelihood of Li, Liu, Li and Qin, using jaxcopas "
        f"{__version__}. In this model a study's chance of publication depends on its standard "
        "error and is correlated with its sampling error. We maximised the likelihood over all "
        "parameters, assuming that the least precise study had a chance of publication of at "
        f"least {100 * region.min_probability:g}%, that the slope of the selection "
        f"curve lay between 0 and {region.max_slope:g} times the median standard error, and that "
        f"the correlation was at most {region.max_rho:g} in size. Intervals are {percent} "
        f"intervals under these assumptions ({interval_name(summary)}). "
        "We tested for publication bias by a "
        f"likelihood-ratio test, calibrated by {analysis.replicates:,} parametric bootstrap "
        f"samples (seed {analysis.seed}) from the random-effects model. The corrected "
        f"{measure_name(studies)} was {corrected}, against {plain} from the random-effects model "
        "fitted by maximum likelihood, with a Wald interval. As sensitivity analyses we varied the "
        "minimum chance of publication, and held the selection curve at a range of values."
    )
