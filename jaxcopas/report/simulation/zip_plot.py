"""Morris, White and Crowther's zip plot: every interval, ranked by how nearly it misses."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcopas.data.checks import require
from jaxcopas.data.errors import InputError
from jaxcopas.report.fonts import families
from jaxcopas.report.simulation.figures import name_the_lines
from jaxcopas.report.style import PALETTE, literal, new_figure, shortened, symbol
from jaxcopas.study.results import Study
from jaxcopas.study.settings import listed, whole
from jaxcopas.study.tables.factors import labels_of, varying, with_one_curve

MOST_SCENARIOS = 12
_COLOURS = {"covers": PALETTE[5], "misses": PALETTE[1], "no interval": "0.8"}
_MOST_LINES, _PANELS_ACROSS = 200, 5


def _ranked(rows: pd.DataFrame, name: str, truth: float) -> pd.DataFrame:
    """Intervals less the truth: those that cover, then those that miss, then the missing.

    Within each, the order is by the error as a share of the interval's reach on that side, or by
    the test at the truth where no ends are stored. For a Wald interval either is the order of |z|.
    """
    blank = pd.Series(np.nan, rows.index)
    error, lower, upper = (rows.get(name + end, blank) - truth for end in ("", "_lower", "_upper"))
    covered = rows.get(f"{name}_covered", blank)
    reach = (error / (error - lower.where(error > 0, upper))).abs()
    ranked = pd.DataFrame({"error": error, "lower": lower, "upper": upper})
    ranked["kind"] = np.where(covered.isna(), 2, 1 - covered)
    ranked["distance"] = reach.fillna(rows.get(f"{name}_root", blank).abs())
    return ranked.sort_values(["kind", "distance"], ignore_index=True)


def _panel(axes: Axes, ranked: pd.DataFrame, level: float) -> np.ndarray:
    """Draws it, and returns what was drawn along the horizontal axis."""
    count, lines = len(ranked), min(len(ranked), _MOST_LINES)
    centiles = 100 * (np.arange(lines) + 0.5) / lines
    shown = ranked.iloc[(centiles * count / 100).astype(int)]
    colours = np.array(list(_COLOURS.values()))[shown["kind"].to_numpy(int)]
    ends = shown[["lower", "upper"]].to_numpy()
    if np.isnan(ends).all():
        has = (shown["kind"] < 2).to_numpy()
        axes.scatter(shown["error"][has], centiles[has], s=3, c=colours[has], linewidths=0)
        drawn = shown["error"].to_numpy()
    else:
        # An infinite end runs off the panel.
        far = 1e3 * np.abs(ends).max(initial=1, where=np.isfinite(ends))
        lower, upper = ends.clip(-far, far).T
        axes.hlines(centiles, lower, upper, colors=list(colours), linewidth=min(110 / lines, 2))
        drawn = ends.ravel()
    if missing := (ranked["kind"] == 2).mean():
        axes.axhspan(100 * (1 - missing), 100, color=_COLOURS["no interval"], linewidth=0)
    axes.axvline(0, color="0.1", linewidth=0.7)
    axes.axhline(100 * level, color="0.1", linewidth=0.7, linestyle="--")
    words = f"{100 * (ranked['kind'] == 0).mean():.1f}%"
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    axes.text(0.98, 0.03, words, transform=axes.transAxes, ha="right", fontsize=8, bbox=box)
    axes.set(ylim=(0, 100), yticks=(0, 50, 100))
    axes.tick_params(labelsize=8, labelbottom=True)
    return drawn[np.isfinite(drawn)]


def _titles(study: Study) -> list[str]:
    """Each scenario by the factors that vary in the study."""
    labels = labels_of(with_one_curve(study._keys()))
    named = labels[varying(labels)]
    return [
        ", ".join(f"{symbol(name)} = {literal(value)}" for name, value in row.items())
        for _, row in named.iterrows()
    ]


def zip_plot(study: Study, scenarios: int | Sequence[int] = 0, parameter: str = "theta") -> Figure:
    """Each replicate's interval about the truth, ranked so that those that miss are on top.

    If intervals cover as stated, the colour changes at the dashed line. A lopsided zip shows bias,
    and each panel gives its coverage. A likelihood fit without `widths` has its estimates drawn in
    place of intervals. At most 200 replicates are drawn, evenly spaced in rank.

    Parameters
    ----------
    study
        From `run_study` or `load_study`.
    scenarios
        A place in ``study.scenarios``, or up to 12 of them.
    parameter
        Whose intervals to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each scenario and each estimator that gave intervals.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> figure = jc.plots.zip_plot(jc.run_study(design, "zipped", progress=False))
    >>> figure.axes[0].texts[0].get_text()
    '90.0%'
    """
    if not isinstance(study, Study):
        raise InputError("a zip plot needs the study itself, since it draws single replicates")
    places = [whole(at, "a scenario", 0) for at in listed(scenarios, "scenarios")]
    count = len(study.scenarios)
    require(np.array(places) < count, places, "a scenario", f"below {count}")
    if len(places) > MOST_SCENARIOS:
        raise InputError(f"a zip plot shows at most {MOST_SCENARIOS} scenarios; choose among them")
    ranked = {
        (at, name): _ranked(rows, parameter, study.scenarios[at].truth(parameter))
        for at in places
        for name, rows in study.replicates(at).groupby("estimator")
    }
    names = [n for n in study.estimators if any(ranked[at, n]["kind"].min() < 2 for at in places)]
    if not names:
        raise InputError(f"no estimator has intervals for {parameter!r} in these scenarios")
    down, titles = math.ceil(len(names) / _PANELS_ACROSS), _titles(study)
    across = math.ceil(len(names) / down)
    figure = new_figure(max(1.7 * across + 0.5, 6), (1.75 * down + 0.3) * len(places) + 0.7)[0]
    figure.clear()
    for part, at in zip(figure.subfigures(len(places), squeeze=False).flat, places, strict=True):
        grid = part.subplots(down, across, sharex=True, sharey=True, squeeze=False)
        reaches = [1e-9]
        for axes, name in zip(grid.flat, names, strict=False):
            if len(drawn := _panel(axes, ranked[at, name], study.design["level"])):
                # A few wild intervals would squeeze all the others.
                reaches.append(np.quantile(np.abs(drawn), 0.98))
            axes.set_title(literal(shortened(name)), fontsize=9, family=families([name]))
            axes.spines[["top", "right"]].set_visible(False)
        for axes in grid.flat[len(names) :]:
            axes.remove()
        grid[0, 0].set_xlim(-1.1 * max(reaches), 1.1 * max(reaches))
        part.supylabel("Centile", fontsize=9)
        part.suptitle(titles[at], fontsize=9, family=families([titles[at]]))
    part.supxlabel(f"Distance from the true {symbol(parameter)}", fontsize=9)
    key = {kind: Line2D([], [], color=colour, linewidth=3) for kind, colour in _COLOURS.items()}
    name_the_lines(figure.axes[0], key, own_figure=True)
    return figure
