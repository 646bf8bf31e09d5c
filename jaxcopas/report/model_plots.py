"""Plots of the fitted model and of what it assumes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from jaxcopas.analysis.sensitivity import ImposedEffects, Sensitivity, region_sensitivity
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import Studies
from jaxcopas.display.numbers import percent
from jaxcopas.display.scales import Scale
from jaxcopas.inference.drawing import population_of
from jaxcopas.methods.arguments import OneDataSet, as_studies
from jaxcopas.methods.copas_shi import analysis
from jaxcopas.methods.copas_shi.analysis import CopasShi
from jaxcopas.methods.copas_shi.notes import SIGNIFICANCE
from jaxcopas.report.style import (
    CORRECTED,
    THIRD,
    UNCORRECTED,
    effect_axis,
    legend,
    new_figure,
    one_panel,
    panels,
    symbol,
)
from jaxcopas.results.fit import Fit


def _legend_below(row: Sequence[Axes], columns: int) -> None:
    """One legend for the lines of all these panels."""
    if len(row) == 1:
        return legend(row[0], columns=columns)
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in row)
    keys = {label: handle for each in pairs for handle, label in each}
    row[0].figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def profiles(
    fit: Fit,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    *,
    values: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The likelihood-ratio statistic of each value of some parameters.

    Parameters
    ----------
    fit
        The fit of one data set.
    names
        By default θ, τ, N and the model's own, except its curve and any that are held or fixed.
    level
        The confidence level: the interval lies below the dashed line.
    values
        Where to evaluate a single parameter. By default across its 99% interval.
    ax
        Axes to draw a single parameter on. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> jc.plots.profiles(fit, "tau").axes[0].get_xlabel()
    'τ'
    """
    if names is None:
        model = fit.model
        own = (
            name
            for name in model.names
            if model.degrees_of_freedom([name]) and name not in model.curve
        )
        names = [name for name in ("theta", "tau", *own, "N") if name not in fit.hold]
    names, cut = [names] if isinstance(names, str) else names, normal_quantile(level) ** 2
    figure, row = panels(max(2.2 * len(names), 4.8), 3.2, len(names), ax, sharey=True)
    for axes, name in zip(row, names, strict=True):
        profile = fit.profile(name, values, points=121)
        axes.plot(profile.values, profile.statistic, color=CORRECTED, label="Misfit of each value")
        axes.plot(fit.parameters[name], 0, "o", color=CORRECTED, markersize=4, label="Best fit")
        limit = f"Limit of the {percent(level)} interval"
        axes.axhline(cut, color="0.4", linestyle="--", linewidth=1, label=limit)
        axes.set(xlabel=symbol(name), ylim=(-0.3, max(7, 1.2 * cut)))
        if name == "theta":
            effect_axis(axes.xaxis, Scale.of(fit.studies), "Intercept" if fit.slopes else None)
    row[0].set_ylabel("Likelihood-ratio statistic")
    _legend_below(row, 2 if len(row) == 1 else 3)
    return figure


def _error_label(fit: Fit) -> str:
    return "Standard error" if fit.sampling == "normal" else "Standard error at no effect"


def selection_curve(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """The chance of publication against the standard error, with a dot for each study.

    Parameters
    ----------
    fit
        The fit of one data set.
    ax
        Axes to draw on. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        One panel. The chance is averaged over the results that a study might have.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> jc.plots.selection_curve(fit).axes[0].get_ylabel()
    'Chance of publication'
    """
    figure, axes = one_panel(4.8, 3.2, ax)
    se = fit._tested[1]
    grid = np.linspace(se.min(), se.max(), 300)
    axes.plot(
        grid, population_of(fit._fitted, se=grid).chances(), color=CORRECTED, label="Best fit"
    )
    axes.plot(
        se,
        population_of(fit._fitted, se=se).chances(),
        "ko",
        markersize=3,
        label="Published studies",
    )
    legend(axes, columns=2)
    axes.set(xlabel=_error_label(fit), ylabel="Chance of publication", ylim=(0, 1.05))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def distributions(fit: Fit) -> Figure:
    """F̂ and Ĝ, for all studies, against the empirical distributions of the published ones.

    Parameters
    ----------
    fit
        The fit of one data set.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for the standard errors, and one for the effects.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> [axes.get_title() for axes in jc.plots.distributions(fit).axes]
    ['F', 'G']
    """
    figure, (left, right) = new_figure(7, 3.4, 2, sharey=True)
    studies, se = fit.studies, fit._tested[1]
    steps = np.append(0, np.quantile(se, np.linspace(0, 1, 400), method="nearest"))
    margin = 0.2 * np.ptp(studies.y) + np.median(studies.se)
    effects = np.linspace(studies.y.min() - margin, studies.y.max() + margin, 200)
    left.ecdf(se, color="k", linewidth=1)
    right.ecdf(studies.y, color="k", linewidth=1, label="Published studies")
    for kind, label, colour, line in (
        ("empirical", "All, by empirical likelihood", CORRECTED, "-"),
        ("ipw", "All, by inverse probability", THIRD, ":"),
    ):
        left.step(steps, fit.se_cdf(steps, kind), where="post", color=colour, linestyle=line)
        right.plot(
            effects, fit.effect_cdf(effects, kind), label=label, color=colour, linestyle=line
        )
    left.set(xlabel=_error_label(fit), ylabel="Share of studies at or below", title="F")
    right.set_title("G")
    effect_axis(right.xaxis, Scale.of(studies))
    _legend_below([left, right], 3)
    return figure


def _contours(axes: Axes, x: np.ndarray, y: np.ndarray, theta: np.ndarray, scale: Scale) -> None:
    levels = [place for place, _ in scale.ticks(np.nanpercentile(theta, [0, 100]), 10)]
    if levels:
        lines = axes.contour(
            x, y, theta, levels, colors=CORRECTED, linewidths=1, linestyles="solid"
        )
        axes.clabel(lines, fontsize=8, fmt=lambda value: f"{scale.natural(value):z.4g}")


def _against_chance(axes: Axes, result: Sensitivity, imposed: ImposedEffects | None) -> None:
    chances = result.probability
    how = "selection forced" if result.is_imposed else "selection allowed"
    axes.plot(chances, result.theta, color=CORRECTED, label=f"Estimate, {how}")
    interval = f"Interval, {how}"
    axes.fill_between(
        chances, result.lower, result.upper, color=CORRECTED, alpha=0.2, lw=0, label=interval
    )
    axes.axhline(
        result.null,
        color="0.4",
        linewidth=1,
        label="No effect" if result.null == 0 else "Null value",
    )
    if result.tipping_point is not None:
        label = f"Conclusion changes, {how}"
        axes.axvline(result.tipping_point, color=CORRECTED, linestyle=":", label=label)
    if imposed is not None:
        name = "Range of estimates" if imposed.theta.shape[1] > 1 else "Estimate"
        for extreme, key in ((np.fmin, f"{name}, selection forced"), (np.fmax, None)):
            theta = extreme.reduce(imposed.theta, axis=1)
            axes.plot(imposed.probability, theta, "--", color=THIRD, label=key)
        if imposed.tipping_point is not None:
            # Wider gaps let the other line show through where the two coincide.
            label = "Conclusion changes, selection forced"
            axes.axvline(imposed.tipping_point, color=THIRD, linestyle=(0, (1, 4.3)), label=label)
    legend(axes, columns=1)
    effect_axis(axes.yaxis, result.scale)


def sensitivity(
    result: "Sensitivity | OneDataSet",
    *,
    imposed: ImposedEffects | None = None,
    ax: Axes | None = None,
) -> Figure:
    """θ and its interval against the chance of publication; over many curves, contours of θ.

    Parameters
    ----------
    result
        A sensitivity analysis. Given a fit or studies, it draws their `region_sensitivity`.
    imposed
        Estimates under imposed selection, whose extremes a report adds to the plot.
    ax
        Axes to draw on. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        One panel.

    Examples
    --------
    >>> result = jc.region_sensitivity(jc.load_example("egger2001"), probabilities=[0.5])
    >>> jc.plots.sensitivity(result).axes[0].get_xlabel()
    'Chance of publication of the least precise study'
    """
    figure, axes = one_panel(4.8, 4.3, ax)
    if not isinstance(result, Sensitivity):
        result = region_sensitivity(result)
    probabilities = result.probability[np.append(True, np.diff(result.probability) != 0)]
    shape = len(probabilities), len(result.theta) // len(probabilities)
    if shape[0] < 2:
        raise InputError("a sensitivity plot needs a probability below 1")
    if shape[1] == 1:
        _against_chance(axes, result, imposed)
    else:
        rows = np.arange(shape[1])
        inside = np.minimum(result.null - result.lower, result.upper - result.null).reshape(shape).T
        axes.contourf(probabilities, rows, inside, [0, np.inf], colors=["0.88"])
        _contours(axes, probabilities, rows, result.theta.reshape(shape).T, result.scale)
        axes.set_yticks(rows, [f"{slope:.3g}" for slope in result.slope[: shape[1]]])
        axes.set_ylabel("Slope of the curve, γ2 / median se")
        keys = [Line2D([], [], color=CORRECTED), Patch(color="0.88")]
        labels = [
            result.scale.title,
            f"The interval includes {result.scale.natural(result.null):g}",
        ]
        legend(axes, keys, labels, columns=2)
    axes.set(xlabel=f"Chance of publication of {result.least_likely}", xlim=(1, probabilities[-1]))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def copas_shi(result: "CopasShi | OneDataSet", *, studies: Studies | None = None) -> Figure:
    """The contours of θ with the path across them, and θ and the residual test along that path.

    Parameters
    ----------
    result
        A Copas–Shi analysis, or a fit or studies to make one of.
    studies
        A finished analysis does not know its measure: give its studies to draw ratios as ratios.

    Returns
    -------
    matplotlib.figure.Figure
        Three panels.

    Examples
    --------
    >>> len(jc.plots.copas_shi(jc.load_example("egger2001")).axes)
    3
    """
    if not isinstance(result, CopasShi):
        studies = as_studies(result)
        result = analysis.copas_shi(studies)
    scale = Scale() if studies is None else Scale.of(studies)
    figure, (grid, effect, test) = new_figure(9, 3.7, 3)
    path = result.path
    _contours(grid, result.gamma1, result.gamma2, result.theta_grid.T, scale)
    grid.plot(
        path.gamma1[1:],
        path.gamma2[1:],
        "ko-",
        markersize=3,
        linewidth=0.8,
        label="Path of growing selection",
    )
    grid.set(xlabel="γ1", ylabel="γ2", title="The effect, and the path")
    chance = path.probability_least_precise
    effect.fill_between(
        chance, path.lower, path.upper, color=CORRECTED, alpha=0.2, label="95% interval"
    )
    effect.plot(
        chance,
        path.theta,
        "o-",
        color=CORRECTED,
        markersize=3,
        label="Effect, or p, along the path",
    )
    effect_axis(effect.yaxis, scale, "θ" if studies is None else None)
    test.plot(chance, path.p_residual, "o-", color=CORRECTED, markersize=3)
    effect.axhline(0, color="0.4", linewidth=1, label="No effect")
    test.axhline(
        SIGNIFICANCE, color="0.4", linewidth=1, linestyle=":", label=f"p = {SIGNIFICANCE:g}"
    )
    for axes, title in ((effect, "With its 95% interval"), (test, "p of residual asymmetry")):
        if result.adjusted is not None:
            axes.axvline(
                chance[result.adjusted],
                color=UNCORRECTED,
                linestyle="--",
                label="Adjusted estimate",
            )
        axes.set(title=title, xlabel="Chance of least precise study")
        axes.invert_xaxis()
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    _legend_below([grid, effect, test], 3)
    return figure
