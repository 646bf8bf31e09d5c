"""The tables of a report's appendix. Each is a header and then rows, or empty."""

import numpy as np

from jaxcopas.analysis.review import Analysis
from jaxcopas.display.numbers import p_value, percent, shown
from jaxcopas.methods.average import text as average_text
from jaxcopas.results.comparison import uncorrected_estimate

Rows = list[list[str]]

UNCORRECTED = {
    "common": "Common effect",
    "DL": "Random effects, DerSimonian–Laird",
    "ML": "Random effects, maximum likelihood",
    "REML": "Random effects, REML",
}
_MOST_INFLUENTIAL = 5


def _effect_heading(analysis: Analysis, level: float | None = None) -> str:
    return f"{analysis.summary.scale.title} ({percent(level or analysis.summary.level)} interval)"


def uncorrected(analysis: Analysis) -> Rows:
    summary, rows = analysis.summary, [["Model", _effect_heading(analysis), "τ²"]]
    for method, plain in analysis.uncorrected.items():
        estimate = uncorrected_estimate(plain, summary.fit.studies, summary.level)
        text = summary.scale.estimate(*estimate.numbers)
        rows.append([UNCORRECTED[method], text, f"{plain.tau2:.3g}"])
    return rows


def mechanisms(analysis: Analysis) -> Rows:
    if not (average := analysis.summary.average):
        return []
    return [["Mechanism", "Prior weight", "Posterior weight"]] + [
        [name, f"{average.prior_weights[name]:.0%}", f"{weight:.0%}"]
        for name, weight in average.weights.items()
    ]


def influential_in_average(analysis: Analysis) -> Rows:
    """The studies that move the average most for a change of one standard error."""
    if not (average := analysis.summary.average):
        return []
    # The forest plot has each study's data, and six columns would not fit a phone.
    rows = average_text.study_rows(average, _MOST_INFLUENTIAL)
    return [[label, *influences] for label, _effect, _se, *influences in rows]


def average_influence_key(analysis: Analysis) -> str:
    average = analysis.summary.average
    return average_text.influence_key(average) if average else ""


def copas_shi(analysis: Analysis) -> Rows:
    if isinstance(classic := analysis.copas_shi, str):
        return []
    path, scale = classic.path, analysis.summary.scale
    heading = "Least precise study's chance", _effect_heading(analysis, 0.95), "Unpublished"
    return [[*heading, "Asymmetry left"]] + [
        [
            f"{path.probability_least_precise[i]:.0%}" + (" ←" if i == classic.adjusted else ""),
            scale.estimate(path.theta[i], path.lower[i], path.upper[i]),
            shown(path.unpublished[i], 100),
            p_value(path.p_residual[i]),
        ]
        for i in range(len(path.theta))
    ]


def influential(analysis: Analysis) -> Rows:
    """The studies whose removal moves the corrected effect most, any failed refit first."""
    if (without := analysis.effects_without) is None:
        return []
    summary = analysis.summary
    shifts = np.nan_to_num(np.abs(without - summary.corrected.theta), nan=np.inf)
    return [["Study left out", f"Corrected {summary.scale.name}"]] + [
        [summary.fit.studies.labels[i], summary.scale.number(without[i])]
        for i in np.argsort(-shifts, kind="stable")[:_MOST_INFLUENTIAL]
    ]
