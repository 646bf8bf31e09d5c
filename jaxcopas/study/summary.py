"""Each measure of performance with its Monte Carlo error, from running sums."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from jaxcopas.study.measures import RATES, Target, answers, counted, is_yes_or_no

COUNTS = ("replicates", "failed", "boundary", "no_selection", "no_estimate", "no_interval")
# Columns that a user's yes-or-no result cannot take for its own. It may take `rejected`.
_TAKEN = (
    "scenario", "estimator", "parameter", "bias", "sd", "rmse", "coverage", "width",
    "interval_score", "rejection", *COUNTS,
)  # fmt: skip


def rate(yes: float, total: float) -> tuple[float, float]:
    """A share, and its Monte Carlo error."""
    share = yes / total
    return share, np.sqrt(share * (1 - share) / total)


class Tally:
    """Sums for one scenario, estimator and parameter, so that memory does not grow."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.counts: Counter[str] = Counter()
        self.answered: Counter[str] = Counter()
        # `powers` sums (estimate − centre)⁰ to ⁴, and `sums` each measure's value⁰ to ². The centre
        # is the first estimate and not the truth, so that a large bias cancels no digits of the
        # variance.
        self.centre, self.powers = np.nan, np.zeros(5)
        self.sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))

    @property
    def replicates(self) -> int:
        return self.counts["replicates"]

    @property
    def estimates(self) -> int:
        """How many replicates gave a finite estimate."""
        return int(self.powers[0])

    def add(self, rows: Mapping[str, np.ndarray]) -> None:
        self.counts["replicates"] += len(rows["status"])
        self.counts["failed"] += int(np.count_nonzero(rows["status"]))
        for flag in ("boundary", "no_selection"):
            self.counts[flag] += int(rows[flag].sum())
        estimates = rows[self.target.name][np.isfinite(rows[self.target.name])]
        if len(estimates) and np.isnan(self.centre):
            self.centre = estimates[0]
        answered = answers(rows, self.target)
        with np.errstate(over="ignore", invalid="ignore"):
            self.powers += np.vander(estimates - self.centre, 5, increasing=True).sum(axis=0)
            for name, values in counted(answered).items():
                self.answered[name] += int(np.count_nonzero(~np.isnan(answered[name])))
                values = values[~np.isnan(values)]
                self.sums[name] += len(values), values.sum(), values @ values

    def _of_the_estimates(self) -> dict[str, tuple[float, float]]:
        # a to d are the first four moments about the centre, and m2 to m4 those about the mean.
        k, (_, a, b, c, d) = self.powers[0], self.powers / self.powers[0]
        m2, m3 = max(b - a * a, 0 * a), c - 3 * a * b + 2 * a**3
        m4 = d - 4 * a * c + 6 * a * a * b - 3 * a**4
        bias, sd = self.centre + a - self.target.truth, np.sqrt(m2 * k / (k - 1))
        rmse = np.sqrt(m2 + bias**2)
        spread_of_squares = m4 + 4 * bias * m3 + 4 * bias**2 * m2 - m2**2
        return {
            "bias": (bias, sd / np.sqrt(k)),
            "sd": (sd, np.sqrt(np.abs(m4 - m2**2) / (k - 1)) / (2 * sd)),
            "rmse": (rmse, np.sqrt(np.abs(spread_of_squares) / (k - 1)) / (2 * rmse)),
        }

    def _mean(self, name: str) -> tuple[float, float]:
        count, total, squares = self.sums[name]
        if not self.answered[name]:
            return np.nan, np.nan
        if name in RATES:
            return rate(total, count)
        return total / count, np.sqrt(abs(squares / count - (total / count) ** 2) / (count - 1))

    def measures(self) -> dict[str, tuple[float, float]]:
        """Each with its Monte Carlo error. Few estimators test for bias, so the rest lack that."""
        means = [name for name in self.sums if name != "rejection" or self.answered[name]]
        with np.errstate(all="ignore"):
            return self._of_the_estimates() | {name: self._mean(name) for name in means}

    def result(self, others: Mapping[str, tuple[float, float]] | None = None) -> dict[str, float]:
        """A row of the summary, with any `others` among its measures."""
        row = in_columns({**self.measures(), **(others or {})})
        row |= {name: self.counts[name] for name in COUNTS}
        row["no_estimate"] = self.replicates - self.estimates
        return row | {"no_interval": self.replicates - self.answered["coverage"]}


def in_columns(measures: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Each value under its measure's name, followed by its error under NAME_mcse."""
    return {
        name + suffix: number
        for name, pair in measures.items()
        for suffix, number in zip(("", "_mcse"), pair, strict=True)
    }


class YesOrNo:
    """How often a user's estimator said yes, for each result of its that is only ever 0 or 1."""

    def __init__(self) -> None:
        self._yes: Counter[tuple[int, str]] = Counter()
        self._binary: dict[str, bool] = {}

    def add(self, scenario: int, name: str, values: np.ndarray) -> None:
        if len(given := values[~np.isnan(values)]):
            self._binary[name] = self._binary.get(name, True) and is_yes_or_no(given)
            self._yes[scenario, name] += int(np.count_nonzero(given))

    def rates(self, scenario: int, total: int, parameter: str) -> dict[str, tuple[float, float]]:
        """For the row of θ, and out of all the replicates: no answer counts as no."""
        return {
            f"result_{name}" if name in _TAKEN else name: rate(self._yes[scenario, name], total)
            for name, binary in self._binary.items()
            if binary and parameter == "theta"
        }
