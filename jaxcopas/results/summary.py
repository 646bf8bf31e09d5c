"""One fit with everything that a reader needs beside it."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import InputError, Status
from jaxcopas.inference.answers import Effect, Interval
from jaxcopas.inference.calibration import calibration_of, method_for
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.pooling import Coefficient, uncorrected
from jaxcopas.inference.profiles import rival_thetas
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.methods.size_asymmetry import suited_asymmetry_test
from jaxcopas.results import comparison
from jaxcopas.results.leeway import leeway
from jaxcopas.results.notes import doubts
from jaxcopas.results.text import Summary

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit

# Leaving out each of n studies costs n², and past this no one study matters.
MOST_REFITS = 1000


def all_intervals(
    fit: "Fit", level: float, wald: bool = False, calibration: str | None = None, skip: str = ""
) -> tuple[dict[str, Interval], list[str]]:
    """Each interval that the method has, and why any of them is missing."""
    if fit.status > Status.NOT_CONVERGED:
        raise InputError(f"there is no estimate to summarise: {fit.status.message}")
    calibration = calibration_of(fit._fitted.options, calibration)
    counted_by = method_for(fit._fitted.options, COUNTS, calibration)
    profiled = counted_by == "full" or calibration == "adjusted"
    wanted = [name for name in fit._interval_names if name != skip]
    if fit.clustered and not (profiled or wald):
        names = [name for name in wanted if name not in COUNTS]
        return {name: fit.confint(name, level, calibration=calibration) for name in names}, []
    found = None if profiled and not wald else fit.information()
    counts = ["N"] if fit._fitted.options.has_papers_information else []
    names = [n for n in wanted if found is None or n in (*counts, *found.names, *fit.hold)]
    # The notes say why an interval is missing, so there is no warning as well.
    method = "wald" if wald else None
    intervals = {
        name: fit._interval(name, level, method, "observed", calibration) for name in names
    }
    if found is None:
        return intervals, []
    which = [name for name, interval in intervals.items() if interval.method == "wald"]
    if missing := [name for name in which if np.isnan(intervals[name].lower)]:
        return intervals, [f"There is no Wald interval for {', '.join(missing)}: {found.problem}."]
    return intervals, [f"Wald intervals ({', '.join(which)}) can reach impossible values."]


def _effect(fit: "Fit", interval: Interval, level: float, calibration: str) -> Effect:
    """At the average of any moderators, tested in the way that its interval was made."""
    if interval.method == "held":
        theta = fit.theta + float(fit.beta @ comparison.centre(fit.studies))
        return Effect(theta, Interval(np.nan, np.nan, level, method="held"), np.nan)
    if fit.slopes:
        fit = type(fit)(measured_from(fit._fitted, comparison.centre(fit.studies)))
        interval = fit._interval("theta", level, interval.method, "observed", calibration)
    if interval.method == "profile":
        return Effect(fit.theta, interval, fit.lr_test(theta=0, calibration=calibration).p_value)
    se = (interval.upper - interval.lower) / (2 * normal_quantile(level))
    return Effect(fit.theta, interval, Coefficient(fit.theta, se, np.inf).p_value)


def summarise(
    fit: "Fit",
    level: float = 0.95,
    wald: bool = False,
    calibration: str | None = None,
    average: bool = False,
) -> Summary:
    intervals, missing = all_intervals(fit, level, wald, calibration, skip="alpha")
    calibration, studies = calibration_of(fit._fitted.options, calibration), fit.studies
    effect = _effect(fit, intervals["theta"], level, calibration)
    tests = {
        name: fit.lr_test({name: 0}, calibration=calibration).p_value
        for name in fit.slopes
        if name not in fit.hold
    }
    averaged = comparison.averaged(fit) if average else None
    if averaged and averaged.doubtful:
        missing.append("The average over mechanisms could not be computed to its usual accuracy.")
    judged = intervals | {"theta": effect.interval}
    return Summary(
        fit=fit,
        level=level,
        shown_intervals=intervals,
        _all_intervals=partial(all_intervals, fit, level, wald, calibration),
        uncorrected=uncorrected(studies),
        effect=effect,
        slope_p_values=tests,
        leeway=leeway(fit, effect.theta, judged, normal_quantile(level)),
        doubts=doubts(fit, rival_thetas(fit._fitted)) + missing,
        others=comparison.funnel_corrections(studies, level),
        asymmetry=suited_asymmetry_test(studies),
        exact=comparison.exact_estimate(studies, level),
        average=averaged,
    )


def effects_without(fit: "Fit") -> np.ndarray:
    """The corrected effect, at the average of any moderators, with each study left out."""
    without = fit.leave_one_out()
    effects = without.theta + without.beta @ comparison.centre(fit.studies)
    return np.where(without.converged, effects, np.nan)


def study_columns(fit: "Fit") -> dict[str, np.ndarray]:
    """For each study: its data, its weight p_i, ∂θ/∂y where that exists, and θ without it."""
    columns = {"effect": fit.studies.y, "se": fit.studies.se, "weight": fit.weights()}
    if fit.method != "em" and not fit.plug_in:
        columns["influence"] = fit.influence().y
    return columns if fit.n > MOST_REFITS else columns | {"theta_without": effects_without(fit)}
