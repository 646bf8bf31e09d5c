"""The paper's QQ plots of test statistics at the truth."""

from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcopas.data.errors import InputError
from jaxcopas.report.style import PALETTE, SYMBOLS, literal, panels
from jaxcopas.study.results import Study


def qq(study: Study, scenario: int = 0, *, ax: Axes | None = None) -> Figure:
    """Signed-root likelihood-ratio (circles) and Wald (triangles) statistics against N(0, 1)."""
    points = study.quantiles(scenario)
    if points.empty:
        raise InputError("this study has no test statistics: its design asks for no intervals")
    groups = list(points.groupby("parameter", sort=False))
    figure, row = panels(max(3.2 * len(groups), 6.4), 4.4, len(groups), ax)
    colours = dict(zip(study.estimators, cycle(PALETTE)))
    for axes, (name, panel) in zip(row, groups, strict=True):
        axes.axline((0, 0), slope=1, color="0.6", linewidth=1)
        for (estimator, kind), line in panel.groupby(["estimator", "statistic"], sort=False):
            missing = line["missing"].iloc[0]
            label = f"{estimator}, {kind}" + f" ({missing} missing)" * bool(missing)
            axes.plot(
                line["normal"],
                line["observed"],
                "^" if kind == "Wald" else "o",
                color=colours[estimator],
                markersize=3,
                fillstyle="none",
                label=literal(label),
            )
        axes.set(title=SYMBOLS[name], xlabel="Normal quantile", ylabel="Statistic at the truth")
        axes.legend(fontsize=7, frameon=False, loc="upper left")
    if ax is not None:
        return figure
    truth = study.scenarios[scenario]._asdict()
    figure.suptitle(
        literal(", ".join(f"{SYMBOLS.get(k, k)} = {v}" for k, v in truth.items())), fontsize=10
    )
    return figure
