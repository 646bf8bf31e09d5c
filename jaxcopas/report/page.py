"""The HTML report: one page that needs no other file."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxcopas import __version__
from jaxcopas.data.checks import checked_level, one_of, whole_number
from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.known import ByStudy, Total
from jaxcopas.data.output import write_atomically
from jaxcopas.data.results import DRAWS
from jaxcopas.data.types import Record
from jaxcopas.display import numbers
from jaxcopas.effects.base import Effects
from jaxcopas.fitting.fit import inherited_options
from jaxcopas.fitting.options import Options, checked_options, default_method
from jaxcopas.inputs.arguments import OneDataSet, data_sets
from jaxcopas.models.base import Model
from jaxcopas.models.copas import Copas
from jaxcopas.report import (
    answer,
    forest,
    model_plots,
    page_text,
    results_text,
    sensitivity_plots,
    study_plots,
    summary_text,
)
from jaxcopas.report.csv_tables import TABLES, csv_files
from jaxcopas.report.influence import MOST_REFITS, average_key
from jaxcopas.report.methods_text import methods_and_references
from jaxcopas.report.notes import study_count
from jaxcopas.report.review import Analysis, analyse, with_bias_test
from jaxcopas.report.saving import FIGURE_FORMATS, embedded, image, templates, write_files
from jaxcopas.report.style import axis_title
from jaxcopas.report.summary import checked_better

# A longer forest plot would not fit a printed page, and goes to the appendix.
_MOST_ON_A_PAGE = 50
_FIGURES = ("forest", "methods", "funnel", "sensitivity", "z-values", "profile", "selection")


def _figures(analysis: Analysis) -> dict[str, Figure]:
    """Those that the page embeds. It draws the forest plots itself, as tables."""
    fit, level = analysis.summary.fit, analysis.summary.level
    figures = {
        "funnel": study_plots.funnel(analysis.summary),
        "sensitivity": sensitivity_plots.sensitivity(analysis.by_region),
        "z-values": model_plots.z_values(fit),
    }
    theta, lower, upper = analysis.summary.corrected.numbers
    if not fit.slopes and math.isfinite(upper - lower):
        values = np.sort(np.append(lower + (upper - lower) * np.linspace(-0.1, 1.1, 25), theta))
        figures["profile"] = model_plots.profiles(fit, "theta", level, values=values)
    if not fit.no_selection:
        figures["selection"] = model_plots.selection_curve(fit)
    return figures


def _render(
    analysis: Analysis, images: dict[str, str], title: str, command: str, influence: bool
) -> str:
    environment = templates()
    environment.filters |= {"p": numbers.p_value, "percent": numbers.percent}
    environment.tests["known"] = lambda value: not math.isnan(value)
    summary, (methods, references) = analysis.summary, methods_and_references(analysis)
    return environment.get_template("page.html").render(
        title=title,
        version=__version__,
        command=command,
        influence=influence,
        analysis=analysis,
        summary=summary,
        fit=summary.fit,
        figures=images,
        long_forest=summary.fit.n > _MOST_ON_A_PAGE,
        axis_title=axis_title(summary.scale),
        methods=methods,
        references=references,
        answer=answer.paragraphs(summary),
        average_key=average_key,
        forest_plots=forest,
        page_text=page_text,
        results_text=results_text,
        study_count=study_count(summary.fit.studies),
        summary_text=summary_text,
    )


def _save(
    analysis: Analysis, figures: dict[str, Figure], folder: Path, formats: Sequence[str]
) -> None:
    summary = analysis.summary
    figures = figures | {"forest": forest.forest(summary), "methods": forest.methods(summary)}
    files = {f"{name}.{kind}": image(figures[name], kind) for name in figures for kind in formats}
    family = [f"{name}.{kind}" for name in _FIGURES for kind in FIGURE_FORMATS]
    write_files(folder, files | csv_files(analysis), [*family, *TABLES])


def _python_call(options: Options, path: Path, level: float, settings: Record) -> str:
    """The call that would write this report again."""
    used: Record = {} if options.model == Copas() else {"model": options.model}
    used["level"] = level
    used |= {name: getattr(options.region, name).item() for name in options.model.region}
    used["calibration"] = options.calibration
    if options.sampling == "normal":
        used["sampling"] = "normal"
    arguments = ", ".join(f"{name}={value!r}" for name, value in (used | settings).items())
    arguments = arguments.replace(", inf]", ", math.inf]")
    subject = "studies"
    if options.method != options.model.default_method:
        subject = f"jaxcopas.fit(studies, model={options.model!r}, method={options.method!r})"
    return f"jaxcopas.write_report({subject}, {path.name!r}, {arguments})"


def _report_options(given: Options) -> Options:
    """Only the model, region and calibration, with a warning if the fit had more."""
    held = given.without(["N"]).hold if given.knows_total else given.hold
    method = "full" if given.method == "full" and not given.method_is_default else None
    is_usual = given.method_is_default or given.method == default_method(given.model, given.hold)
    if not (method or is_usual) or held or given.plug_in or given.penalty:
        what = "the curve" if given.model.curve else "selection"
        warn(
            f"the report is of the default likelihood with {what} estimated, nothing held and no "
            "penalty, so its estimates are not those of this fit"
        )
    kept = checked_options(
        1,
        given.slopes,
        model=given.model,
        method=method,
        calibration=given.calibration,
        sampling=given.sampling,
    )
    return replace(kept, region=given.region)


def write_report(
    studies: OneDataSet,
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    effects: Effects | None = None,
    sampling: str | None = None,
    N: Total | None = None,
    unpublished_se: ByStudy | None = None,
    exempt: ByStudy | None = None,
    title: str = "Publication-bias analysis",
    better: str | None = None,
    level: float = 0.95,
    min_probability: float | None = None,
    max_slope: float | None = None,
    max_rho: float | None = None,
    calibration: str | None = None,
    average: bool = True,
    draws: int = DRAWS,
    influence: bool = False,
    replicates: int | None = None,
    seed: int = 0,
    progress: bool = True,
    save: str | os.PathLike[str] | None = None,
    formats: Sequence[str] = FIGURE_FORMATS,
    command: str | None = None,
) -> None:
    """Analyse studies, a data frame or a fit, and write the report as one HTML file.

    Parameters
    ----------
    studies
        One data set, as for `fit`.
    path, title
        The file to write, and the page's heading.
    better
        "lower" or "higher": which effects favour treatment, for the headline and the plots.
    level
        The confidence level.
    model, effects, sampling, min_probability, max_slope, max_rho, calibration
        By default those of the fit, or else those of `jaxcopas.fit`.
    N, unpublished_se, exempt
        As for `fit`. By default, what the fit or the studies carry.
    average, draws
        Whether to include the average over mechanisms, which then leads, and its `draws`.
    influence
        Whether to list the studies that move the average most, which compiles more programs.
    replicates
        For the bootstrap test of bias. By default 199, or 999 if those leave it in doubt.
    seed, progress
        The bootstrap's seed, and whether it shows a progress bar.
    save, formats
        A folder for the tables, as CSV, and the figures, in any of "svg", "pdf" and "png".
    command
        What the report says will repeat it. By default, this call.

    Returns
    -------
    None
        The page is written to `path`, and needs no other file.

    Examples
    --------
    >>> from pathlib import Path
    >>> studies = jc.load_example("egger2001")
    >>> jc.write_report(studies, "report.html", average=False, replicates=19, progress=False)
    >>> "Methods, to paste into a paper" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    bounds = {"min_probability": min_probability, "max_slope": max_slope, "max_rho": max_rho}
    source, known = studies, {"N": N, "unpublished_se": unpublished_se, "exempt": exempt}
    given = data_sets(
        source, expect="one", N=N, unpublished_se=unpublished_se, exempt=exempt
    ).studies
    assert given is not None
    studies = given
    options = _report_options(
        inherited_options(source, studies, model, effects, calibration, sampling, **bounds)
    )
    path, level, better = Path(path), checked_level(level), checked_better(better)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it must be a file in a folder that exists")
    formats = [formats] if isinstance(formats, str) else formats
    for kind in formats:
        one_of(kind, "a figure's format", FIGURE_FORMATS)
    replicates = None if replicates is None else whole_number(replicates, "replicates")
    seed = whole_number(seed, "seed", 0)
    if save is not None:
        Path(save).mkdir(parents=True, exist_ok=True)
    if command is None:
        settings = {name: np.asarray(x).tolist() for name, x in known.items() if x is not None}
        if draws != DRAWS:
            settings["draws"] = draws
        if better:
            settings["better"] = better
        if influence:
            settings["influence"] = True
        settings |= {"average": average, "replicates": replicates, "seed": seed}
        command = _python_call(options, path, level, settings)

    analysis = analyse(studies, options, level, average, draws, better)
    if influence and (not average or studies.is_informed or analysis.effects_without is None):
        influence = False
        warn(
            "the studies that move the average most are left out: that table needs the average, "
            f"at most {MOST_REFITS:,} studies, and nothing known of the missing ones"
        )
    figures = _figures(analysis)
    # Drawing keeps Python busy, and the bootstrap leaves it idle.
    with ThreadPoolExecutor(1) as pool:
        drawn = pool.submit(lambda: {name: embedded(each) for name, each in figures.items()})
        analysis = with_bias_test(analysis, replicates, seed, progress)
    write_atomically(path, _render(analysis, drawn.result(), title, command, influence).encode())
    if save is not None:
        _save(analysis, figures, Path(save), formats)
