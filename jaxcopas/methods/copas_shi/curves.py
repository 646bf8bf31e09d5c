"""The Copas–Shi model fitted at given selection curves, with Wald errors and the residual test."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxcopas.data.batch import padded_width
from jaxcopas.data.errors import InputError
from jaxcopas.data.inputs import numbers
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference.answers import Interval, result_json
from jaxcopas.inference.pooling import theta_interval
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.methods.arguments import OneDataSet, as_studies, refuse_tracers, say_ignored
from jaxcopas.methods.asymmetry import egger_test
from jaxcopas.methods.copas_shi.climbs import BETA, MAX_RHO, WARM_STARTS, Curves, Summit, climbing
from jaxcopas.models.copas.coordinates import THETA
from jaxcopas.runtime.blocks import filled, run_blocks
from jaxcopas.search.problem import Effort

# Standard errors that differ by less than this share are equal but for rounding.
_EQUAL = 1e-6
# A peak is flat if its information, scaled to a unit diagonal, has an eigenvalue below this.
_SINGULAR = 1e-6


@displayed
class CurveFits(NamedTuple):
    """The Copas–Shi model at given selection curves. Every attribute has one value a curve.

    Attributes
    ----------
    theta, se
        The mean effect and its Wald standard error, NaN if the peak is flat or a sharp edge.
    tau
        The standard deviation of the true effects.
    rho
        The correlation of a study's result with its propensity to be published.
    loglik
        The log-likelihood, without 2π and the term −Σ log Φ(u), which the curve alone fixes.
    p_residual
        The p-value of the funnel asymmetry that this selection leaves.
    converged
        Whether both the fit and its test converged.

    Examples
    --------
    >>> fits = jc.copas_shi_at(jc.load_example("egger2001"), gamma1=[np.inf, 0.5], gamma2=0.1)
    >>> fits.confint().upper.round(2)
    array([-0.3 ,  0.02])
    """

    theta: np.ndarray
    se: np.ndarray
    tau: np.ndarray
    rho: np.ndarray
    loglik: np.ndarray
    p_residual: np.ndarray
    converged: np.ndarray

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[np.ndarray]:
        """The confidence interval for θ at each curve, which takes the curve as known.

        Parameters
        ----------
        name
            Only "theta".
        level
            The confidence level.

        Returns
        -------
        Interval
            Wald intervals, NaN where `se` is.
        """
        interval = theta_interval(self, name, level)
        interval._entries = "Curve"
        return interval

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
        return result_json(self, level)

    def _display(self) -> Display:
        headings = "Theta", "SE", "Tau", "Rho", "Log-likelihood", "Asymmetry p", "Converged"
        rows = column_rows(dict(zip(headings, self, strict=True)), "Curve")
        return Display("The Copas–Shi model at given selection curves", rows)


def varied_studies(y: OneDataSet, se: ArrayLike | None) -> Studies:
    """Checked studies whose standard errors are not all equal."""
    instead = "It has no derivatives, and takes one data set at a time."
    refuse_tracers("the Copas–Shi analysis", instead, y, se)
    given = as_studies(y, se)
    say_ignored("the Copas–Shi analysis", given)
    studies = checked_studies(given.y, given.se, given.labels)
    if np.ptp(studies.se) <= _EQUAL * studies.se.max():
        raise InputError(
            "the Copas–Shi analysis needs studies of differing precision, but all the standard "
            "errors are equal: its grid of selection curves and its test are then undefined"
        )
    return studies


def maximise(
    studies: Studies,
    gamma1: np.ndarray,
    gamma2: np.ndarray,
    asymmetric: bool = False,
    warm: np.ndarray | None = None,
) -> Summit:
    """The highest peak at each curve, as NumPy arrays; γ1 = ∞ is no selection.

    With `asymmetric` the mean is θ + β·s, and ρ keeps the sign of Egger's slope. Any `warm` starts
    take the place of the usual ones.
    """
    certain, count = np.isinf(gamma1), len(gamma1)
    limit = np.where(certain, 0, MAX_RHO)
    side = (-1 if egger_test(studies).bias < 0 else 1) if asymmetric else 0
    curves = Curves(
        gamma1=np.where(certain, CERTAIN, gamma1),
        gamma2=gamma2,
        lowest_rho=-limit if side <= 0 else np.zeros(count),
        highest_rho=limit if side >= 0 else np.zeros(count),
        free_beta=np.full(count, asymmetric),
        warm=np.full((count, WARM_STARTS, BETA + 1), np.nan) if warm is None else warm,
        effort=np.full(count, Effort.ALL if warm is None else Effort.WARM),
    )

    def block_of(at: np.ndarray, size: int) -> Curves:
        block = filled(Curves(*(column[at] for column in curves)), size)
        block.effort[len(at) :] = Effort.SKIP
        return block

    width = int(padded_width(np.array(len(studies))))
    y, se, mask = np.zeros(width), np.ones(width), np.arange(width) < len(studies)
    y[mask], se[mask] = studies.y, studies.se
    block_size, traced = climbing(width)
    blocks = run_blocks(traced, np.arange(count), block_size, block_of, (y, se, mask))
    parts = [found for _, found in blocks]
    return Summit(*map(np.concatenate, zip(*parts, strict=True)))


def _wald_se(peaks: Summit, typical_se: float) -> np.ndarray:
    """θ's standard errors, from the observed information of the parameters off their bounds."""
    errors = np.full(len(peaks.theta), np.nan)
    # As τ → 0 and |ρ| → 1, Φ(v) becomes a step. The curvature then reflects only MAX_RHO.
    edge = (np.abs(peaks.rho) == MAX_RHO) & ((peaks.tau / typical_se) ** 2 < 1 - MAX_RHO**2)
    for index in np.flatnonzero(peaks.converged & ~edge):
        free = ~peaks.on_bound[index]
        information = peaks.information[index][np.ix_(free, free)]
        if (np.diag(information) <= 0).any():
            continue
        scale = np.diag(information) ** -0.5
        scaled = information * np.outer(scale, scale)
        if np.linalg.eigvalsh(scaled)[0] > _SINGULAR:
            errors[index] = scale[THETA] * np.sqrt(np.linalg.inv(scaled)[THETA, THETA])
    return errors * peaks.theta_unit


def copas_shi_at(
    y: OneDataSet, se: ArrayLike | None = None, *, gamma1: ArrayLike, gamma2: ArrayLike
) -> CurveFits:
    """Fit (θ, τ, ρ) of the Copas–Shi model at each selection curve, and test the asymmetry left.

    Parameters
    ----------
    y, se
        Effects and standard errors, which must not all be equal. `y` alone may instead be
        `Studies`, a data frame or a fit.
    gamma1, gamma2
        The curves, at which a study is published with probability Φ(gamma1 + gamma2 / se). The two
        broadcast together. A `gamma1` of infinity is no selection, where ρ is NaN.

    Returns
    -------
    CurveFits
        Of arrays with the shape of the curves.

    Examples
    --------
    >>> fits = jc.copas_shi_at(jc.load_example("egger2001"), gamma1=[np.inf, 0.5], gamma2=0.1)
    >>> fits.theta.round(2)
    array([-0.75, -0.43])
    """
    studies = varied_studies(y, se)
    gamma1, gamma2 = numbers(gamma1, "gamma1"), numbers(gamma2, "gamma2")
    try:
        gamma1, gamma2 = np.broadcast_arrays(gamma1, gamma2)
    except ValueError:
        raise InputError(
            f"gamma1 and gamma2 have the unequal shapes {gamma1.shape} and {gamma2.shape}"
        ) from None
    if not (gamma1.size and (gamma1 > -np.inf).all() and np.isfinite(gamma2).all()):
        raise InputError("give at least one curve, with gamma2 finite and gamma1 finite or +inf")
    curves = gamma1.ravel(), gamma2.ravel()
    null, sloped = maximise(studies, *curves), maximise(studies, *curves, asymmetric=True)
    # The alternative has ρ on one side only, so it can fit worse than the null.
    statistic = np.maximum(2 * (sloped.loglik - null.loglik), 0)
    fits = CurveFits(
        theta=null.theta,
        se=_wald_se(null, float(np.median(studies.se))),
        tau=null.tau,
        rho=np.where(np.isinf(curves[0]), np.nan, null.rho),
        loglik=null.loglik,
        p_residual=chdtrc(1, statistic),
        converged=null.converged & sloped.converged,
    )
    return CurveFits(*(field.reshape(gamma1.shape) for field in fits))
