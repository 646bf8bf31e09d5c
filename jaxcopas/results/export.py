"""Results as JSON and as data frames."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.errors import Status
from jaxcopas.data.types import Record
from jaxcopas.inference.answers import Interval
from jaxcopas.results.comparison import MethodEffect
from jaxcopas.results.summary.evidence import strength
from jaxcopas.results.summary.result import Summary

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxcopas.results.fit import BatchFit, Fit, Result

_FLAGS = ("n", "loglik", "converged", "no_selection", "active_bounds")


def estimates(fit: "Result") -> dict[str, float | np.ndarray]:
    """In the order that they are shown: θ and the slopes, τ, the model's own, α and N."""
    curve = fit.model.curve
    own = *(name for name in fit.model.names if name not in curve), *reversed(curve)
    parameters = fit.parameters
    return {name: parameters[name] for name in ("theta", *fit.slopes, "tau", *own, "alpha", "N")}


def batch_record(fit: "Result") -> Record:
    return {
        **{name: getattr(fit, name) for name in ("method", "fixed_curve", "plug_in", "penalised")},
        "calibration": fit.calibration,
        "model": fit.model.record(),
        "sampling": fit.sampling,
        "hold": fit.hold,
        "slopes": list(fit.slopes),
        "clustered": fit.clustered,
        "region": {name: getattr(fit.region, name) for name in fit.model.region},
        "estimates": estimates(fit),
        **{name: getattr(fit, name) for name in (*_FLAGS, "status", "notes")},
    }


def _method_record(effect: MethodEffect) -> Record:
    return {name: value for name, value in effect._asdict().items() if name != "phrase"}


def fit_record(summary: Summary) -> Record:
    studies, intervals = summary.fit.studies, summary.intervals
    natural = studies.back_transform
    return batch_record(summary.fit) | {
        "answer": summary.answer,
        "notes": summary.notes,
        "evidence_of_selection": strength(summary).name.lower(),
        "tipping": summary.tipping
        and {
            "significance_ratio": summary.tipping.preference.ratio,
            "stays_clear": summary.tipping.preference.ratio == math.inf,
            "missing": summary.tipping.preference.missing,
            "min_probability": summary.tipping.chance,
        },
        "plateau": summary.plateau,
        "known": summary.known and summary.known._asdict(),
        "subgroups": [
            {"moderator": group.moderator, "level": group.level, "n": int(group.members.sum())}
            | {"methods": [_method_record(each) for each in group.effects]}
            for group in summary.subgroups
        ],
        "level": summary.level,
        "calibration": intervals["theta"].calibration,
        "intervals": intervals,
        "interval_methods": {name: interval.method for name, interval in intervals.items()},
        "interval_ends_set_by": {
            name: {"lower": interval.lower_set_by, "upper": interval.upper_set_by}
            for name, interval in intervals.items()
        },
        "moved_by": {
            name: {"estimate": summary.leeway.estimates[name], "lower": lower, "upper": upper}
            for name, (lower, upper) in summary.leeway.ends.items()
        },
        "p_value": summary.effect.p_value,
        "uncorrected": {
            **summary.uncorrected._asdict(),
            "interval": summary.uncorrected_interval,
            "tau2": summary.uncorrected.tau2,
            "p_value": summary.uncorrected.p_value,
        },
        "methods": [
            _method_record(estimate)
            for estimate in (*summary.estimates, *filter(None, [summary.exact]))
        ],
        "at_other_min_probability": [
            variant._asdict()
            for variant in (summary.leeway.stricter, summary.leeway.looser)
            if variant
        ],
        "asymmetry_test": summary.asymmetry.name,
        "asymmetry_p_value": summary.asymmetry_p_value,
        "average": summary.average and json.loads(summary.average.to_json(summary.level)),
        "at_average_moderators": summary.at_average and summary.at_average._asdict(),
        "slope_p_values": summary.slope_p_values,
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


def fit_frame(fit: "Fit", intervals: Mapping[str, Interval]) -> "DataFrame":
    import pandas as pd

    rows: dict[str, tuple[float | np.ndarray | str, ...]] = {}
    for name, value in estimates(fit).items():
        found = intervals.get(name, Interval(math.nan, math.nan, math.nan))
        rows[name] = value, *found, ", ".join(found.lower_set_by), ", ".join(found.upper_set_by)
    if transform := fit.studies.transform:
        natural = fit.studies.back_transform([fit.theta, *intervals["theta"]])
        rows[f"{transform}(theta)"] = *natural, *rows["theta"][3:]
    columns = ["estimate", "lower", "upper", "lower_set_by", "upper_set_by"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def batch_frame(fits: "BatchFit") -> "DataFrame":
    import pandas as pd

    frame = pd.DataFrame(estimates(fits) | {name: getattr(fits, name) for name in _FLAGS})
    frame["active_bounds"] = frame["active_bounds"].map(", ".join)
    frame["status"] = pd.Categorical.from_codes(fits.status, [status.name for status in Status])
    return frame
