"""All the searches and other methods that a summary needs."""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import InputError, Status
from jaxcopas.inference.answers import Effect, Interval, LikelihoodRatio
from jaxcopas.inference.calibration import calibration_of, can_test_bias, method_for
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.pooling import Coefficient, uncorrected
from jaxcopas.inference.profiles import rival_thetas
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.methods.average.priors import DRAWS
from jaxcopas.methods.average.text import most_are_missing
from jaxcopas.methods.size_asymmetry import suited_asymmetry_test
from jaxcopas.results import comparison
from jaxcopas.results.notes import doubts
from jaxcopas.results.summary.leeway import leeway
from jaxcopas.results.summary.result import Summary
from jaxcopas.results.summary.subgroups import subgroups
from jaxcopas.results.summary.tipping import plateau, tipping

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit

# Leaving out each of n studies costs n², and past this no one study matters.
MOST_REFITS = 1000
# A summary gives no intervals for more parameters than this, such as the weights of many steps.
_MOST_WITH_INTERVALS = 5


def all_intervals(
    fit: "Fit",
    level: float,
    wald: bool = False,
    calibration: str | None = None,
    skip: Collection[str] = (),
) -> tuple[dict[str, Interval], list[str]]:
    """Each interval that the method has, and why any of them is missing."""
    if fit.status > Status.NOT_CONVERGED:
        raise InputError(f"there is no estimate to summarise: {fit.status.message}")
    calibration = calibration_of(fit._fitted.options, calibration)
    counted_by = method_for(fit._fitted.options, COUNTS, calibration)
    profiled = counted_by == "full" or calibration == "adjusted"
    wanted = [name for name in fit._interval_names if name not in skip]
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


def _selection_test(fit: "Fit", calibration: str) -> LikelihoodRatio | None:
    """Where it needs no bootstrap. None allows for clusters."""
    values = fit.model.without_bias()
    if fit.model.unidentifying() or fit.clustered or values.keys() & fit.hold.keys():
        return None
    return fit.lr_test(values, calibration=calibration) if can_test_bias(fit._fitted) else None


def summarise(
    fit: "Fit",
    level: float = 0.95,
    wald: bool = False,
    calibration: str | None = None,
    average: bool = False,
    draws: int = DRAWS,
) -> Summary:
    own = fit.model.names if len(fit.model.names) > _MOST_WITH_INTERVALS else ()
    intervals, missing = all_intervals(fit, level, wald, calibration, skip=("alpha", *own))
    calibration, studies = calibration_of(fit._fitted.options, calibration), fit.studies
    effect = _effect(fit, intervals["theta"], level, calibration)
    tests = {
        name: fit.lr_test({name: 0}, calibration=calibration).p_value
        for name in fit.slopes
        if name not in fit.hold
    }
    averaged = comparison.averaged(fit, draws) if average else None
    if averaged and averaged.doubtful:
        missing.append(
            "The average over mechanisms could not be computed to its usual accuracy; raise draws, "
            "or if tau dwarfs the standard errors, use jaxcopas average with wider scales."
        )
    missing += most_are_missing(averaged) if averaged else []
    judged = intervals | {"theta": effect.interval}
    plain, exact = uncorrected(studies), comparison.exact_estimate(studies, level)
    side = (exact or comparison.uncorrected_estimate(plain, studies, level)).side
    estimated = fit.converged and fit.model.selects and "theta" not in fit.hold
    flat = plateau(fit, comparison.central_effect(plain, studies).se) if estimated else None
    is_clear = bool(comparison.fit_estimate(fit, effect).side)
    tips = None
    if estimated and side:
        tips = tipping(fit, side, is_clear, effect.interval.calibration, level)
    return Summary(
        fit=fit,
        level=level,
        shown_intervals=intervals,
        _all_intervals=partial(all_intervals, fit, level, wald, calibration),
        uncorrected=plain,
        effect=effect,
        slope_p_values=tests,
        leeway=leeway(fit, effect.theta, judged, normal_quantile(level)),
        # A plateau says all that a rival peak would.
        doubts=doubts(fit, np.empty(0) if flat else rival_thetas(fit._fitted)) + missing,
        others=comparison.funnel_corrections(studies, level),
        asymmetry=suited_asymmetry_test(studies),
        exact=exact,
        average=averaged,
        selection_test=_selection_test(fit, calibration) if estimated else None,
        tipping=tips,
        plateau=flat,
        subgroups=list(subgroups(fit, plain, averaged, level, calibration)),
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
