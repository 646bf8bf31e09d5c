"""What one replicate adds to each measure that is a plain mean."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcopas.study.scoring import Columns, excludes_zero

# These are shares of all the replicates, and tables give them in percent.
RATES = ("coverage", "rejected", "rejection")


class Target(NamedTuple):
    """A parameter to score. Zero means no effect, and can be `rejected`, only if it `is_effect`."""

    name: str
    truth: float
    level: float
    is_effect: bool = True


def interval_score(lower: np.ndarray, upper: np.ndarray, truth: float, level: float) -> np.ndarray:
    """Gneiting and Raftery's: the width, plus 2/α times the distance by which it misses."""
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + 2 / (1 - level) * miss


def is_yes_or_no(given: np.ndarray) -> bool:
    """Whether there are values, and each is 0 or 1."""
    return len(given) > 0 and bool(((given == 0) | (given == 1)).all())


def answers(rows: Mapping[str, np.ndarray], target: Target) -> Columns:
    """Each replicate's answer for each measure, or NaN where it gave none."""
    nothing, p_values = np.full(len(rows["status"]), np.nan), rows["bias_p_value"]
    covered, lower, upper, rejected = (
        rows.get(f"{target.name}_{statistic}", nothing)
        for statistic in ("covered", "lower", "upper", "rejected")
    )
    if target.is_effect:
        rejected = np.where(np.isnan(rejected), excludes_zero(lower, upper), rejected)
    with np.errstate(invalid="ignore"):
        return {
            "coverage": covered,
            "width": upper - lower,
            "interval_score": interval_score(lower, upper, target.truth, target.level),
            "rejected": rejected,
            "rejection": np.where(p_values >= 0, p_values <= 1 - target.level, np.nan),
        }


def counted(answered: Columns) -> Columns:
    """One chunk's values to average, with NaN for a replicate that is left out.

    In a rate, no answer counts as no.
    """
    values = answered | {name: 1.0 * (answered[name] == 1) for name in RATES}
    # Earlier releases tested a likelihood fit only at the truth, so its power there is unknown.
    if np.isnan(answered["rejected"]).all() and not np.isnan(answered["coverage"]).all():
        values["rejected"] = answered["rejected"]
    return values
