"""Forest plots as figures: of the studies, and of the methods."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import blended_transform_factory

from jaxcopas.report import forest as content
from jaxcopas.report.fonts import families
from jaxcopas.report.forest import Forest, Row
from jaxcopas.report.style import (
    CORRECTED,
    MOST_LABELS,
    UNCORRECTED,
    axis_title,
    effect_axis,
    literal,
    new_figure,
    shortened,
)
from jaxcopas.results.fit import Fit
from jaxcopas.results.summary.result import Summary
from jaxcopas.results.summary.text import heterogeneity

_COLOURS = {"uncorrected": UNCORRECTED, "prediction": UNCORRECTED, "corrected": CORRECTED}
_FONT_SIZE = 8
# In inches: the height of a row, the gap between columns, and the width of the intervals' panel.
_LINE, _GAP, _PLOT = 0.19, 0.16, 2.5


def _draw(axes: Axes, row: Row, y: float, height: float, limits: tuple[float, float]) -> None:
    (theta, *ends), colour = row.numbers, _COLOURS.get(row.kind, "k")
    lower, upper = np.clip(ends, *limits)
    if row.kind in ("uncorrected", "corrected") and not np.isnan(ends).any():
        corners = y + 0.35 * _LINE * np.array([0, 1, 0, -1])
        middle = np.clip(theta, *limits)
        axes.fill([lower, middle, upper, middle], corners, color=colour, linewidth=0.5)
        return
    width = 2 if row.kind == "prediction" else 0.8
    axes.plot([lower, upper], [y, y], color=colour, linewidth=width, solid_capstyle="butt")
    axes.plot(theta, y, "s", color=colour, markersize=max(40 * height * row.size, 1.5))
    for beyond, end, arrow in ((ends[0] < lower, lower, "<"), (ends[1] > upper, upper, ">")):
        if beyond:
            axes.plot(end, y, arrow, color=colour, markersize=3, clip_on=False)


def draw(forest: Forest, notes: list[str]) -> Figure:
    """Columns of text on both sides of the intervals, each as wide as its widest cell."""
    notes = [*notes, "The vertical line is no effect."]
    is_study = np.array([row.kind == "study" for row in forest.rows])
    crowded = is_study.sum() > MOST_LABELS
    heights = np.where(is_study & crowded, 8 / max(is_study.sum(), 1), _LINE)
    places = np.cumsum(heights) - heights / 2
    # A gap goes above each heading, or else between the studies and the pooled effects.
    gaps = np.array([row.kind == "group" for row in forest.rows])
    if not gaps.any():
        gaps[1:] = is_study[:-1] & ~is_study[1:]
    places += 0.5 * _LINE * gaps.cumsum()
    depth, top, bottom = places[-1] + 0.7 * _LINE, 0.45, 0.55 + 0.16 * len(notes)
    height = top + depth + bottom
    figure, (axes,) = new_figure(_PLOT, height)
    figure.set_layout_engine("none")
    # Each line of text: its place, its cells and whether it is bold. The headings lie above 0.
    lines = [(-0.06, forest.headings, True)]
    for row, y in zip(forest.rows, places, strict=True):
        _draw(axes, row, y, heights.min(), forest.limits)
        cells = row.cells or ("",) * (len(forest.headings) - 3)
        if not (crowded and row.kind == "study"):
            texts = (
                shortened(row.label) if row.kind == "study" else row.label,
                *cells,
                row.text,
                row.last,
            )
            lines.append((y, texts, row.kind in ("uncorrected", "corrected", "group")))

    fonts = families(literal(texts[0]) for _, texts, _ in lines)
    across = blended_transform_factory(figure.dpi_scale_trans, axes.transData)
    left = start = _GAP / 2
    for column in range(len(forest.headings)):
        if column == len(forest.headings) - 2:
            start, left = left, left + _PLOT + _GAP
        drawn = [
            figure.text(
                left,
                y,
                "\n".join(map(literal, texts[column].split("\n") if y < 0 else [texts[column]])),
                weight="bold" if bold else "normal",
                family=None if bold else fonts,
                ha="right" if column else "left",
                va="bottom" if y < 0 else "center",
                fontsize=_FONT_SIZE,
                transform=across,
            )
            for y, texts, bold in lines
        ]
        width = max(text.get_window_extent().width for text in drawn) / figure.dpi
        if column > 0:
            for text in drawn:
                text.set_x(left + width)
        left += width + _GAP

    figure.set_size_inches(left - _GAP / 2, height)
    width = figure.get_figwidth()
    axes.set_position((start / width, bottom / height, _PLOT / width, depth / height))
    axes.set(xlim=forest.limits, ylim=(depth, 0), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.axvline(0, color="0.5", linewidth=0.8, zorder=0)
    effect_axis(axes.xaxis, forest.scale)
    axes.set_xlabel(axis_title(forest.scale), fontsize=_FONT_SIZE)
    axes.tick_params(labelsize=_FONT_SIZE)
    axes.plot([0, 1], [-0.02] * 2, "k", linewidth=0.8, clip_on=False,
              transform=blended_transform_factory(figure.transFigure, axes.transData))  # fmt: skip
    figure.text(_GAP / 2 / width, 0.06 / height, "\n".join(notes), fontsize=_FONT_SIZE, va="bottom")
    return figure


def _summary(result: Fit | Summary, level: float) -> Summary:
    return result if isinstance(result, Summary) else result.summary(level)


def forest(fit: Fit | Summary, level: float = 0.95) -> Figure:
    """Each study's data, interval and weight, above the pooled effects and prediction interval.

    Parameters
    ----------
    fit
        A fit, or its summary.
    level
        The confidence level. A summary keeps its own.

    Returns
    -------
    matplotlib.figure.Figure
        Sized to hold its rows and columns.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> jc.plots.forest(fit).savefig("forest.png")
    """
    summary = _summary(fit, level)
    table = content.of_studies(summary)
    notes = [f"Heterogeneity: {heterogeneity(summary, '²')}.", *content.footnotes(summary, table)]
    return draw(table, notes)


def methods(fit: Fit | Summary, level: float = 0.95) -> Figure:
    """The effect and its interval by each method of a fit's summary.

    Parameters
    ----------
    fit
        A fit, or its summary.
    level
        The confidence level. A summary keeps its own.

    Returns
    -------
    matplotlib.figure.Figure
        A forest plot with a row for each method.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> jc.plots.methods(fit).savefig("methods.png")
    """
    summary = _summary(fit, level)
    table = content.of_methods(summary)
    return draw(table, content.footnotes(summary, table))
