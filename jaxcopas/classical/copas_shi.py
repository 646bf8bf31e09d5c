"""The Copas–Shi sensitivity analysis: how θ moves as more selection is assumed.

Only a few curves are searched from every start. The rest begin at the two best local optima of
the nearest curves that are already fitted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import log_ndtr, ndtr

from jaxcopas.classical.copas_shi_fits import (
    MAX_RHO,
    WARM_STARTS,
    CurveOptimum,
    apart,
    copas_shi_at,
    maximise,
    varied_studies,
)
from jaxcopas.classical.estimates import WaldEstimate
from jaxcopas.classical.random_effects import random_effects
from jaxcopas.data.errors import FEW_STUDIES, LEAST_PROBABILITY, few_studies
from jaxcopas.data.studies import Studies
from jaxcopas.data.types import Record
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.display.numbers import with_interval
from jaxcopas.inputs.arguments import OneDataSet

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

    Where θ jumps from one local optimum to another, the levels that it skips share one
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


# The curves of a lattice with so many on each side are searched from every start.
_SEARCHED = 6
_NEIGHBOURS = WARM_STARTS // 2
# An optimum replaces another only if its log-likelihood is higher by this much.
_HIGHER = 1e-6


def _lattice(size: int) -> np.ndarray:
    axis = np.linspace(1, 0, size)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


class Surface:
    """θ as a function of a curve's place in the unit square, with least selection at (0, 0).

    `fits` holds the fit at each curve of the grid.
    """

    def __init__(self, studies: Studies, grid: Grid) -> None:
        self._studies, self._grid, self._places = studies, grid, _lattice(_SEARCHED)
        self._optima = maximise(studies, *curves_at(grid, self._places)).peaks
        places = _lattice(GRID_SIZE)
        self.fits = self._continue_to(places)
        self._places, self._optima = places, self.fits.peaks
        self._spread_better_optima()

    def _nearest(self, places: np.ndarray) -> np.ndarray:
        return KDTree(self._places).query(places, _NEIGHBOURS)[1]

    def _continue_to(self, places: np.ndarray) -> CurveOptimum:
        """Fit these places from the optima of their neighbours, leaving out repeated starts."""
        # The starts are every neighbour's best optimum, nearest first, and then their second best.
        warm = self._optima[self._nearest(places)].swapaxes(1, 2)
        warm = warm.reshape(len(places), WARM_STARTS, -1)
        alike = ~apart(warm[:, :, None], warm[:, None]) & ~np.isnan(warm[:, None, :, 0])
        warm[np.tril(alike, -1).any(axis=2)] = np.nan
        return maximise(self._studies, *curves_at(self._grid, places), warm=warm)

    def _spread_better_optima(self) -> None:
        """Where a neighbour rests on another optimum, try that one, until none is higher."""
        neighbours, changed = self._nearest(self._places), np.ones(len(self._places), bool)
        while True:
            best = self._optima[:, 0]
            elsewhere = apart(best[neighbours], best[:, None])
            at = np.flatnonzero((elsewhere & changed[neighbours]).any(axis=1))
            if not len(at):
                return
            found = self._continue_to(self._places[at])
            higher = found.loglik > self.fits.loglik[at] + _HIGHER
            for field, values in zip(self.fits, found, strict=True):
                field[at[higher]] = values[higher]
            changed = np.isin(np.arange(len(best)), at[higher])

    def theta_at(self, places: np.ndarray) -> np.ndarray:
        """θ at these places. Their optima are kept as starts for later calls."""
        found = self._continue_to(places)
        self._places = np.vstack([self._places, places])
        self._optima = np.concatenate([self._optima, found.peaks])
        return found.theta


# Residual asymmetry with a p-value above this counts as explained.
SIGNIFICANCE = 0.1


def _estimate(path: SelectionPath, index: int) -> str:
    if np.isnan(path.se[index]):
        return f"{path.theta[index]:.3g}, with no Wald interval"
    limits = f"{path.lower[index]:.3g} to {path.upper[index]:.3g}"
    return f"{path.theta[index]:.3g} (95% interval {limits})"


def conclusion(path: SelectionPath, adjusted: int | None, p_at_edge: float) -> str:
    """`p_at_edge` is the residual test where the path leaves the grid, past its last point."""
    if adjusted is None:
        sentence = (
            "There is no adjusted estimate: at no point of the path does selection explain the "
            f"asymmetry of the funnel plot (every p is at most {SIGNIFICANCE:g})."
        )
        if p_at_edge > SIGNIFICANCE:
            sentence += (
                " Stronger selection does: past the last contour, at the edge of the grid, "
                f"p = {p_at_edge:.2g}."
            )
        return sentence
    p_value = f"p = {path.p_residual[adjusted]:.2g}"
    if adjusted == 0:
        return (
            f"The funnel plot shows no clear asymmetry without selection ({p_value}), so the "
            f"adjusted estimate is the uncorrected one, {_estimate(path, 0)}. This does not show "
            "that there is no publication bias."
        )
    return (
        f"The adjusted estimate is {_estimate(path, adjusted)}, against {path.theta[0]:.3g} "
        "uncorrected. It belongs to the first point of the path that leaves no clear asymmetry "
        f"({p_value}), where the least precise study had a chance of publication of "
        f"{100 * path.probability_least_precise[adjusted]:.0f}% and the "
        f"expected number of unpublished studies is {path.unpublished[adjusted]:.1f}. Each "
        "point takes its selection curve as known."
    )


def setting_notes(
    studies: Studies, least_probability: float, grid_converged: np.ndarray
) -> list[str]:
    """On the studies and the grid, whose lowest chance of publication is `least_probability`."""
    notes = [few_studies(len(studies))] if len(studies) < FEW_STUDIES else []
    if np.ptp(studies.y) == 0:
        notes.append(
            "All the effects are equal, so selection in either direction fits equally well. The "
            "grid and the path show selection for larger effects."
        )
    if least_probability < LEAST_PROBABILITY:
        notes.append(
            "The standard errors are so alike that the grid reaches chances of publication below "
            f"{LEAST_PROBABILITY:g}. Its contours are far apart, and the path may step over all "
            "plausible selection."
        )
    if not grid_converged.all():
        notes.append(
            f"The fit did not converge at {(~grid_converged).sum()} of the grid's "
            f"{grid_converged.size} curves, which may bend the contours and turn the path."
        )
    return notes


def path_notes(path: SelectionPath, adjusted: int | None, jumped: np.ndarray) -> list[str]:
    """On points that are unconverged, lack an interval, rest on a limit or have `jumped` optima."""

    def points(marked: np.ndarray) -> str:
        count = f"{marked.sum()} of the path's {len(marked)} points"
        if adjusted is not None and marked[adjusted]:
            return f"{count}, the adjusted estimate among them"
        return count

    notes = []
    if len(path.theta) == 1:
        notes.append("The path crosses no contour of theta, so its only point is no selection.")
    if not path.converged.all():
        notes.append(
            f"The fit or its test did not converge at {points(~path.converged)}. Do not rely on "
            "those numbers."
        )
    if jumped.any():
        notes.append(
            f"Theta jumps past a contour at {points(jumped)}: the likelihood has two peaks of "
            "about equal height there, and slightly weaker selection gives another estimate."
        )
    missing = np.isnan(path.se)
    if (unexplained := missing & path.converged).any():
        notes.append(
            f"There is no standard error or interval at {points(unexplained)}: the peak of the "
            "likelihood is flat there, or is a sharp edge (tau is about 0 and rho is on its "
            "limit), so its curvature does not measure uncertainty."
        )
    if (limited := (np.abs(path.rho) == MAX_RHO) & ~missing).any():
        notes.append(
            f"Rho is on its limit of ±{MAX_RHO:g} at {points(limited)}. The intervals there take "
            "rho as known, and may be too narrow."
        )
    return notes


# At a flat optimum the solver's tolerance moves θ by up to this share of its standard error.
_NOISE = 0.003
# If a point of the path misses its contour by this share of θ's range, θ has jumped there from one
# local optimum to another.
_JUMP = 1e-3


class _CopasShiFields(NamedTuple):
    gamma1: np.ndarray
    gamma2: np.ndarray
    theta_grid: np.ndarray
    path: SelectionPath
    adjusted: int | None
    notes: tuple[str, ...]


@displayed
class CopasShi(_CopasShiFields, WaldEstimate[float]):
    """θ on a grid of selection curves, along a path across it, and at the adjusted estimate.

    Its `confint` is for the adjusted estimate, and takes that point's selection curve as known.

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

    __slots__ = ()

    @property
    def theta(self) -> float:
        """The adjusted estimate, or NaN if there is none."""
        return np.nan if self.adjusted is None else float(self.path.theta[self.adjusted])

    @property
    def se(self) -> float:
        """The standard error of the adjusted estimate, or NaN if there is none."""
        return np.nan if self.adjusted is None else float(self.path.se[self.adjusted])

    def _extra_json(self) -> Record:
        return {"path": self.path._asdict(), "theta": self.theta, "se": self.se}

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
