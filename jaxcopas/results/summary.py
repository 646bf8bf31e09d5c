"""One fit with everything that a reader needs beside it."""

from typing import Any

import numpy as np

from jaxcopas.data.errors import InputError, Status
from jaxcopas.inference.answers import Interval
from jaxcopas.inference.calibration import COUNTS, calibration_of
from jaxcopas.inference.pooling import uncorrected
from jaxcopas.results.notes import interval_notes
from jaxcopas.results.text import Summary

# Leaving out each of n studies costs n², and past this no one study matters.
MOST_REFITS = 1000


def _intervals(
    fit: Any, level: float, wald: bool, calibration: str | None
) -> tuple[dict[str, Interval], list[str]]:
    """Each interval that the method has, and why any of them is missing."""
    profiled = fit.method == "full" or calibration == "adjusted"
    if fit.clustered and not (profiled or wald):
        names = [name for name in fit._interval_names if name not in COUNTS]
        return {name: fit.confint(name, level, calibration=calibration) for name in names}, []
    found = None if profiled and not wald else fit.information()
    counts = ("N",) * fit._fitted.engine.options.is_the_papers
    names = [n for n in fit._interval_names if found is None or n in (*counts, *found.names)]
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


def summarise(
    fit: Any, level: float = 0.95, wald: bool = False, calibration: str | None = None
) -> Summary:
    if fit.status > Status.NOT_CONVERGED:
        raise InputError(f"there is no estimate to summarise: {fit.status.message}")
    calibration = calibration_of(fit._fitted.engine.options, calibration)
    intervals, missing = _intervals(fit, level, wald, calibration)
    plain = uncorrected(fit.studies)
    notes = fit.notes + interval_notes(fit, intervals) + missing
    tests = {name: fit.lr_test(calibration=calibration, **{name: 0}).p_value for name in fit.slopes}
    average = None
    if fit.slopes:
        average = fit._effect_at(fit.studies.moderators.matrix.mean(axis=0), level, calibration)
    return Summary(fit, level, intervals, plain, plain.confint(level=level), notes, average, tests)


def study_columns(fit: Any) -> dict[str, Any]:
    """For each study: its data, its weight p_i, ∂θ/∂y where that exists, and θ without it."""
    columns = {"effect": fit.studies.y, "se": fit.studies.se, "weight": fit.weights()}
    if fit.method != "em" and not fit.plug_in:
        columns["influence"] = fit.influence().y
    if fit.n > MOST_REFITS:
        return columns
    without = fit.leave_one_out()
    return columns | {"theta_without": np.where(without.converged, without.theta, np.nan)}
