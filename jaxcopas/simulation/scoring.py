"""What a design tells and asks its estimators, and the columns in which they answer."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxcopas.data.batch import Batch
from jaxcopas.data.errors import InputError
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.simulation.settings import choice, listed

Columns = dict[str, np.ndarray]

TARGETS = ("theta", "tau", "rho", "N")
STATISTICS = ("covered", "lower", "upper", "root", "wald")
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


class Estimated(Protocol):
    """The least that a method's result must have to be scored."""

    @property
    def theta(self) -> float | np.ndarray: ...

    def confint(self, name: str, level: float, /) -> tuple[np.ndarray, np.ndarray]: ...


def rows_where(columns: Columns, which: np.ndarray) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def excludes_zero(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """1 or 0 for each interval, or NaN if it lacks an end."""
    return np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower > 0) | (upper < 0))


def from_ends(name: str, lower: np.ndarray, upper: np.ndarray, truth: float) -> Columns:
    """An interval's ends, and whether it covers the truth: NaN if any of the three is missing."""
    covered = np.where(
        np.isnan(lower) | np.isnan(upper) | np.isnan(truth),
        np.nan,
        (lower <= truth) & (truth <= upper),
    )
    return {f"{name}_lower": lower, f"{name}_upper": upper, f"{name}_covered": covered}


def from_wald(
    name: str, estimate: np.ndarray, error: np.ndarray, truth: float, cut: float
) -> Columns:
    """The columns of the interval estimate ± cut × error, and the Wald statistic at the truth."""
    ends = from_ends(name, estimate - cut * error, estimate + cut * error, truth)
    return ends | {f"{name}_wald": (estimate - truth) / error}


FACTS = ("N", "unpublished_se", "exempt")


def parse_knows(entry: object) -> tuple[str, ...] | None:
    if entry is None:
        return None
    return tuple(sorted({choice(fact, "each of knows", FACTS) for fact in listed(entry, "knows")}))


def told(data: Batch, knows: tuple[str, ...] | None) -> Batch:
    """The data sets with only those facts that the estimator `knows`."""
    knows = knows or ()
    about_total = [fact for fact in ("N", "unpublished_se") if fact in knows]
    if about_total and not data.is_informed.any():
        raise InputError(
            f"an estimator knows {about_total[0]}, so the generator's result must have it"
        )
    known = data.forgetting("N", *(fact for fact in FACTS if fact not in knows))
    if not about_total:
        return known
    # An empty list would say nothing, so where no study is missing, N says that.
    is_stated = "N" in knows or data.totals[:, 1:] == data.sizes[:, None]
    return known.knowing(total=np.where(is_stated, data.totals, np.nan))


def of_unpublished(data: Batch, se: np.ndarray) -> Batch:
    """With all that is true of the unpublished studies, whose `se` is NaN in every other slot."""
    count = np.isfinite(se).sum(axis=1)
    total = np.column_stack([data.sizes + count] * 2).astype(float)
    return data.knowing(total, np.sort(se, axis=1)[:, : count.max()])
