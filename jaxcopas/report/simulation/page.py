"""A simulation study as one page that needs no other file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from jaxcopas.data.errors import InputError
from jaxcopas.data.files import write_atomically
from jaxcopas.report.embedding import embedded, templates
from jaxcopas.report.saving import image, write_files
from jaxcopas.report.simulation import words
from jaxcopas.report.simulation.by_factor import draw_by_factor
from jaxcopas.report.simulation.figures import conditions_of
from jaxcopas.report.simulation.nested_loop import draw_nested_loop
from jaxcopas.report.simulation.zip_plot import zip_plot
from jaxcopas.study.capture import without_warnings
from jaxcopas.study.results import Study
from jaxcopas.study.settings import choice
from jaxcopas.study.tables.compact import Compact, compact, compact_tables

_LOOPED = {
    "bias": "Bias in every scenario.",
    "rmse": "Root mean squared error in every scenario.",
    "coverage": "Coverage in every scenario.",
    "width": "The mean width of the intervals in every scenario.",
    "rejected": "How often no effect was excluded: the type I error where the truth is 0, and "
    "elsewhere the power.",
}
# Not `rejected`, whose average would mix type I errors with power.
_AVERAGED = ("bias", "rmse", "coverage", "width")
_SAVED = ("*-nested-loop-*.pdf", "*-factor-?.pdf", "*-zip.pdf")
_MOST_ZIPS, _MOST_FACTORS = 4, 8


class _Plot(NamedTuple):
    name: str
    figure: Figure
    caption: str

    @property
    def source(self) -> str:
        return embedded(self.figure)


class _Section(NamedTuple):
    """All that the page says of one parameter."""

    parameter: str
    table: Compact
    latex: str
    differences: Compact | None
    plots: list[_Plot]


def _plots(study: Study, summary: pd.DataFrame, parameter: str) -> list[_Plot]:
    found, plots = conditions_of(summary, parameter, study.design["level"]), []
    if len(found.levels) > 1:
        plots += [
            _Plot(f"nested-loop-{name}", draw_nested_loop(found, name), caption)
            for name, caption in _LOOPED.items()
            if name in found.measures
        ]
    if averaged := [name for name in _AVERAGED if name in found.measures]:
        for number, factor in enumerate(list(found.levels)[:_MOST_FACTORS], 1):
            caption = f"By {factor}, with bars of ± 1.96 Monte Carlo errors."
            plots.append(
                _Plot(f"factor-{number}", draw_by_factor(found, factor, averaged), caption)
            )
    coverage = found.rows.groupby("scenario")["coverage"].mean().dropna()
    if len(coverage):
        caption = (
            "Intervals about the truth, ranked by how nearly they miss. The colour should change "
            "at the dashed line. Dots are the estimates of a fit whose ends were not sought."
        )
        places = sorted(coverage.index)
        if len(places) > _MOST_ZIPS:
            caption += " These are the scenarios of highest and of lowest mean coverage."
            places = list(dict.fromkeys([coverage.idxmax(), coverage.idxmin()]))
        plots.append(_Plot("zip", zip_plot(study, places, parameter), caption))
    return plots


def _sections(study: Study, parameters: str | Sequence[str] | None, against: str) -> list[_Section]:
    summary, others = study.summary(), [name for name in study.estimators if name != against]
    asked = study._asked_about(summary, parameters)
    gaps = study.differences(others, against) if others else summary[:0]
    return [
        _Section(
            parameter=name,
            table=compact(summary, name),
            latex=compact_tables(summary, [name], ["latex"])[0],
            differences=compact(gaps, name) if name in set(gaps["parameter"]) else None,
            plots=_plots(study, summary, name),
        )
        for name in asked
    ]


def _render(study: Study, sections: list[_Section], title: str, against: str) -> str:
    page = templates().get_template("simulation/page.html")
    return page.render(
        title=title,
        done=sum(chunk.size for chunk in study._store.chunks()),
        planned=study.design["replicates"] * len(study.scenarios),
        design=words.design_rows(study),
        estimators=words.estimator_rows(study),
        failures=words.failure_rows(study),
        sections=sections,
        against=against,
    )


def write_study_page(
    study: Study | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Simulation study",
    parameters: str | Sequence[str] | None = None,
    against: str | None = None,
    save: str | os.PathLike[str] | None = None,
) -> Path:
    """Write a simulation study's design, tables, plots and failures as one HTML file.

    Parameters
    ----------
    study
        A study or its directory. An unfinished one gives what it has, and the page says so.
    path, title
        The file to write, by default summary.html in that directory, and the page's heading.
    parameters
        As for `Study.table`.
    against
        The estimator from which the others' paired differences are taken. By default the first.
    save
        A folder in which to write each figure as PDF too.

    Returns
    -------
    pathlib.Path
        The page, which needs no other file.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> jc.write_study_page(jc.run_study(design, "paged", progress=False)).name
    'summary.html'
    """
    study = study if isinstance(study, Study) else Study(study)
    path = study.directory / "summary.html" if path is None else Path(path)
    if path.is_dir() or not path.parent.is_dir() or path.suffix in (".json", ".parquet", ".toml"):
        raise InputError(f"cannot write {path}: it must be an HTML file in a folder that exists")
    against = choice(against or study.estimators[0], "against", study.estimators)
    # An unfinished study warns at each reading. This drops no warning, but gives each only once.
    with without_warnings():
        sections = _sections(study, parameters, against)
    write_atomically(path, _render(study, sections, title, against).encode())
    if save is not None:
        Path(save).mkdir(parents=True, exist_ok=True)
        files = {}
        for number, section in enumerate(sections, 1):
            # A parameter's name may be anything, and a file's may not.
            stem = section.parameter if section.parameter.isidentifier() else f"parameter{number}"
            for plot in section.plots:
                files[f"{stem}-{plot.name}.pdf"] = image(plot.figure, "pdf")
        write_files(Path(save), files, _SAVED)
    return path
