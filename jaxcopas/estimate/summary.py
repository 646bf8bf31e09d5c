"""One fit with everything that a reader needs beside it."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcopas import __version__
from jaxcopas.estimate.answers import Interval
from jaxcopas.estimate.intervals import NAMES
from jaxcopas.estimate.notes import fit_notes, interval_notes
from jaxcopas.estimate.random_effects import RandomEffects, random_effects
from jaxcopas.model.parameters import Parameters

FORMAT_VERSION = 1


def strict(value: Any) -> Any:
    """Plain data that JSON can hold: NaN and infinities become None."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False)
class Summary:
    fit: Any
    level: float
    intervals: dict[str, Interval]
    uncorrected: RandomEffects
    uncorrected_interval: tuple[float, float]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        fit = self.fit
        record = {
            "format_version": FORMAT_VERSION,
            "jaxcopas_version": __version__,
            "method": fit.method,
            "fixed_curve": fit.fixed_curve,
            "plug_in": fit.plug_in,
            "region": fit.region._asdict(),
            "n": fit.n,
            "estimates": {name: getattr(fit, name) for name in Parameters._fields[::-1]},
            "level": self.level,
            "intervals": self.intervals,
            "interval_methods": {name: item.method for name, item in self.intervals.items()},
            "interval_ends_set_by": {
                name: {"lower": interval.lower_set_by, "upper": interval.upper_set_by}
                for name, interval in self.intervals.items()
            },
            "loglik": fit.loglik,
            "converged": fit.converged,
            "no_selection": fit.no_selection,
            "active_bounds": fit.active_bounds,
            "uncorrected": {**self.uncorrected._asdict(), "interval": self.uncorrected_interval},
            "notes": self.notes,
        }
        return strict(record)


def _intervals(fit: Any, level: float, wald: bool) -> tuple[dict[str, Interval], list[str]]:
    """Each interval that the method has, and why any of them is missing."""
    if fit.method == "full" and not wald:
        return {name: fit.confint(name, level) for name in NAMES}, []
    found = fit.information()
    names = [name for name in NAMES if name in ("N", *found.names)]
    with warnings.catch_warnings():
        # The note below says it once.
        warnings.filterwarnings("ignore", "there are no standard errors")
        intervals = {name: fit.confint(name, level, "wald" if wald else None) for name in names}
    which = [name for name, interval in intervals.items() if interval.method == "wald"]
    if found.problem:
        return intervals, [f"There is no Wald interval for {', '.join(which)}: {found.problem}."]
    return intervals, [f"Wald intervals ({', '.join(which)}) can reach impossible values."]


def summarise(fit: Any, level: float = 0.95, wald: bool = False) -> Summary:
    intervals, missing = _intervals(fit, level, wald)
    uncorrected = random_effects(fit.studies)
    notes = fit_notes(fit) + interval_notes(fit, intervals) + missing
    return Summary(fit, level, intervals, uncorrected, uncorrected.confint(level=level), notes)


def study_columns(fit: Any) -> dict[str, Any]:
    """For each study: its data, its weight p_i, ∂θ/∂y where that exists, and θ without it."""
    columns = {"effect": fit.studies.y, "se": fit.studies.se, "weight": fit.weights()}
    if fit.method != "em" and not fit.plug_in:
        columns["influence"] = fit.influence().y
    without = fit.leave_one_out()
    return columns | {"theta_without": np.where(without.converged, without.theta, np.nan)}
