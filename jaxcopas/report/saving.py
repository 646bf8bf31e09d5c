"""A report's figures as SVG, PDF or PNG, and its tables as CSV."""

import csv
import io
import threading
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxcopas.analysis.review import Analysis
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import warn
from jaxcopas.data.files import write_atomically
from jaxcopas.data.labels import spreadsheet_safe
from jaxcopas.report.appendix import UNCORRECTED
from jaxcopas.report.forest import pooling_weights, prediction
from jaxcopas.results.comparison import uncorrected_estimate

FIGURE_FORMATS: tuple[str, ...] = ("svg", "pdf", "png")
_FIGURES = ("forest", "methods", "funnel", "sensitivity", "profile", "selection")
_METADATA = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
_SAVING = threading.Lock()
CsvRows = Iterable[Sequence[str | float]]


@contextmanager
def _settings(changes: dict[str, str | int]) -> Iterator[None]:
    """matplotlib has these only as global settings, so one thread at a time changes them.

    Its `rc_context` would put back every setting, and undo what another thread set meanwhile.
    """
    settings = cast(MutableMapping[str, object], matplotlib.rcParams)
    with _SAVING:
        before = {name: settings[name] for name in changes}
        try:
            settings.update(changes)
            yield
        finally:
            settings.update(before)


def image(figure: Figure, kind: str, outlines: bool = True) -> bytes:
    """The same bytes every time. Without `outlines`, an SVG leaves its text to the viewer."""
    contents = io.BytesIO()
    needs: dict[str, dict[str, str | int]] = {
        # Journals refuse matplotlib's default Type 3 fonts.
        "pdf": {"pdf.fonttype": 42},
        "svg": {"svg.hashsalt": "jaxcopas", "svg.fonttype": "path" if outlines else "none"},
    }
    with _settings(needs.get(kind, {})):
        figure.savefig(contents, format=kind, dpi=300, metadata=_METADATA.get(kind))
    return contents.getvalue()


def _methods(analysis: Analysis) -> CsvRows:
    summary = analysis.summary
    natural, studies = summary.scale.natural, summary.fit.studies
    usual = (
        uncorrected_estimate(plain, studies, summary.level, UNCORRECTED[method])
        for method, plain in analysis.uncorrected.items()
        if method != "ML"
    )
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


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        return spreadsheet_safe(value)
    is_nan = value != value
    return "" if is_nan else value


def write_files(folder: Path, files: Mapping[str, bytes], family: Iterable[str]) -> None:
    """Warn of any other file that matches a pattern of `family`: it would pass for one of these."""
    for name, contents in files.items():
        write_atomically(folder / name, contents)
    present = {path.name for pattern in family for path in folder.glob(pattern)}
    if older := sorted(present - files.keys()):
        warn(
            f"{folder} also holds {', '.join(older)}, which this run did not write and which may "
            "show another analysis"
        )


def save(
    analysis: Analysis, figures: Mapping[str, Figure], folder: Path, formats: Sequence[str]
) -> None:
    files = {f"{name}.{kind}": image(figures[name], kind) for name in figures for kind in formats}
    for name, table in TABLES.items():
        if rows := [list(map(_cell, row)) for row in table(analysis)]:
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(rows)
            # With its byte-order mark, Excel reads labels in any script.
            files[name] = text.getvalue().encode("utf-8-sig")
    family = [f"{name}.{kind}" for name in _FIGURES for kind in FIGURE_FORMATS]
    write_files(folder, files, [*family, *TABLES])


TABLES = {
    "table-methods.csv": _methods,
    "table-studies.csv": _studies,
    "table-parameters.csv": _parameters,
    "table-sensitivity.csv": _sensitivity,
    "table-copas-shi.csv": _copas_shi,
}
