"""The sentences of a report."""

import math
from typing import Any

from jaxcopas import __version__
from jaxcopas.estimate.analysis import Analysis
from jaxcopas.estimate.notes import understates_n
from jaxcopas.report.numbers import axis_name, measure_name, p_value, shown, significant


def with_interval(analysis: Analysis, theta: float, ends: Any, natural: bool = True) -> str:
    """An effect and its interval, transformed back unless `natural` is false."""
    studies = analysis.summary.fit.studies
    if natural and studies.transform:
        values = [significant(value) for value in studies.back_transform([theta, *ends])]
    else:
        values = [shown(value, 4 * analysis.summary.uncorrected.se) for value in (theta, *ends)]
    return "-" if math.isnan(theta) else "{} ({} to {})".format(*values)


def findings(analysis: Analysis) -> list[str]:
    """What the numbers at the top of the page mean."""
    summary, test = analysis.summary, analysis.bias_test
    fit, (fewest, most) = summary.fit, summary.intervals["N"]
    corrected, plain = (
        ends[0] <= 0 <= ends[1]
        for ends in (summary.intervals["theta"], summary.uncorrected_interval)
    )
    null = f"no effect ({measure_name(fit.studies)} = {float(fit.studies.back_transform(0.0)):g})"
    verdict = {
        (True, True): f"Both intervals are compatible with {null}.",
        (False, False): f"Neither interval is compatible with {null}.",
        (
            True,
            False,
        ): f"Once corrected, the interval is compatible with {null}; before, it is not.",
        (
            False,
            True,
        ): f"Uncorrected, the interval is compatible with {null}; corrected, it is not.",
    }[corrected, plain]
    size = 1 - summary.level
    # So near the line, another seed could put the p-value on its other side.
    if abs(test.p_value - size) < 2 * math.sqrt(size * summary.level / analysis.replicates):
        outcome = "is borderline"
    else:
        outcome = (
            "finds evidence of it" if test.p_value <= size else "neither shows nor rules it out"
        )
    evidence = f"The test for publication bias {outcome} ({p_value(test.p_value)})."
    missing = (
        f"The best fit puts the number of unpublished studies at {fit.N - fit.n:,.0f}; anything "
        f"from {fewest - fit.n:,.0f} to {most - fit.n:,.0f} is compatible with the data."
    )
    if understates_n(fit, summary.intervals["N"]):
        missing = "The data say little about how many studies went unpublished."
    return [verdict, evidence, missing, analysis.by_region.sentence]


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
        "parameters, assuming that the least precise study had at least a "
        f"{100 * region.min_probability:g}% chance of publication, that the slope of the selection "
        f"curve lay between 0 and {region.max_slope:g} times the median standard error, and that "
        f"the correlation was at most {region.max_rho:g} in size. Intervals are {percent} "
        "profile-likelihood intervals under these assumptions. We tested for publication bias by a "
        f"likelihood-ratio test, calibrated by {analysis.replicates:,} parametric bootstrap "
        f"samples (seed {analysis.seed}) from the random-effects model. The corrected "
        f"{measure_name(studies)} was {corrected}, against {plain} from the random-effects model "
        "fitted by maximum likelihood, with a Wald interval. As sensitivity analyses we varied the "
        "minimum chance of publication, and held the selection curve at a range of values."
    )
