"""The Copas–Shi sensitivity analysis: how θ moves as more selection is assumed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from jaxcopas.data.studies import Studies
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import with_interval
from jaxcopas.inference.answers import Interval, result_json
from jaxcopas.inference.pooling import theta_interval
from jaxcopas.methods.arguments import OneDataSet
from jaxcopas.methods.copas_shi.curves import copas_shi_at, varied_studies
from jaxcopas.methods.copas_shi.notes import SIGNIFICANCE, conclusion, path_notes, setting_notes
from jaxcopas.methods.copas_shi.path import (
    GRID_SIZE,
    SelectionPath,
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
# If a point of the path misses its contour by this share of θ's range, θ has jumped there from one
# peak of the likelihood to another.
_JUMP = 1e-3


@displayed
class CopasShi(NamedTuple):
    """θ on a grid of selection curves, along a path across it, and at the adjusted estimate.

    Attributes
    ----------
    gamma1, gamma2
        The two axes of the grid.
    theta_grid
        θ at each curve, indexed [gamma1, gamma2].
    path
        The `SelectionPath`, from no selection to the strongest.
    adjusted
        The index of the path's first point with `p_residual` above 0.1, or None.
    notes
        The conclusion and its caveats, in sentences.

    Examples
    --------
    >>> result = jc.copas_shi(jc.load_example("hackshaw1998"))
    >>> result.adjusted, round(result.theta, 2)
    (2, 0.18)
    >>> np.round(result.confint(), 2)
    array([0.08, 0.28])
    """

    gamma1: np.ndarray
    gamma2: np.ndarray
    theta_grid: np.ndarray
    path: SelectionPath
    adjusted: int | None
    notes: tuple[str, ...]

    @property
    def theta(self) -> float:
        """The adjusted estimate, or NaN if there is none."""
        return np.nan if self.adjusted is None else float(self.path.theta[self.adjusted])

    @property
    def se(self) -> float:
        """The standard error of the adjusted estimate, or NaN if there is none."""
        return np.nan if self.adjusted is None else float(self.path.se[self.adjusted])

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[float]:
        """The confidence interval of the adjusted estimate, which takes its curve as known.

        Parameters
        ----------
        name
            Only "theta".
        level
            The confidence level.

        Returns
        -------
        Interval
            A Wald interval, NaN if there is no adjusted estimate or it has no standard error.
        """
        return theta_interval(self, name, level)

    def to_json(self, level: float = 0.95) -> str:
        """The result as a record to store.

        Parameters
        ----------
        level
            The confidence level of the intervals.

        Returns
        -------
        str
            Strict JSON with a format version, in which NaN is null.
        """
        more = {"path": self.path._asdict(), "theta": self.theta, "se": self.se}
        return result_json(self, level, more)

    def _display(self) -> Display:
        answer = "no adjusted estimate"
        if self.adjusted is not None:
            estimate = with_interval(self.theta, self.confint(), self.path.se[0])
            answer = f"theta = {estimate}, at point {self.adjusted}"
        headline = f"Copas–Shi analysis: {answer}"
        return self.path._display()._replace(headline=headline, notes=self.notes)


def _path(studies: Studies, gamma1: np.ndarray, gamma2: np.ndarray) -> SelectionPath:
    """The path whose first point is no selection, and whose others are these curves."""
    gamma1, gamma2 = np.append(np.inf, gamma1), np.append(0, gamma2)
    fits = copas_shi_at(studies, gamma1=gamma1, gamma2=gamma2)
    u = gamma1[:, None] + gamma2[:, None] / studies.se
    with np.errstate(over="ignore"):
        unpublished = np.exp(log_ndtr(-u) - log_ndtr(u)).sum(axis=1)
    gamma1[0] = gamma2[0] = np.nan
    lower, upper = fits.confint()
    return SelectionPath(
        gamma1=gamma1,
        gamma2=gamma2,
        probability_least_precise=ndtr(u.min(axis=1)),
        theta=fits.theta,
        se=fits.se,
        lower=lower,
        upper=upper,
        tau=fits.tau,
        rho=fits.rho,
        unpublished=unpublished,
        p_residual=fits.p_residual,
        converged=fits.converged,
    )


def copas_shi(y: OneDataSet, se: ArrayLike | None = None) -> CopasShi:
    """The sensitivity analysis of Copas and Shi, laid out as in R's metasens.

    (θ, τ, ρ) are fitted at each selection curve of a 20 × 20 grid. A straight path leaves the
    corner of least selection at right angles to the contours of θ, with a point on each round
    contour. The adjusted estimate is its first point that leaves no clear funnel asymmetry.

    Parameters
    ----------
    y, se
        Effects and standard errors, which must not all be equal. `y` alone may instead be
        `Studies`, a data frame or a fit.

    Returns
    -------
    CopasShi
        The grid, the path and the adjusted estimate, if there is one.

    Examples
    --------
    No point of the path explains the asymmetry of these trials.

    >>> result = jc.copas_shi(jc.load_example("egger2001"))
    >>> result.theta_grid.shape, result.adjusted, result.theta
    ((20, 20), None, nan)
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
