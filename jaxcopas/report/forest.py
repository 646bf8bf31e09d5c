"""What a forest plot holds. The page draws it as a table, and `forest_plots` as a figure."""

import math
from typing import NamedTuple

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.studies import Studies
from jaxcopas.display.numbers import percent
from jaxcopas.display.scales import Scale, span
from jaxcopas.results.comparison import central_effect
from jaxcopas.results.summary.result import Summary
from jaxcopas.results.summary.text import method_rows

# The raw figures of one arm, by the roles that they need.
_ARMS = (
    (("events", "time"), "events/time", "{:g}/{:.10g}"),
    (("events", "n"), "events/total", "{:.10g}/{:.10g}"),
    (("mean", "sd", "n"), "mean (SD), n", "{:.6g} ({:.6g}), {:.10g}"),
)


class Row(NamedTuple):
    """`kind` is "study", "uncorrected", "corrected", "other", "prediction" or "group", a heading.

    `size` is the side of a study's square, as a share of the largest.
    """

    kind: str
    label: str
    numbers: tuple[float, float, float]
    text: str
    last: str = ""
    cells: tuple[str, ...] = ()
    size: float = 0.6


class Forest(NamedTuple):
    """`headings` name the label, each of a row's `cells`, its `text` and its `last` column."""

    headings: tuple[str, ...]
    rows: list[Row]
    scale: Scale
    limits: tuple[float, float]

    @property
    def has_studies(self) -> bool:
        return any(row.kind == "study" for row in self.rows)

    def place(self, theta: float) -> float:
        """From 0 to 100 across the axis, stopping at its ends."""
        low, high = self.limits
        return round(min(max(100 * (theta - low) / (high - low), 0), 100), 2)


def _raw_columns(studies: Studies) -> dict[str, list[str]]:
    raw = studies.summaries
    for roles, what, form in _ARMS:
        if all(role + arm in raw for role in roles for arm in "12"):
            return {
                f"{name}\n{what}": list(map(form.format, *(raw[role + arm] for role in roles)))
                for name, arm in (("Treated", "1"), ("Control", "2"))
            }
    return {"n": [f"{n:.10g}" for n in raw["n"]]} if "n" in raw else {}


def pooling_weights(summary: Summary) -> np.ndarray:
    """Each study's share in the uncorrected random-effects estimate."""
    weights = 1 / (summary.fit.studies.se**2 + summary.uncorrected.tau2)
    return weights / weights.sum()


def prediction(summary: Summary) -> tuple[float, float]:
    """For the true effect in a new study with average moderators, uncorrected."""
    effect = central_effect(summary.uncorrected, summary.fit.studies)
    return effect._replace(se=math.hypot(effect.se, summary.uncorrected.tau)).confint(summary.level)


def _heading(summary: Summary) -> str:
    return f"{summary.scale.title}\n({percent(summary.level)} interval)"


def _method_rows(summary: Summary) -> list[Row]:
    kinds = (
        ["uncorrected", "uncorrected", "corrected"]
        if summary.exact
        else ["uncorrected", "corrected"]
    )
    if summary.averaged:
        kinds.append("corrected")
    kinds += ["other"] * len(summary.others)
    return [
        Row(kind, name, each.numbers, f"{theta} ({'no interval' if ends == '-' else ends})", p)
        for kind, each, (name, theta, ends, p) in zip(
            kinds, summary.rows, method_rows(summary)[1:], strict=True
        )
    ]


def of_methods(summary: Summary) -> Forest:
    rows = _method_rows(summary)
    # One very wide interval must not squeeze the others.
    reach = 3 * np.ptp(span(np.ravel([row.numbers for row in rows if row.kind != "other"])))
    ends: np.ndarray = np.ravel([row.numbers for row in rows])
    limits = span(np.clip(ends, summary.plain.theta - reach, summary.plain.theta + reach))
    return Forest(("Method", _heading(summary), "p"), rows, summary.scale, limits)


def _group(label: str) -> Row:
    return Row("group", label, (math.nan,) * 3, "")


def _grouped(summary: Summary, studies: list[Row], weights: np.ndarray) -> list[Row]:
    """The studies by the levels of the first categorical moderator, each with its effects."""
    rows = []
    for group in summary.subgroups:
        if group.moderator != summary.subgroups[0].moderator:
            break
        rows.append(_group(f"{group.moderator}: {group.level}"))
        rows += [studies[index] for index in np.flatnonzero(group.members)]
        for effect in group.effects:
            kind, share = "corrected", ""
            if effect is group.uncorrected:
                kind, share = "uncorrected", f"{weights[group.members].sum():.1%}"
            text = summary.scale.estimate(*effect.numbers)
            rows.append(Row(kind, effect.method, effect.numbers, text, share))
    return rows


def of_studies(summary: Summary) -> Forest:
    studies, scale, weights = summary.fit.studies, summary.scale, pooling_weights(summary)
    margin, raw = normal_quantile(summary.level) * studies.se, _raw_columns(studies)
    lower, upper = studies.y - margin, studies.y + margin
    own = scale._replace(se=max(scale.se, float(np.median(studies.se))))
    rows = [
        Row(
            kind="study",
            label=f"{studies.labels[i]} †" if i in studies.corrected else studies.labels[i],
            numbers=numbers,
            text=own.estimate(*numbers),
            last=f"{weights[i]:.1%}",
            cells=tuple(column[i] for column in raw.values()),
            size=math.sqrt(weights[i] / weights.max()),
        )
        for i, numbers in enumerate(zip(studies.y, lower, upper, strict=True))
    ]
    plain, *corrected = (row for row in _method_rows(summary) if row.kind != "other")
    ends = prediction(summary)
    pooled = [
        plain._replace(label="Random effects, uncorrected", last="100%"),
        Row("prediction", "Prediction interval", (math.nan, *ends), f"({scale.ends(*ends)})"),
        *(row._replace(last="") for row in corrected),
    ]
    if summary.subgroups:
        rows = [*_grouped(summary, rows, weights), _group("All studies")]
    most = np.quantile(lower, 0.05), np.quantile(upper, 0.95)
    limits = span(np.r_[studies.y, most, np.ravel([row.numbers for row in pooled])])
    return Forest(("Study", *raw, _heading(summary), "Weight"), rows + pooled, scale, limits)


def footnotes(summary: Summary, forest: Forest) -> list[str]:
    """What the marks in a forest's rows mean."""
    studies, notes = summary.fit.studies, []
    if any("*" in row.text for row in forest.rows):
        notes.append("* Set by an assumption, and not only by the data.")
    if studies.corrected and forest.has_studies:
        notes.append(f"† {studies.correction}.")
    if studies.moderators is not None:
        which = (
            "any other moderators" if summary.subgroups and forest.has_studies else "the moderators"
        )
        notes.append(f"Pooled effects are at the average of {which}.")
    return notes
