"""Rücker and Schwarzer's nested-loop plot: one measure in every scenario at once."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcopas.data.errors import InputError
from jaxcopas.report.fonts import families
from jaxcopas.report.simulation.figures import (
    Conditions,
    Results,
    conditions_of,
    looks,
    name_the_lines,
)
from jaxcopas.report.style import literal, one_panel, symbol
from jaxcopas.study.measures import RATES
from jaxcopas.study.settings import choice, listed
from jaxcopas.study.tables.cells import measured

# In inches: the results, and each factor's staircase below them.
_RESULTS, _STAIRCASE = 3.0, 0.42
_MOST_LEVELS_NAMED = 10


def _staircases(axes: Axes, levels: dict[str, list[str]], codes: np.ndarray) -> None:
    """Below the results, on the same axes, so that the caller's axes can hold the whole plot."""
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    band = (high - low) * _STAIRCASE / _RESULTS
    for place, ((name, values), steps) in enumerate(zip(levels.items(), codes.T, strict=True)):
        floor = low - band * (place + 1)
        heights = floor + band * (0.08 + 0.4 * steps / (len(values) - 1))
        axes.stairs(heights, baseline=None, color="0.35", linewidth=0.9)
        if len(values) > _MOST_LEVELS_NAMED:
            values = [*values[:3], "…", values[-1]]
        words = f"{symbol(name)}: {literal(', '.join(values))}"
        axes.text(
            0.004 * len(codes),
            floor + 0.58 * band,
            words,
            fontsize=8,
            color="0.2",
            family=families([words]),
            clip_on=True,
        )
    axes.set(yticks=ticks, ylim=(low - band * len(levels), high))
    axes.spines["left"].set_bounds(low, high)
    axes.yaxis.label.set_y(1 - 0.5 / (1 + len(levels) * _STAIRCASE / _RESULTS))


def draw_nested_loop(
    found: Conditions, measure: str, order: Sequence[str] = (), ax: Axes | None = None
) -> Figure:
    choice(measure, "the measure", found.measures)
    if not found.levels:
        raise InputError("a nested-loop plot needs at least two scenarios")
    first = [choice(name, "each factor of order", found.levels) for name in order]
    levels = {name: found.levels[name] for name in (*first, *found.levels)}
    by_row = np.column_stack(
        [found.labels[name].map({v: i for i, v in enumerate(levels[name])}) for name in levels]
    )
    codes, places = np.unique(by_row, axis=0, return_inverse=True)
    figure, axes = one_panel(8, _RESULTS + 0.6 + _STAIRCASE * len(levels), ax)
    values, lines = measured(found.rows, measure)[0], {}
    for estimator, (colour, dashes, _) in looks(found.estimators).items():
        own = (found.rows["estimator"] == estimator).to_numpy() & np.isfinite(values)
        heights = np.full(len(codes), np.nan)
        heights[places.ravel()[own]] = values[own]
        if own.any():
            edges = np.arange(len(codes) + 1).repeat(2)[1:-1]
            width = 1.4 if len(codes) <= 100 else 0.7
            (lines[estimator],) = axes.plot(
                edges, heights.repeat(2), color=colour, linestyle=dashes, linewidth=width
            )
    found.mark_the_aim(axes, measure)
    if measure in RATES:
        axes.set_ylim(top=min(axes.get_ylim()[1], 101))
    axes.set(xlim=(0, len(codes)), xticks=[], xlabel=f"{len(codes):,} scenarios")
    axes.set_ylabel(found.title(measure), family=families([found.title(measure)]))
    axes.spines["bottom"].set_visible(False)
    _staircases(axes, levels, codes)
    name_the_lines(axes, lines, ax is None)
    return figure


def nested_loop(
    study: Results,
    measure: str = "rmse",
    parameter: str = "theta",
    *,
    order: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One measure for every estimator and scenario, above a staircase for each factor.

    Parameters
    ----------
    study
        From `run_study` or `load_study`; or some rows of its `summary` or `differences`.
    measure
        A column of the summary that has a Monte Carlo error, such as "bias" or "coverage".
    parameter
        Whose results to draw.
    order
        Factors to loop over first, the slowest first. The rest follow in the design's order.
    ax
        Axes to draw on. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each estimator that has this measure, with a gap where it has no value.

    Examples
    --------
    >>> scenarios = {"curve": ["none", [-1, 0.6]], "rho": 0.8, "tau": [0, 1], "theta": 0, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["mean"], "scenarios": scenarios}
    >>> figure = jc.plots.nested_loop(jc.run_study(design, "looped", progress=False), "bias")
    >>> [text.get_text() for text in figure.axes[0].texts]
    ['curve: no selection, (-1, 0.6)', 'τ: 0, 1']
    """
    first = [] if order is None else list(map(str, listed(order, "order")))
    return draw_nested_loop(conditions_of(study, parameter), measure, first, ax)
