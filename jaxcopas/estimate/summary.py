"""One fit with everything that a reader needs beside it."""

import math
from dataclasses import dataclass
from typing import Any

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
            "region": fit.region._asdict(),
            "n": fit.n,
            "estimates": {name: getattr(fit, name) for name in Parameters._fields[::-1]},
            "level": self.level,
            "intervals": self.intervals,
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


def summarise(fit: Any, level: float = 0.95) -> Summary:
    intervals = {name: fit.confint(name, level) for name in NAMES}
    uncorrected = random_effects(fit.studies)
    notes = fit_notes(fit) + interval_notes(fit, intervals)
    return Summary(fit, level, intervals, uncorrected, uncorrected.confint(level=level), notes)
