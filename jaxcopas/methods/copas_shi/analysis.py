"""The Copas–Shi sensitivity analysis: how θ moves as more selection is assumed."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.studies import Studies
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import with_interval
from jaxcopas.methods.copas_shi.curves import copas_shi_at, varied_studies
from jaxcopas.methods.copas_shi.notes import SIGNIFICANCE, conclusion, path_notes, setting_notes
from jaxcopas.methods.copas_shi.path import (
    GRID_SIZE,
    contour_levels,
    crossings,
    curve_grid,
    curves_at,
    heading,
)
from jaxcopas.methods.copas_shi.surface import Surface
from jaxcopas.methods.random_effects import random_effects

# On a flat peak the solver's tolerance moves θ by up to this share of its standard error.
_NOISE = 0.003
# A point that misses its contour by this share of θ's range lies beyond a jump.
_JUMP = 1e-3


@displayed
class SelectionPath(NamedTuple):
    """One entry a point, from no selection, where the curve and ρ are NaN, to the strongest.

    `lower` and `upper` are θ's 95% Wald interval, `unpublished` the expected number of missing
    studies, and `p_residual` tests the funnel asymmetry that the point's selection leaves.
    """

    gamma1: np.ndarray
    gamma2: np.ndarray
    probability_least_precise: np.ndarray
    theta: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tau: np.ndarray
    rho: np.ndarray
    unpublished: np.ndarray
    p_residual: np.ndarray
    converged: np.ndarray

    def _display(self) -> Display:
        columns = {"Chance": self.probability_least_precise, "Theta": self.theta}
        columns |= {"Lower": self.lower, "Upper": self.upper, "Unpublished": self.unpublished}
        columns |= {"Asymmetry p": self.p_residual, "Converged": self.converged}
        key = [
            "Chance: of publication, for the least precise study. Lower, upper: 95% Wald interval.",
            "Asymmetry p: tests the funnel asymmetry that this much selection leaves.",
        ]
        return Display("The Copas–Shi path", column_rows(columns, "Point", most=40), key)


@displayed
class CopasShi(NamedTuple):
    """θ on a grid indexed [gamma1, gamma2], and along a path across it.

    `adjusted` is the index of the path's first point with `p_residual` above 0.1, or None.
    """

    gamma1: np.ndarray
    gamma2: np.ndarray
    theta_grid: np.ndarray
    path: SelectionPath
    adjusted: int | None
    notes: tuple[str, ...]

    def _display(self) -> Display:
        path, at, answer = self.path, self.adjusted, "no adjusted estimate"
        if at is not None:
            ends = path.lower[at], path.upper[at]
            answer = f"theta = {with_interval(path.theta[at], ends, path.se[0])}, at point {at}"
        return path._display()._replace(headline=f"Copas–Shi analysis: {answer}", notes=self.notes)


def _path(studies: Studies, gamma1: np.ndarray, gamma2: np.ndarray) -> SelectionPath:
    """No selection, and then these curves."""
    gamma1, gamma2 = np.append(np.inf, gamma1), np.append(0, gamma2)
    fits = copas_shi_at(studies, gamma1=gamma1, gamma2=gamma2)
    u = gamma1[:, None] + gamma2[:, None] / studies.se
    with np.errstate(over="ignore"):
        unpublished = np.exp(log_ndtr(-u) - log_ndtr(u)).sum(axis=1)
    gamma1[0] = gamma2[0] = np.nan
    margin = normal_quantile(0.95) * fits.se
    return SelectionPath(
        gamma1, gamma2, ndtr(u.min(axis=1)), fits.theta, fits.se, fits.theta - margin,
        fits.theta + margin, fits.tau, fits.rho, unpublished, fits.p_residual, fits.converged,
    )  # fmt: skip


def copas_shi(y: Any, se: Any = None) -> CopasShi:
    """The sensitivity analysis of Copas and Shi, laid out as in R's metasens.

    (θ, τ, ρ) are fitted at each selection curve of a 20 × 20 grid. A straight path leaves the
    corner of least selection at right angles to the contours of θ, with a point on each round
    contour. The adjusted estimate is its first point that leaves no clear funnel asymmetry.

    Parameters
    ----------
    y, se
        Effects and standard errors, which must not all be equal. `y` may instead be the studies
        from `read_studies`, a data frame or a fit.
    """
    studies = varied_studies(y, se)
    grid = curve_grid(studies.se)
    surface = Surface(studies, grid)
    theta_grid = surface.fits.theta.reshape(GRID_SIZE, GRID_SIZE)
    shares, spread = heading(theta_grid), np.ptp(theta_grid)

    def theta_at(distance: np.ndarray) -> np.ndarray:
        return surface.theta_at(np.outer(distance, shares))

    noise = _NOISE * random_effects(studies, method="common").se
    levels = contour_levels(theta_grid.min(), theta_grid.max(), noise)
    distances, levels = crossings(theta_at, levels)
    to_edge = _path(studies, *curves_at(grid, np.outer(np.append(distances, 1), shares)))
    path = SelectionPath(*(field[:-1] for field in to_edge))

    explained = np.flatnonzero(path.p_residual > SIGNIFICANCE)
    adjusted = int(explained[0]) if len(explained) else None
    jumped = np.append(False, np.abs(path.theta[1:] - levels) > _JUMP * spread)
    notes = (
        conclusion(path, adjusted, to_edge.p_residual[-1]),
        *setting_notes(studies, ndtr(grid.gamma1[0]), surface.fits.converged),
        *path_notes(path, adjusted, jumped),
    )
    return CopasShi(grid.gamma1, grid.gamma2, theta_grid, path, adjusted, notes)
