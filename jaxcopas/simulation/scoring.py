"""What a design tells and asks its estimators, and the columns in which they answer."""

from typing import NamedTuple

import numpy as np

from jaxcopas.likelihood.parameters import Parameters

Columns = dict[str, np.ndarray]

TARGETS = ("theta", "tau", "rho", "N")
STATISTICS = ("covered", "lower", "upper", "root", "wald")
# What an estimator may be told of the unpublished studies.
FACTS = ("N", "unpublished_se", "exempt")
# Every chunk has these columns. Any other is a parameter of some estimator, or a statistic of one.
BOOKKEEPING = (
    "scenario", "replicate", "estimator", "n", "data_checksum", "status", "error", "boundary",
    "no_selection",
)  # fmt: skip
NUMBERS = (*Parameters._fields, "loglik", "bias_p_value")


class Scoring(NamedTuple):
    """What a design asks of every estimator. The fields are keys of the design, and are stored.

    Attributes
    ----------
    intervals
        The parameters whose coverage is measured.
    level
        The confidence level of those intervals.
    widths
        Whether to find the ends of profile intervals, or only to test the true value.
    wald
        Whether to store Wald statistics beside the likelihood-ratio ones.
    calibration
        "adjusted" or "chi2": the distribution by which a likelihood ratio is judged.
    sampling
        "own" or "normal": the likelihood of counts and means, unless an estimator names its own.
    """

    intervals: tuple[str, ...]
    level: float
    widths: bool
    wald: bool
    calibration: str
    sampling: str


def rows_where(columns: Columns, which: np.ndarray) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def excludes_zero(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """1 or 0 for each interval, or NaN if it lacks an end."""
    return np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower > 0) | (upper < 0))
