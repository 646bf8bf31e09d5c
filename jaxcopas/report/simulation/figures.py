"""What the plots across conditions share: one parameter's results, and how they are drawn."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxcopas.data.errors import InputError
from jaxcopas.report.fonts import families
from jaxcopas.report.style import PALETTE, literal, shortened, symbol
from jaxcopas.study.results import Study
from jaxcopas.study.settings import choice
from jaxcopas.study.tables.cells import heading
from jaxcopas.study.tables.factors import labels_of, settings_of, varying

Results: TypeAlias = Study | pd.DataFrame

# With the colours, these tell estimators apart in grey as well, and beyond the seventh.
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv<>P"
_CHARACTERS_AN_INCH = 13


class Conditions(NamedTuple):
    """One parameter's rows of a summary.

    `labels` gives each row's level of each factor that varies, and `levels` those levels in order.
    `level` is the confidence level, if it is known.
    """

    parameter: str
    rows: pd.DataFrame
    labels: pd.DataFrame
    levels: dict[str, list[str]]
    level: float | None

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(self.rows["estimator"]))

    @property
    def measures(self) -> list[str]:
        """Those that some estimator has."""
        rows = self.rows
        return [name for name in rows if f"{name}_mcse" in rows and np.isfinite(rows[name]).any()]

    def title(self, measure: str) -> str:
        words = heading(measure)
        return literal(f"{words[0].upper()}{words[1:]} ") + f"({symbol(self.parameter)})"

    def mark_the_aim(self, axes: Axes, measure: str) -> None:
        """A line at no bias, or at the nominal coverage."""
        aims = {"bias": 0, "coverage": self.level and 100 * self.level}
        if (aim := aims.get(measure)) is not None:
            axes.axhline(aim, color="0.6", linewidth=0.8, zorder=0)


def conditions_of(results: Results, parameter: str, level: float | None = None) -> Conditions:
    if isinstance(results, Study):
        results, level = results.summary(), results.design["level"]
    if not isinstance(results, pd.DataFrame) or not {"estimator", "parameter"} <= set(results):
        raise InputError("plot a study, or some rows of its summary() with all of their columns")
    if results.empty:
        raise InputError("the summary has no rows to plot")
    choice(parameter, "the parameter", dict.fromkeys(results["parameter"]))
    rows = results[results["parameter"] == parameter].reset_index(drop=True)
    settings = settings_of(rows)
    labels, levels = labels_of(settings), {}
    for name in varying(labels):
        numeric = settings[name].dtype.kind in "iuf"
        order = settings[name].sort_values().index if numeric else settings.index
        levels[name] = list(dict.fromkeys(labels[name][order]))
    if labels.assign(**{"": rows["estimator"]}).duplicated().any():
        raise InputError("the summary has two rows for one estimator in the same scenario")
    return Conditions(parameter, rows, labels[list(levels)], levels, level)


def looks(estimators: Sequence[str]) -> dict[str, tuple[str, str, str]]:
    """Each estimator's colour, dashes and marker."""
    styles = zip(cycle(PALETTE), cycle(_DASHES), cycle(_MARKERS))
    return dict(zip(estimators, styles, strict=False))


def name_the_lines(axes: Axes, lines: dict[str, Line2D], own_figure: bool) -> None:
    """Below a figure of our own; within the panel if the figure is the caller's."""
    names = [literal(shortened(name)) for name in lines]
    font = {"family": families(names), "size": 9 if own_figure else 8}
    if not own_figure:
        axes.legend(list(lines.values()), names, prop=font)
        return
    figure = axes.figure.figure
    # A line's sample is as wide as seven characters.
    widths = np.cumsum(sorted((len(name) + 7 for name in names), reverse=True))
    columns = np.count_nonzero(widths <= _CHARACTERS_AN_INCH * figure.get_figwidth())
    figure.legend(
        list(lines.values()),
        names,
        loc="outside lower center",
        ncols=max(int(columns), 1),
        frameon=False,
        prop=font,
    )
