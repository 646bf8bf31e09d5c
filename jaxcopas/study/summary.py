"""Bias, spread and coverage with their Monte Carlo errors, from running sums."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

_COUNTS = ("replicates", "failed", "boundary", "no_selection")


class Tally:
    """Sums for one scenario, estimator and parameter, so that memory does not grow."""

    def __init__(self, name: str, truth: float, level: float) -> None:
        self.name, self.truth, self.level = name, truth, level
        self.counts: Counter[str] = Counter()
        # `powers` sums (estimate − centre)⁰ to ⁴, and `widths` sums width⁰ to ². The centre is the
        # first estimate and not the truth, so that a large bias cancels no digits of the variance.
        self.centre, self.powers, self.widths = np.nan, np.zeros(5), np.zeros(3)

    @property
    def estimates(self) -> int:
        """How many replicates gave a finite estimate."""
        return int(self.powers[0])

    def add(self, rows: Mapping[str, np.ndarray]) -> None:
        self.counts["replicates"] += len(rows["status"])
        self.counts["failed"] += int(np.count_nonzero(rows["status"]))
        for flag in ("boundary", "no_selection"):
            self.counts[flag] += int(rows[flag].sum())
        p_values = rows["bias_p_value"]
        self.counts.update(tests=(p_values >= 0).sum(), rejected=(p_values <= 1 - self.level).sum())
        estimates = rows[self.name][np.isfinite(rows[self.name])]
        if len(estimates) and np.isnan(self.centre):
            self.centre = estimates[0]
        self.powers += np.vander(estimates - self.centre, 5, increasing=True).sum(axis=0)
        if (covered := rows.get(f"{self.name}_covered")) is not None:
            self.counts.update(intervals=(~np.isnan(covered)).sum(), covered=(covered == 1).sum())
            width = rows[f"{self.name}_upper"] - rows[f"{self.name}_lower"]
            self.widths += np.vander(width[~np.isnan(width)], 3, increasing=True).sum(axis=0)

    def result(self, widths: bool) -> dict[str, float]:
        with np.errstate(invalid="ignore", divide="ignore"):
            # a to d are the first four moments about the centre, and m2 to m4 those about the mean.
            k, (_, a, b, c, d) = self.powers[0], self.powers / self.powers[0]
            m2, m3 = max(b - a * a, 0 * a), c - 3 * a * b + 2 * a**3
            m4 = d - 4 * a * c + 6 * a * a * b - 3 * a**4
            bias, sd = self.centre + a - self.truth, np.sqrt(m2 * k / (k - 1))
            rmse = np.sqrt(m2 + bias**2)
            spread_of_squares = m4 + 4 * bias * m3 + 4 * bias**2 * m2 - m2**2
            total, intervals = self.counts["replicates"], self.counts["intervals"]
            coverage = self.counts["covered"] / total if intervals else np.nan
            count, (_, mean, square) = self.widths[0], self.widths / self.widths[0]
            row = {
                "bias": bias,
                "bias_mcse": sd / np.sqrt(k),
                "sd": sd,
                "sd_mcse": np.sqrt(np.abs(m4 - m2**2) / (k - 1)) / (2 * sd),
                "rmse": rmse,
                "rmse_mcse": np.sqrt(np.abs(spread_of_squares) / (k - 1)) / (2 * rmse),
                "coverage": coverage,
                "coverage_mcse": np.sqrt(coverage * (1 - coverage) / total),
            }
            if widths:
                row |= {"width": mean, "width_mcse": np.sqrt(abs(square - mean**2) / (count - 1))}
            if self.counts["tests"]:
                rate = self.counts["rejected"] / total
                row |= {"rejection": rate, "rejection_mcse": np.sqrt(rate * (1 - rate) / total)}
        missing = {"no_estimate": total - self.estimates, "no_interval": total - intervals}
        return row | {name: self.counts[name] for name in _COUNTS} | missing
