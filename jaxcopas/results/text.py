"""A fit's summary, and how it reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import printable
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import ANALYSIS_SCALES, measure_name, p_value, shown, significant
from jaxcopas.inference.answers import Effect, Interval, LikelihoodRatio, bounds_in_words
from jaxcopas.inference.pooling import RandomEffects
from jaxcopas.models import Step

METHODS = {"full": "full likelihood", "conditional": "conditional likelihood", "em": "EM"}
_STUDY_HEADINGS = {"se": "SE", "theta_without": "Theta without it"}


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
    at_average: Effect[float] | None
    slope_p_values: dict[str, float]

    def _display(self) -> Display:
        key = [
            f"Intervals: {interval_name(self)}.",
            "Uncorrected: the random-effects model, by maximum likelihood.",
        ]
        if self.fit.clustered:
            key.append(
                "Intervals for the effect and the slopes allow for the clusters; others do not."
            )
        if self.slope_p_values:
            tests = (f"{printable(name)}, {p_value(p)}" for name, p in self.slope_p_values.items())
            key.append(f"Tests of no slope: {'; '.join(tests)}.")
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


def _labels(fit: Any) -> dict[str, str]:
    own = {name: f"Selection ({name})" for name in fit.model.names if name in fit._interval_names}
    if isinstance(fit.model, Step):
        own = {name: f"Chance if {band} ({name})" for name, band in fit.model.bands().items()}
    scale = f", {ANALYSIS_SCALES[fit.studies.transform]}" if fit.studies.transform else ""
    return {
        "theta": f"{'Intercept' if fit.slopes else 'Effect'} (theta{scale})",
        **{name: f"Slope of {printable(name)}" for name in fit.slopes},
        "tau": "Heterogeneity (tau)",
        "N": "Studies in all (N)",
        "alpha": "Share published (alpha)",
    } | own


def estimate_rows(summary: Summary) -> list[list[str]]:
    """A header, then each parameter corrected and uncorrected."""
    fit, plain, studies = summary.fit, summary.uncorrected, summary.fit.studies

    def row(
        label: str, value: float, interval: Any, beside: Sequence[float], show: Any
    ) -> list[str]:
        others = [show(beside[0]) if beside else "", " to ".join(map(show, beside[1:]))]
        return [label, show(value), marked(interval, show), *others]

    beside = {"theta": (plain.theta, *summary.uncorrected_interval), "tau": (plain.tau,)}
    beside |= {
        name: (plain.coefficient(name).estimate, *plain.confint(name, summary.level))
        for name in fit.slopes
    }
    scales = {
        name: 2 * (ends[2] - ends[1]) / normal_quantile(summary.level)
        for name, ends in beside.items()
        if name != "tau"
    }
    effect = fit.theta, summary.intervals["theta"], beside["theta"]
    heading = f"{100 * summary.level:g}% interval"
    rows = [["", "Corrected", heading, "Uncorrected", heading]]
    where = ", average moderators" * bool(fit.slopes)
    if summary.at_average:
        at = plain._contrast(np.append(1, studies.moderators.matrix.mean(axis=0)))
        effect = *summary.at_average[:2], (at.estimate, *at.confint(summary.level))
        scales["tau"] = 4 * at.se
    if studies.transform:
        # Ratios and correlations are analysed on one scale and read on another.
        name = measure_name(studies).capitalize() + where
        rows.append(row(name, *effect, lambda value: significant(studies.back_transform(value))))
    scales = {"tau": scales["theta"], "N": 100.0} | scales
    if fit.slopes and not studies.transform:
        rows.append(row("Effect" + where, *effect, partial(shown, scale=scales["tau"])))
    for name, label in _labels(fit).items():
        show = partial(shown, scale=scales.get(name, 1.0))
        rows.append(
            row(
                label, fit.parameters[name], summary.intervals.get(name), beside.get(name, ()), show
            )
        )
        if name == "N":
            rows[-1][3] = str(fit.n)
    return rows


def method_name(fit: Any) -> str:
    if fit.fixed_curve and not math.isnan(fit.gamma1):
        return f"{METHODS[fit.method]}, curve held at ({fit.gamma1:.4g}, {fit.gamma2:.4g})"
    return METHODS[fit.method]


def interval_name(summary: Summary) -> str:
    return {
        "adjusted": "profile likelihood, adjusted for the estimated curve and the sample size",
        "chi2": "profile likelihood, with the chi-squared cut",
        None: "Wald",
    }[summary.intervals["theta"].calibration]


def headline(fit: Any) -> str:
    count = f"{fit.n} published studies"
    if fit.clustered:
        count = f"{fit.n} published effects in {fit.studies.cluster.max() + 1} clusters"
    return f"{type(fit.model).__name__} selection model, {method_name(fit)}: {count}"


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
