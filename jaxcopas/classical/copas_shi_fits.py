"""The Copas–Shi model fitted at given selection curves, with Wald errors and the residual test.

The solver moves the variables of `Frame` for θ and τ, then artanh ρ, and then β, the slope of the
mean in s. Whether β is free and which signs ρ may take are data, so the grid, the path and the test
of residual asymmetry share the program.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxcopas.classical.asymmetry import egger_test
from jaxcopas.classical.estimates import theta_interval
from jaxcopas.data.arrays import numbers
from jaxcopas.data.batch import padded_width
from jaxcopas.data.errors import InputError
from jaxcopas.data.results import Interval, result_json
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.inputs.arguments import OneDataSet, as_studies, refuse_tracers, say_ignored
from jaxcopas.likelihood.copas import Derivatives
from jaxcopas.likelihood.copas_shi import narrowing, study_terms, unselected_se
from jaxcopas.likelihood.parameters import CERTAIN, Values
from jaxcopas.likelihood.studies import Sample, totals
from jaxcopas.optimize.derivatives import ONE, as_loss, chain_rule, variable
from jaxcopas.optimize.multistart import MultiStart, Starts
from jaxcopas.optimize.newton import CONVERGED, Evaluation, Minimum
from jaxcopas.optimize.problem import Effort
from jaxcopas.optimize.variables import Frame, standardise, tau2_at, tau_variable
from jaxcopas.runtime import device
from jaxcopas.runtime.blocks import filled, run_blocks
from jaxcopas.runtime.programs import Traced, fuses_loops, layout, sums_in_one_pass

MAX_RHO = 0.9999
THETA, TAU, RHO, BETA = range(4)
WARM_STARTS = 10
_APART = 0.2
# A lower optimum within this of the highest may overtake it at a nearby curve.
_RIVALRY = 2.0
# Each start's τ², as a share of its moment estimate, and |ρ|. Both signs of ρ are tried.
_STARTS = ((1.0, 0.4), (1.0, 0.95), (0.0, 0.6), (0.0, 0.97), (0.1, MAX_RHO), (0.0, MAX_RHO))
# Twice the width of the limit on θ described in `_starts`, in units of σ.
_LIMIT_MARGIN = 2 * math.sqrt(1 - MAX_RHO**2)
# Differences in ℓ below this are ties. A converged run wins them, and then a positive ρ, so
# that rounding does not choose between the mirrored optima of a symmetric funnel.
_TIE = 1e-7


class Curves(NamedTuple, Generic[Values]):
    """A block of fits. `warm` holds starts in the solver's variables, and NaN for none."""

    gamma1: Values
    gamma2: Values
    lowest_rho: Values
    highest_rho: Values
    free_beta: Values
    warm: Values
    effort: Values


class CurveOptimum(NamedTuple, Generic[Values]):
    """The best optimum at each curve, in the user's units.

    `information` is −Hessian in the solver's variables, of which θ's has the unit `theta_unit`.
    `on_bound` marks the variables that are held or rest on a bound. `peaks` has the variables at
    this optimum and at the next highest, or NaN.
    """

    theta: Values
    tau: Values
    rho: Values
    loglik: Values
    converged: Values
    information: Values
    theta_unit: Values
    on_bound: Values
    peaks: Values


def apart(one: Values, other: Values) -> Values:
    """Whether points are on different optima. Two often lie at τ = 0 and just above it."""
    found = abs(one[..., TAU] ** 0.5 - other[..., TAU] ** 0.5) >= _APART
    # NumPy is slow to reduce over so short an axis.
    for index in range(BETA + 1):
        found |= abs(one[..., index] - other[..., index]) >= _APART
    return found


def _offset(frame: Frame) -> Array:
    """s, centred and scaled so that β is of order one and nearly independent of θ."""
    weight = frame.mask / (frame.se**2 + frame.theta_step**2)
    offset = frame.se - jnp.average(frame.se, weights=weight)
    return offset * frame.theta_step / jnp.sqrt(jnp.average(offset**2, weights=weight))


def _starts(frame: Frame, u: Array, narrowed: Array, curve: Curves[Array]) -> Array:
    share, size = jnp.array(_STARTS).T
    # The floor keeps the starts apart when the moment estimate is zero.
    tau = tau_variable(share * jnp.maximum(frame.tau2_guess, 0.25), frame)
    rho = jnp.arctanh(jnp.concatenate([size, -size]))
    plain = jnp.stack([0 * rho, jnp.tile(tau, 2), rho, 0 * rho], axis=1)

    # At τ = 0 and |ρ| = 1 no study can lie more than u·σ on the suppressed side of θ. A narrow
    # optimum often lies just inside that limit, and runs from outside it escape to τ > 0.
    signs, edge = jnp.array([1.0, -1.0]), math.atanh(MAX_RHO)
    allowed = jnp.stack([curve.highest_rho, curve.lowest_rho]) != 0
    room = (u - _LIMIT_MARGIN) * unselected_se(jnp.array(MAX_RHO), narrowed, frame.se)
    limits = jnp.where(frame.mask, signs[:, None] * frame.y + room, jnp.inf).min(axis=1)
    limits /= frame.theta_step
    inside = jnp.stack([signs * limits, 0 * signs, edge * signs, 0 * signs], axis=1)
    inside, warm = jnp.where(allowed[:, None], inside, jnp.nan), curve.warm

    # The limit moves with the curve, so an optimum that is followed may have to be put back inside.
    sign, limit = jnp.sign(warm[:, RHO]), jnp.where(warm[:, RHO] > 0, limits[0], limits[1])
    at_limit = (jnp.abs(warm[:, RHO]) > edge - 1) & (warm[:, TAU] < 0.01)
    theta = jnp.where(at_limit & (sign * warm[:, THETA] > limit), sign * limit, warm[:, THETA])
    return jnp.concatenate([warm.at[:, THETA].set(theta), plain, inside])


class _AtCurve(NamedTuple):
    """Each study's u, and the share of its variance that selection takes from its propensity."""

    u: Array
    narrowed: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class _CopasShiSearch(MultiStart[Curves[Array], _AtCurve, CurveOptimum[Array]]):
    """Every problem of a block has the same studies, in `frame`."""

    frame: Frame
    offset: Array

    # Near τ = 0 and |ρ| = 1 the likelihood has a sharp bend, which takes many short steps.
    most_steps = 300

    def prepare(self, curve: Curves[Array]) -> _AtCurve:
        u = curve.gamma1 + curve.gamma2 / (self.frame.unit * self.frame.se)
        return _AtCurve(u, narrowing(u))

    def starts(self, curve: Curves[Array], setting: _AtCurve) -> Starts:
        x, beta = _starts(self.frame, *setting, curve), jnp.where(curve.free_beta, math.inf, 0)
        lower = jnp.array([-math.inf, 0, jnp.arctanh(curve.lowest_rho), -beta])
        upper = jnp.array([math.inf, math.inf, jnp.arctanh(curve.highest_rho), beta])
        index = np.arange(len(x))
        effort = np.where(index < WARM_STARTS, Effort.WARM, Effort.ALL)
        return Starts(
            x=x,
            lower=jnp.broadcast_to(lower, x.shape),
            upper=jnp.broadcast_to(upper, x.shape),
            wanted=(curve.effort == effort) & ~jnp.isnan(x[:, RHO]),
            leads=jnp.array(np.isin(index, [0, WARM_STARTS, WARM_STARTS + len(_STARTS)])),
        )

    def _parameters(self, x: Array) -> list[Derivatives]:
        """θ, τ², ρ and β in standard units, as functions of the solver's variables."""
        step, rho = self.frame.theta_step, jnp.tanh(x[RHO])
        return [
            Derivatives(step * x[THETA], {THETA: step}, {}),
            tau2_at(x[TAU], self.frame, TAU),
            Derivatives(rho, {RHO: 1 - rho**2}, {(RHO, RHO): -2 * rho * (1 - rho**2)}),
            variable(BETA, x[BETA]),
        ]

    def loss(self, x: Array, setting: _AtCurve) -> Evaluation[Array]:
        """−ℓ in standard units with its gradient and Hessian, and the Hessian again to keep."""
        frame, parameters = self.frame, self._parameters(x)
        theta, tau2, rho, beta = (each.value for each in parameters)
        mean = Derivatives(theta + beta * self.offset, {THETA: ONE, BETA: self.offset}, {})
        study = study_terms(mean.value, tau2, rho, *setting, frame.y, frame.se)
        study = chain_rule(study, [mean, variable(TAU, tau2), variable(RHO, rho)])
        loglik = chain_rule(totals(study, frame.mask, self.one_pass), parameters)
        value, gradient, hessian = as_loss(loglik, len(x))
        return value, gradient, hessian, hessian

    def margins(self, curves: Curves[Array], settings: _AtCurve) -> tuple[float, float]:
        return _RIVALRY, -math.inf

    def answer(self, found: Minimum, starts: Starts, setting: _AtCurve) -> CurveOptimum[Array]:
        frame, converged = self.frame, found.error <= CONVERGED
        score = _TIE * (converged + 0.01 * (found.x[:, RHO] > 0)) - found.value
        best = jax.tree.map(lambda field: field[score.argmax()], found)
        rivals = apart(found.x, best.x) & converged & (found.value < best.value + _RIVALRY)
        rival = found.x[jnp.where(rivals, score, -jnp.inf).argmax()]
        theta, tau2, rho, _ = (each.value for each in self._parameters(best.x))
        return CurveOptimum(
            theta=frame.centre + frame.unit * theta,
            tau=frame.unit * jnp.sqrt(tau2),
            # artanh and back rounds a ρ that rests on its bound.
            rho=jnp.where(jnp.abs(rho) > MAX_RHO - 1e-14, jnp.sign(rho) * MAX_RHO, rho),
            loglik=-best.value - frame.n * jnp.log(frame.unit),
            converged=best.error <= CONVERGED,
            information=best.aux,
            theta_unit=frame.unit * frame.theta_step,
            on_bound=(best.x <= starts.lower[0]) | (best.x >= starts.upper[0]),
            peaks=jnp.stack([best.x, jnp.where(rivals.any(), rival, jnp.nan)]),
        )


def fit_curves(
    settings: tuple[int, bool], curves: Curves[Array], data: tuple[Array, Array, Array]
) -> CurveOptimum[Array]:
    (lanes, one_pass), frame = settings, standardise(Sample(*data), jnp.full(1, jnp.nan))
    search = _CopasShiSearch(
        lanes=lanes, one_pass=one_pass, fused=fuses_loops(), frame=frame, offset=_offset(frame)
    )
    return search.solve(curves, curves.effort)[0]


def curves_program(width: int) -> tuple[int, Traced]:
    """The curves in a block, and the function of (curves, (y, se, mask))."""
    block, lanes = layout(width, device.backend(), 400)
    return min(block, 128), Traced(
        fit_curves, (lanes, sums_in_one_pass(has_user_code=False)), regroup=True
    )


# Standard errors that differ by less than this share are equal but for rounding.
_EQUAL = 1e-6
# An optimum is flat if its information, scaled to a unit diagonal, has an eigenvalue below this.
_SINGULAR = 1e-6


@displayed
class CurveFits(NamedTuple):
    """The Copas–Shi model at given selection curves. Every attribute has one value a curve.

    Attributes
    ----------
    theta, se
        The mean effect and its Wald standard error, NaN if the maximum is flat or a sharp edge.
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
) -> CurveOptimum:
    """The highest optimum at each curve, as NumPy arrays; γ1 = ∞ is no selection.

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
    block_size, traced = curves_program(width)
    blocks = run_blocks(traced, np.arange(count), block_size, block_of, (y, se, mask))
    parts = [found for _, found in blocks]
    return CurveOptimum(*map(np.concatenate, zip(*parts, strict=True)))


def _wald_se(optima: CurveOptimum, typical_se: float) -> np.ndarray:
    """θ's standard errors, from the observed information of the parameters off their bounds."""
    errors = np.full(len(optima.theta), np.nan)
    # As τ → 0 and |ρ| → 1, Φ(v) becomes a step. The curvature then reflects only MAX_RHO.
    edge = (np.abs(optima.rho) == MAX_RHO) & ((optima.tau / typical_se) ** 2 < 1 - MAX_RHO**2)
    for index in np.flatnonzero(optima.converged & ~edge):
        free = ~optima.on_bound[index]
        information = optima.information[index][np.ix_(free, free)]
        if (np.diag(information) <= 0).any():
            continue
        scale = np.diag(information) ** -0.5
        scaled = information * np.outer(scale, scale)
        if np.linalg.eigvalsh(scaled)[0] > _SINGULAR:
            errors[index] = scale[THETA] * np.sqrt(np.linalg.inv(scaled)[THETA, THETA])
    return errors * optima.theta_unit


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
