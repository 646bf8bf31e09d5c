"""Results as JSON and as data frames."""

import json
import math
from typing import Any

from jaxcopas import __version__
from jaxcopas.data.errors import Status
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.results.summary import Summary

FORMAT_VERSION = 1
_ORDER = Parameters._fields[::-1]
_FLAGS = ("n", "loglik", "converged", "no_selection", "active_bounds")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(record: dict[str, Any]) -> str:
    """NaN and infinities, which JSON lacks, become null."""
    header = {"format_version": FORMAT_VERSION, "jaxcopas_version": __version__}
    return json.dumps(_strict(header | record), indent=2, allow_nan=False)


def batch_record(fit: Any) -> dict[str, Any]:
    return {
        **{name: getattr(fit, name) for name in ("method", "fixed_curve", "plug_in", "penalised")},
        "calibration": fit.calibration,
        "region": fit.region._asdict(),
        "estimates": {name: getattr(fit, name) for name in _ORDER},
        **{name: getattr(fit, name) for name in (*_FLAGS, "status", "notes")},
    }


def fit_record(summary: Summary) -> dict[str, Any]:
    studies, intervals = summary.fit.studies, summary.intervals
    natural = studies.back_transform
    return batch_record(summary.fit) | {
        "notes": summary.notes,
        "level": summary.level,
        "calibration": intervals["theta"].calibration,
        "intervals": intervals,
        "interval_methods": {name: interval.method for name, interval in intervals.items()},
        "interval_ends_set_by": {
            name: {"lower": interval.lower_set_by, "upper": interval.upper_set_by}
            for name, interval in intervals.items()
        },
        "uncorrected": {**summary.uncorrected._asdict(), "interval": summary.uncorrected_interval},
        "measure": studies.measure,
        "back_transformed": studies.transform
        and {
            "transform": studies.transform,
            "estimate": natural(summary.fit.theta),
            "interval": natural(intervals["theta"]),
            "uncorrected_estimate": natural(summary.uncorrected.theta),
            "uncorrected_interval": natural(summary.uncorrected_interval),
        },
        "reading": [*studies.reading, *studies.warnings],
    }


def fit_frame(summary: Summary) -> Any:
    import pandas as pd

    rows = {}
    for name in _ORDER:
        row = [getattr(summary.fit, name), math.nan, math.nan, "", ""]
        if interval := summary.intervals.get(name):
            row[1:] = *interval, ", ".join(interval.lower_set_by), ", ".join(interval.upper_set_by)
        rows[name] = row
    studies = summary.fit.studies
    if studies.transform:
        values = studies.back_transform(rows["theta"][:3])
        rows[f"{studies.transform}(theta)"] = [*values, *rows["theta"][3:]]
    columns = ["estimate", "lower", "upper", "lower_set_by", "upper_set_by"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def batch_frame(fits: Any) -> Any:
    import pandas as pd

    frame = pd.DataFrame({name: getattr(fits, name) for name in (*_ORDER, *_FLAGS)})
    frame["active_bounds"] = frame["active_bounds"].map(", ".join)
    frame["status"] = pd.Categorical.from_codes(fits.status, [status.name for status in Status])
    return frame
