"""Where the Copas–Shi analysis looks: its grid of curves, and the path across θ's contours."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed

GRID_SIZE = 20
# At the grid's steepest slope and lowest γ1, u is −0.25 for the least precise study and
# −0.25 + 1.29 for the most precise: chances of publication of 0.40 and 0.85.
_LOWEST_U = -0.25
_U_RANGE = 1.29
_HIGHEST_GAMMA1 = 2.0
_CONTOURS = 10
# Pairs (step, limit), in units of a power of ten. Contours are drawn the first `step` apart whose
# `limit` is at least a tenth of θ's range.
_ROUND_STEPS = ((1, 1.4), (2, 2.8), (5, 7.0), (10, math.inf))
# The path is first scanned for crossings of contours at so many points.
_SCAN = 64
# Each refinement cuts the stretch that holds a crossing into so many parts.
_REFINEMENTS, _PARTS = 6, 8
# Over a stretch that holds less than this share of θ's range, θ is taken to be linear.
_SMOOTH = 1e-3


class Grid(NamedTuple):
    """The two axes, each rising. Selection is weakest where both are highest."""

    gamma1: np.ndarray
    gamma2: np.ndarray


@displayed
class SelectionPath(NamedTuple):
    """The points of a Copas–Shi path, from no selection to the strongest: one entry a point.

    Attributes
    ----------
    gamma1, gamma2
        The selection curve, Φ(gamma1 + gamma2 / se). NaN at the first point.
    probability_least_precise
        The least precise study's chance of publication.
    theta, se
        The mean effect and its standard error.
    lower, upper
        The ends of θ's 95% Wald interval.
    tau
        The standard deviation of the true effects.
    rho
        The correlation of a study's result with its propensity to be published. NaN at the first
        point.
    unpublished
        The expected number of missing studies.
    p_residual
        The p-value of the funnel asymmetry that this much selection leaves.
    converged
        Whether both the fit and its test converged.

    Examples
    --------
    >>> path = jc.copas_shi(jc.load_example("egger2001")).path
    >>> path.theta[:3].round(2), path.unpublished[:3].round()
    (array([-0.75, -0.7 , -0.6 ]), array([0., 1., 2.]))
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


def curve_grid(se: np.ndarray) -> Grid:
    steepest = _U_RANGE / (1 / se.min() - 1 / se.max())
    gamma1 = np.linspace(_LOWEST_U - steepest / se.max(), _HIGHEST_GAMMA1, GRID_SIZE)
    return Grid(gamma1, np.linspace(0, steepest, GRID_SIZE))


def contour_levels(low: float, high: float, noise: float) -> np.ndarray:
    """About ten round values between `low` and `high`, and further than `noise` from both."""
    if high - low <= 2 * noise:
        return np.empty(0)
    rough = (high - low) / _CONTOURS
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(size for size, limit in _ROUND_STEPS if rough <= limit * power)
    return step * np.arange(math.ceil((low + noise) / step), math.floor((high - noise) / step) + 1)


def heading(theta_grid: np.ndarray) -> np.ndarray:
    """The share of each axis that the path covers before it leaves the unit square.

    The mean gradient of θ is the mean normal of all its contours, weighted by their length, so
    small closed contours cancel and none has to be traced.
    """
    normal = np.array([np.diff(theta_grid, axis=axis).mean() for axis in (0, 1)])
    longest = normal[np.abs(normal).argmax()]
    # A normal that points out of the square is turned to run along its edge.
    return np.maximum(normal / longest, 0) if longest else np.ones(2)


def curves_at(grid: Grid, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """γ1 and γ2 at places in the unit square, whose origin is the corner of least selection."""
    gamma1, gamma2 = (
        axis[-1] - share * np.ptp(axis) for axis, share in zip(grid, places.T, strict=True)
    )
    return gamma1, gamma2


def crossings(
    theta_at: Callable[[np.ndarray], np.ndarray], levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distances, rising, at which θ first passes each level, and the levels passed there.

    Where θ jumps from one peak of the likelihood to another, the levels that it skips share one
    point, just beyond the jump.
    """
    scan = np.linspace(0, 1, _SCAN)
    thetas = theta_at(scan)
    above = thetas > levels[:, None]
    passed = above != above[:, :1]
    reached = passed.any(axis=1)
    levels, first = levels[reached], passed[reached].argmax(axis=1)
    near, width = scan[first - 1], np.full(len(levels), scan[1])
    before, after, smooth = thetas[first - 1], thetas[first], _SMOOTH * np.ptp(thetas)
    for _ in range(_REFINEMENTS):
        at = np.flatnonzero(np.abs(after - before) > smooth)
        if not len(at):
            break
        width[at] /= _PARTS
        inside = near[at, None] + width[at, None] * np.arange(1, _PARTS)
        values = np.c_[before[at], theta_at(inside.ravel()).reshape(inside.shape), after[at]]
        above = values > levels[at, None]
        part, row = (above != above[:, :1]).argmax(axis=1) - 1, np.arange(len(at))
        near[at] += width[at] * part
        before[at], after[at] = values[row, part], values[row, part + 1]
    share = np.where(np.abs(after - before) > smooth, 1, (levels - before) / (after - before))
    distances, kept = np.unique(near + width * share, return_index=True)
    return distances, levels[kept]
