"""A fit's summary, and how it reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxcopas.data.errors import printable
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import ANALYSIS_SCALES, measure_name, shown, significant
from jaxcopas.inference.answers import Interval, LikelihoodRatio, bounds_in_words
from jaxcopas.inference.pooling import RandomEffects

METHODS = {"full": "full likelihood", "conditional": "conditional likelihood", "em": "EM"}
_STUDY_HEADINGS = {"se": "SE", "theta_without": "Theta without it"}
LABELS = {
    "theta": "Effect (theta)",
    "tau": "Heterogeneity (tau)",
    "N": "Studies in all (N)",
    "alpha": "Share published (alpha)",
    "rho": "Selection (rho)",
}


@displayed
@dataclass(frozen=True, eq=False)
class Summary:
    """One fit beside the uncorrected one, with intervals and caveats. It prints as a table."""

    fit: Any
    level: float
    intervals: dict[str, Interval[float]]
    uncorrected: RandomEffects
    uncorrected_interval: tuple[float, float]
    notes: list[str]

    def _display(self) -> Display:
        key = [
            f"Intervals: {interval_name(self)}.",
            "Uncorrected: the random-effects model, by maximum likelihood.",
        ]
        if any(i.lower_at_bound or i.upper_at_bound for i in self.intervals.values()):
            key.insert(
                0, "* This end rests on a bound of the region searched, not on the data alone."
            )
        return Display(headline(self.fit), estimate_rows(self), key, self.notes)


def marked(interval: Interval | None, show: Callable[[float], str]) -> str:
    if interval is None or math.isnan(interval.lower):
        return "-"
    lower = show(interval.lower) + "*" * bool(interval.lower_at_bound)
    return f"{lower} to {show(interval.upper)}{'*' * bool(interval.upper_at_bound)}"


def estimate_rows(summary: Summary) -> list[list[str]]:
    """A header, then each parameter corrected and uncorrected."""
    fit, plain = summary.fit, summary.uncorrected
    unit = 4 * plain.se
    scales = {"theta": unit, "tau": unit, "N": 100.0, "alpha": 1.0, "rho": 1.0}
    uncorrected = {
        "theta": [
            shown(plain.theta, unit),
            " to ".join(shown(end, unit) for end in summary.uncorrected_interval),
        ],
        "tau": [shown(plain.tau, unit), ""],
        "N": [str(fit.n), ""],
    }
    heading = f"{100 * summary.level:g}% interval"
    rows = [["", "Corrected", heading, "Uncorrected", heading]]
    for name, label in LABELS.items():
        corrected = shown(getattr(fit, name), scales[name])
        interval = marked(summary.intervals.get(name), partial(shown, scale=scales[name]))
        rows.append([label, corrected, interval, *uncorrected.get(name, ["", ""])])
    if fit.studies.transform:
        # Ratios and correlations are analysed on one scale and read on another.
        natural = fit.studies.back_transform
        ends = " to ".join(significant(natural(end)) for end in summary.uncorrected_interval)
        rows[1][0] = f"Effect (theta, {ANALYSIS_SCALES[fit.studies.transform]})"
        rows.insert(1, [
            measure_name(fit.studies).capitalize(),
            significant(natural(fit.theta)),
            marked(summary.intervals["theta"], lambda end: significant(natural(end))),
            significant(natural(plain.theta)),
            ends,
        ])  # fmt: skip
    return rows


def method_name(fit: Any) -> str:
    held = f", curve held at ({fit.gamma1:.4g}, {fit.gamma2:.4g})"
    return METHODS[fit.method] + held * (fit.fixed_curve and not math.isnan(fit.gamma1))


def interval_name(summary: Summary) -> str:
    return {
        "adjusted": "profile likelihood, adjusted for the estimated curve and the sample size",
        "chi2": "profile likelihood, with the chi-squared cut",
        None: "Wald",
    }[summary.intervals["theta"].calibration]


def headline(fit: Any) -> str:
    return f"Copas selection model, {method_name(fit)}: {fit.n} published studies"


def ratio_text(hypothesis: str, test: LikelihoodRatio) -> str:
    result = f"likelihood ratio {test.statistic:.2f}, p = {test.p_value:.3g} ({test.basis})"
    rests = f"\n  The fit under this hypothesis rests on {bounds_in_words(test.set_by)}."
    return f"Test of {hypothesis}: {result}" + rests * bool(test.set_by)


def study_rows(labels: Sequence[str], columns: Mapping[str, Any]) -> list[Sequence[str]]:
    """A header, then one row a study."""
    cells = []
    for values in columns.values():
        largest = max((abs(value) for value in values if not math.isnan(value)), default=0)
        cells.append([shown(value, largest / 10 or 1) for value in values])
    heading = ["Study", *(_STUDY_HEADINGS.get(name, name.capitalize()) for name in columns)]
    return [heading, *zip(map(printable, labels), *cells, strict=True)]
