"""The paper's QQ plots of test statistics at the truth."""

from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcopas.data.errors import InputError
from jaxcopas.report.fonts import families
from jaxcopas.report.style import PALETTE, literal, panels, symbol
from jaxcopas.study.results import Study


def qq(study: Study, scenario: int = 0, *, ax: Axes | None = None) -> Figure:
    """Signed-root likelihood-ratio (circles) and Wald (triangles) statistics against N(0, 1).

    Each is taken at the true value, so points on the diagonal mean that intervals cover as stated.

    Parameters
    ----------
    study
        From `run_study` or `load_study`.
    scenario
        A place in ``study.scenarios``.
    ax
        Axes to draw on, if only one parameter has statistics. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter among the design's `intervals` that has statistics.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> figure = jc.plots.qq(jc.run_study(design, "plotted", progress=False))
    >>> [axes.get_title() for axes in figure.axes]
    ['θ']
    """
    points = study.quantiles(scenario)
    if points.empty:
        raise InputError(
            "this scenario has no test statistics: its design asks for no intervals, or no "
            "estimator has a likelihood-ratio or Wald statistic"
        )
    groups = list(points.groupby("parameter", sort=False))
    figure, row = panels(max(3.2 * len(groups), 6.4), 4.4, len(groups), ax)
    colours = dict(zip(study.estimators, cycle(PALETTE)))
    for axes, (name, panel) in zip(row, groups, strict=True):
        axes.axline((0, 0), slope=1, color="0.6", linewidth=1)
        for (estimator, kind), line in panel.groupby(["estimator", "statistic"], sort=False):
            label = f"{estimator}, {kind}"
            if missing := line["missing"].iloc[0]:
                label += f" ({missing} missing)"
            axes.plot(
                line["normal"],
                line["observed"],
                "^" if kind == "Wald" else "o",
                color=colours[estimator],
                markersize=3,
                fillstyle="none",
                label=literal(label),
            )
        axes.set_title(symbol(name), family=families([symbol(name)]))
        axes.set(xlabel="Normal quantile", ylabel="Statistic at the truth")
        axes.legend(fontsize=7, frameon=False, loc="upper left")
    if ax is None:
        truth = study.scenarios[scenario]._asdict()
        title = ", ".join(f"{symbol(key)} = {literal(str(value))}" for key, value in truth.items())
        figure.suptitle(title, fontsize=10, family=families([title]))
    return figure
