"""What a design asks of its estimators, and the columns in which they answer."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.likelihood.parameters import Parameters

Columns = dict[str, Any]

TARGETS = ("theta", "tau", "rho", "N")
STATISTICS = ("covered", "lower", "upper", "root", "wald")
# Every chunk has these columns. Any other is a parameter of some estimator, or a statistic of one.
BOOKKEEPING = (
    "scenario", "replicate", "estimator", "n", "data_checksum", "status", "error", "boundary",
    "no_selection",
)  # fmt: skip
NUMBERS = (*Parameters._fields, "loglik", "bias_p_value")


class Questions(NamedTuple):
    """What a design asks of every estimator."""

    intervals: tuple[str, ...]
    level: float
    widths: bool
    wald: bool
    calibration: str


def from_ends(name: str, lower: Any, upper: Any, truth: float) -> Columns:
    covered = np.where(
        np.isnan(lower) | np.isnan(upper) | np.isnan(truth),
        np.nan,
        (lower <= truth) & (truth <= upper),
    )
    return {f"{name}_lower": lower, f"{name}_upper": upper, f"{name}_covered": covered}


def from_wald(name: str, estimate: Any, error: Any, truth: float, cut: Any) -> Columns:
    ends = from_ends(name, estimate - cut * error, estimate + cut * error, truth)
    return ends | {f"{name}_wald": (estimate - truth) / error}
