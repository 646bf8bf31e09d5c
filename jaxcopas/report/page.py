"""The HTML report: one page that needs no other file."""

import base64
import io
import math
import os
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from jaxcopas import __version__
from jaxcopas.data.checks import checked_level, whole_number
from jaxcopas.data.errors import InputError, printable, warn
from jaxcopas.data.files import write_atomically
from jaxcopas.display import numbers
from jaxcopas.methods.fitting import as_studies, inherited_options
from jaxcopas.methods.review import Analysis, analyse
from jaxcopas.report import model_plots, prose, study_plots
from jaxcopas.results import text
from jaxcopas.search.problem import Region

_UNCORRECTED = {
    "common": "Common effect",
    "DL": "Random effects, DerSimonian–Laird",
    "ML": "Random effects, maximum likelihood",
    "REML": "Random effects, REML",
}


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    # Text stays text, so the browser's fonts draw whatever script a label is in.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxcopas"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _figures(analysis: Analysis) -> dict[str, str]:
    fit, level = analysis.summary.fit, analysis.summary.level
    figures = {
        "funnel": study_plots.funnel(fit),
        "forest": study_plots.forest(fit, level),
        "influence": study_plots.influence(fit),
        "profiles": model_plots.profiles(fit, level=level),
        "curve": model_plots.selection_curve(fit),
        "distributions": model_plots.distributions(fit),
        "by_region": model_plots.sensitivity(analysis.by_region),
        "by_curve": model_plots.sensitivity(analysis.by_curve),
    }
    if not isinstance(analysis.copas_shi, str):
        figures["copas_shi"] = model_plots.copas_shi(analysis.copas_shi)
    return {name: _embedded(figure) for name, figure in figures.items()}


def _comparison(analysis: Analysis) -> list[list[str]]:
    summary = analysis.summary
    fit, studies = summary.fit, summary.fit.studies
    usual: dict[str, Any] = {_UNCORRECTED[key]: item for key, item in analysis.uncorrected.items()}
    usual["Trim and fill"] = analysis.trim_and_fill
    rows = [(name, e.theta, e.confint(level=summary.level), e.tau) for name, e in usual.items()]
    if not isinstance(classic := analysis.copas_shi, str) and classic.adjusted is not None:
        point = type(classic.path)(*(column[classic.adjusted] for column in classic.path))
        rows.append(
            ("Copas–Shi (95% interval)", point.theta, (point.lower, point.upper), point.tau)
        )
    rows.append(("Copas model, full likelihood", fit.theta, summary.intervals["theta"], fit.tau))
    scales = [True, False] if studies.transform else [True]
    names = {True: numbers.measure_name(studies), False: numbers.axis_name(studies)}
    return [["Method", *(names[scale].capitalize() for scale in scales), "τ"]] + [
        [
            name,
            *(prose.with_interval(analysis, theta, ends, scale) for scale in scales),
            numbers.shown(tau, 4 * summary.uncorrected.se),
        ]
        for name, theta, ends, tau in rows
    ]


def render(analysis: Analysis, title: str) -> str:
    summary = analysis.summary
    fit, studies = summary.fit, summary.fit.studies
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["p"] = numbers.p_value
    environment.tests["known"] = math.isfinite
    return environment.get_template("page.html").render(
        title=title,
        version=__version__,
        analysis=analysis,
        fit=fit,
        percent=f"{100 * summary.level:g}%",
        measure=numbers.measure_name(studies),
        scale=numbers.axis_name(studies),
        corrected=prose.with_interval(analysis, fit.theta, summary.intervals["theta"]),
        plain=prose.with_interval(
            analysis, summary.uncorrected.theta, summary.uncorrected_interval
        ),
        findings=prose.findings(analysis),
        caveats=[*summary.notes, *studies.warnings],
        estimates=text.estimate_rows(summary),
        comparison=_comparison(analysis),
        study_rows=text.study_rows(studies.labels, analysis.studies),
        figures=_figures(analysis),
        methods=prose.methods_paragraph(analysis),
    )


def write_report(
    studies: Any,
    path: str | os.PathLike[str],
    *,
    title: str = "Publication-bias analysis",
    level: float = 0.95,
    min_probability: float | None = None,
    max_slope: float | None = None,
    max_rho: float | None = None,
    calibration: str | None = None,
    replicates: int = 999,
    seed: int = 0,
    progress: bool = True,
) -> None:
    """Analyse studies, a data frame or a fit, and write the report as one HTML file.

    The region and calibration default to those of the fit, or else to those of `jaxcopas.fit`.
    """
    bounds = {"min_probability": min_probability, "max_slope": max_slope, "max_rho": max_rho}
    own = inherited_options(studies, calibration=calibration, **bounds)
    path, region = Path(path), Region(*(bound.item() for bound in own.region))
    studies, calibration = as_studies(studies), own.calibration
    if own.method != "full" or own.curve is not None or own.plug_in or own.penalty:
        warn(
            "the report is of the full likelihood with the curve estimated and no penalty, so its "
            "estimates are not those of this fit"
        )
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it must be a file in a folder that exists")
    replicates, seed = whole_number(replicates, "replicates"), whole_number(seed, "seed", 0)
    analysis = analyse(
        studies, checked_level(level), region, replicates, seed, progress, calibration
    )
    write_atomically(path, render(analysis, title).encode())
