"""Measures against one factor of a design, with their Monte Carlo error bars."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import InputError
from jaxcopas.report.fonts import families
from jaxcopas.report.simulation.figures import (
    Conditions,
    Results,
    conditions_of,
    looks,
    name_the_lines,
)
from jaxcopas.report.style import literal, panels, shortened, symbol
from jaxcopas.study.settings import choice, listed
from jaxcopas.study.tables.cells import measured

_MOST_TICKS = 12


def _averages(found: Conditions, factor: str, measure: str, estimator: str) -> np.ndarray:
    """The mean over each level's scenarios, and its error: shape (2, levels).

    It is NaN if any of them lacks a value, since a mean of the rest would flatter the estimator.
    """
    values, errors = measured(found.rows, measure)
    own, labels = (found.rows["estimator"] == estimator).to_numpy(), found.labels
    scenarios = labels.drop_duplicates()[factor].value_counts()
    sums = pd.DataFrame({"count": np.isfinite(values), "value": values, "square": errors**2})
    sums = sums[own].groupby(labels[factor][own]).sum().reindex(found.levels[factor])
    count = sums["count"].where(sums["count"] == scenarios.reindex(sums.index))
    return np.stack([sums["value"] / count, np.sqrt(sums["square"]) / count])


def draw_by_factor(
    found: Conditions, factor: str, measures: Sequence[str], ax: Axes | None = None
) -> Figure:
    if not found.levels:
        raise InputError("no factor varies between these scenarios")
    levels = found.levels[choice(factor, "the factor", found.levels)]
    if ax is not None and len(measures) > 1:
        raise InputError("ax holds one panel, so name one measure")
    for measure in measures:
        choice(measure, "the measure", found.measures)
    figure, row = panels(max(2.6 * len(measures), 5.2), 3.5, len(measures), ax)
    styles, lines, cut = looks(found.estimators), {}, normal_quantile(0.95)
    # Side by side, so that one estimator's bars do not hide another's.
    shifts = 0.3 * (np.arange(len(styles)) - (len(styles) - 1) / 2) / len(styles)
    shown = range(0, len(levels), 1 + (len(levels) - 1) // _MOST_TICKS)
    ticks = [literal(shortened(levels[at])) for at in shown]
    for axes, measure in zip(row, measures, strict=True):
        for shift, (estimator, (colour, dashes, marker)) in zip(
            shifts, styles.items(), strict=True
        ):
            means, errors = _averages(found, factor, measure, estimator)
            if np.isfinite(means).any():
                places, bars = np.arange(len(levels)) + shift, cut * errors
                axes.vlines(places, means - bars, means + bars, color=colour, linewidth=1.1)
                (lines[estimator],) = axes.plot(
                    places, means, dashes + marker, color=colour, markersize=4, linewidth=1.1
                )
        found.mark_the_aim(axes, measure)
        axes.set_xticks(shown, ticks, family=families(ticks), fontsize=9)
        if len(ticks) * max(map(len, ticks)) > (26 if len(measures) > 1 else 55):
            axes.set_xticklabels(ticks, rotation=35, ha="right")
        axes.set_xlim(-0.4, len(levels) - 0.6)
        axes.set_xlabel(symbol(factor), family=families([factor]))
        axes.set_ylabel(found.title(measure), family=families([found.title(measure)]))
    spread = found.labels.groupby(factor).nunique().max()
    if others := [symbol(name) for name in spread.index if spread[name] > 1]:
        words = f"Averaged over {', '.join(others)}"
        write = figure.suptitle if ax is None else ax.set_title
        write(words, fontsize=9, family=families([words]))
    name_the_lines(row[0], {name: lines[name] for name in styles if name in lines}, ax is None)
    return figure


def by_factor(
    study: Results,
    factor: str,
    measure: str | Sequence[str] = "rmse",
    parameter: str = "theta",
    *,
    ax: Axes | None = None,
) -> Figure:
    """A measure at each level of one factor, for every estimator, ± 1.96 Monte Carlo errors.

    The scenarios that share a level are averaged with equal weights. To fix another factor instead,
    pass only those rows of the summary.

    Parameters
    ----------
    study
        From `run_study` or `load_study`; or some rows of its `summary` or `differences`.
    factor
        A key of the scenarios, or "curve". Its levels are evenly spaced.
    measure
        A column of the summary that has a Monte Carlo error, or several for a panel each.
    parameter
        Whose results to draw.
    ax
        Axes to draw one measure on. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        An estimator has no point at a level where it lacks a value in any scenario.

    Examples
    --------
    >>> scenarios = {"curve": [-1, 0.6], "rho": [0, 0.8], "tau": 0.2, "theta": 0, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["mean"], "scenarios": scenarios}
    >>> study = jc.run_study(design, "by-rho", progress=False)
    >>> [axes.get_ylabel() for axes in jc.plots.by_factor(study, "rho", ["bias", "width"]).axes]
    ['Bias (θ)', 'Width (θ)']
    """
    measures = list(map(str, listed(measure, "measure")))
    return draw_by_factor(conditions_of(study, parameter), factor, measures, ax)
