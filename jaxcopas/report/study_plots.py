"""Plots with one mark a study."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcopas.data.checks import normal_quantile
from jaxcopas.inference.drawing import missing_studies
from jaxcopas.methods.random_effects import random_effects
from jaxcopas.report.style import (
    CORRECTED,
    UNCORRECTED,
    effect_label,
    legend,
    new_figure,
    one_panel,
    study_axis,
    study_height,
)
from jaxcopas.results.fit import Fit
from jaxcopas.results.summary import study_columns


def funnel(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The studies, both estimates, and one draw of the studies that the fit takes as missing."""
    figure, axes = one_panel(7, 4.6, ax)
    studies, (y, se) = fit.studies, missing_studies(fit)
    deepest = 1.05 * studies.se.max()
    grid = np.linspace(0, deepest, 100)
    reach = normal_quantile(0.95) * np.hypot(grid, fit.tau)
    axes.fill_betweenx(
        grid,
        fit.theta - reach,
        fit.theta + reach,
        color="0.93",
        label="Where 95% of all studies lie",
    )
    if len(y):
        label = f"Missing: a draw of {len(y):,}"
        axes.plot(
            y, se, "o", color=CORRECTED, fillstyle="none", markersize=4, alpha=0.6, label=label
        )
    axes.plot(studies.y, studies.se, "ko", markersize=4, label=f"Published: {fit.n:,}")
    axes.axvline(fit.theta, color=CORRECTED, label="Corrected")
    axes.axvline(
        random_effects(studies).theta, color=UNCORRECTED, linestyle="--", label="Uncorrected"
    )
    axes.set(xlabel=effect_label(studies), ylabel="Standard error", ylim=(deepest, 0))
    legend(axes, columns=3)
    return figure


def forest(fit: Fit, level: float = 0.95) -> Figure:
    """Each study with its interval, above the uncorrected and corrected estimates."""
    studies, plain = fit.studies, random_effects(fit.studies)
    height = study_height(studies)
    figure, (axes, pooled) = new_figure(
        7, height + 0.6, nrows=2, sharex=True, height_ratios=(height - 1, 0.6)
    )
    rows, margin = np.arange(1, fit.n + 1), normal_quantile(level) * studies.se
    axes.hlines(rows, studies.y - margin, studies.y + margin, color="0.4", linewidth=1)
    weight = 1 / (studies.se**2 + plain.tau**2)
    axes.scatter(studies.y, rows, 4 + 36 * weight / weight.max(), "k", marker="s", zorder=3)
    study_axis(axes, studies)
    estimates = (
        (plain.theta, plain.confint(level=level), UNCORRECTED),
        (fit.theta, fit.confint("theta", level), CORRECTED),
    )
    for row, (theta, (lower, upper), colour) in enumerate(estimates):
        pooled.fill([lower, theta, upper, theta], row + np.array([0, 0.35, 0, -0.35]), color=colour)
    pooled.set_yticks([0, 1], ["Uncorrected", "Corrected"], fontsize=9)
    pooled.set(ylim=(1.6, -0.6), xlabel=f"{effect_label(studies)}, with {100 * level:g}% interval")
    axes.axvline(fit.theta, color=CORRECTED, linewidth=0.8, linestyle=":")
    for each in (axes, pooled):
        each.axvline(0, color="0.6", linewidth=0.8)
    return figure


def influence(fit: Fit) -> Figure:
    """How far θ follows each study's effect, and θ with that study left out."""
    columns = study_columns(fit)
    shown = [name for name in ("influence", "theta_without") if name in columns]
    figure, _ = new_figure(7, study_height(fit.studies), max(len(shown), 1))
    rows = np.arange(1, fit.n + 1)
    for axes, name in zip(figure.axes, shown, strict=False):
        base = 0 if name == "influence" else fit.theta
        axes.hlines(rows, base, columns[name], color=CORRECTED, linewidth=1)
        axes.plot(columns[name], rows, "o", color=CORRECTED, markersize=3)
        axes.axvline(base, color="0.6", linewidth=0.8)
        study_axis(axes, fit.studies)
        axes.tick_params(labelleft=name == shown[0])
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel("Influence, ∂θ/∂y" if name == "influence" else "θ without the study")
    return figure
