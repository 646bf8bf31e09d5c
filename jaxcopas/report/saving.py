"""A report's figures and tables, embedded in a page or saved as files."""

import base64
import csv
import io
import threading
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import warn
from jaxcopas.data.output import spreadsheet_safe, write_atomically
from jaxcopas.display.layout import printable
from jaxcopas.display.numbers import p_value, percent, shown
from jaxcopas.report import influence
from jaxcopas.report.comparison import uncorrected_estimate
from jaxcopas.report.forest import pooling_weights, prediction
from jaxcopas.report.review import Analysis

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
    rows = influence.average_rows(average, _MOST_INFLUENTIAL)
    return [[label, *influences] for label, _effect, _se, *influences in rows]


def average_influence_key(analysis: Analysis) -> str:
    average = analysis.summary.average
    return influence.average_key(average) if average else ""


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


def embedded(figure: Figure) -> str:
    """The figure as the `src` of an image."""
    contents = image(figure, "svg", outlines=False)
    return "data:image/svg+xml;base64," + base64.b64encode(contents).decode()


def templates() -> jinja2.Environment:
    """They escape markup and control characters in whatever they show."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
