"""A report's numbers as CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.output import spreadsheet_safe
from jaxcopas.report.forest import pooling_weights, prediction
from jaxcopas.report.review import Analysis

CsvRows = Iterable[Sequence[str | float]]


def _methods(analysis: Analysis) -> CsvRows:
    summary = analysis.summary
    natural = summary.scale.natural
    usual = (analysis.uncorrected_effect(name) for name in analysis.uncorrected if name != "ML")
    yield "method", "estimate", "lower", "upper", "p_value"
    for each in (*summary.rows, *usual):
        yield each.method, *natural(each.numbers), each.p_value
    yield "Prediction interval, uncorrected", np.nan, *natural(prediction(summary)), np.nan


def _studies(analysis: Analysis) -> CsvRows:
    summary = analysis.summary
    studies, natural = summary.fit.studies, summary.scale.natural
    margin = normal_quantile(summary.level) * studies.se
    columns = {"study": studies.labels, **studies.summaries, "estimate": natural(studies.y)}
    columns |= {"lower": natural(studies.y - margin), "upper": natural(studies.y + margin)}
    columns |= {"yi": studies.y, "sei": studies.se, "weight": pooling_weights(summary)}
    if analysis.effects_without is not None:
        columns["corrected_without"] = natural(analysis.effects_without)
    return [list(columns), *zip(*columns.values(), strict=True)]


def _parameters(analysis: Analysis) -> CsvRows:
    summary = analysis.summary
    yield "parameter", "estimate", "lower", "upper", "p_value"
    for name, ends in summary.shown_intervals.items():
        yield name, summary.fit.parameters[name], *ends, summary.slope_p_values.get(name, np.nan)


def _sensitivity(analysis: Analysis) -> CsvRows:
    found = analysis.by_region
    effects = map(found.scale.natural, (found.theta, found.lower, found.upper))
    yield "min_probability", "estimate", "lower", "upper", "converged"
    yield from zip(found.probability, *effects, found.converged, strict=True)


def _copas_shi(analysis: Analysis) -> CsvRows:
    if not isinstance(analysis.copas_shi, str):
        path, natural = analysis.copas_shi.path, analysis.summary.scale.natural
        effects = map(natural, (path.theta, path.lower, path.upper))
        yield "probability", "estimate", "lower", "upper", "unpublished", "p_residual"
        yield from zip(
            path.probability_least_precise, *effects, path.unpublished, path.p_residual, strict=True
        )


TABLES = {
    "table-methods.csv": _methods,
    "table-studies.csv": _studies,
    "table-parameters.csv": _parameters,
    "table-sensitivity.csv": _sensitivity,
    "table-copas-shi.csv": _copas_shi,
}


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        return spreadsheet_safe(value)
    is_nan = value != value
    return "" if is_nan else value


def csv_files(analysis: Analysis) -> dict[str, bytes]:
    """The contents of each of `TABLES` that this analysis has."""
    files = {}
    for name, table in TABLES.items():
        if rows := [list(map(_cell, row)) for row in table(analysis)]:
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(rows)
            # With its byte-order mark, Excel reads labels in any script.
            files[name] = text.getvalue().encode("utf-8-sig")
    return files
