"""The variables that the fast path moves. In them the region is a box, free of the unit of y.

In order: θ and τ as in `Frame`; artanh ρ; the intercept u at the least precise study; and
log(1 + slope/SLOPE_KNEE), where the slope is γ2/median s. With the curve held there are only the
first three. Moderators put a variable for each slope before these.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.marginal import Held
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import CERTAIN, Gamma, Parameters, split
from jaxcopas.optimize.problem import Knowledge
from jaxcopas.optimize.variables import Frame, safe_sqrt, tau2_at, tau_variable

NAMES = ("gamma1", "gamma2", "rho")
THETA, TAU, RHO, INTERCEPT, SLOPE = range(5)
SLOPE_KNEE = 0.1
HIGHEST_INTERCEPT = 8.0


class CurveAxis(NamedTuple):
    """u = intercept + slope · reach, with reach = median · (1/se − anchor) for each study."""

    reach: Array
    median: Array
    anchor: Array


class CopasSetting(NamedTuple):
    """All that stays the same while one problem is solved.

    If the curve is held, each study's `u` is known in advance, and so is `counts`: the value of
    h1 + h3 with its N and α. Otherwise both are None.
    """

    frame: Frame
    axis: CurveAxis
    held: Parameters[Array]
    held_counts: Held
    conditional: Array
    sampling: Sampling[Array] | None
    u: Array | None = None
    counts: Array | None = None
    known: Knowledge[Array] = Knowledge()


def papers_parameters(values: Array) -> Parameters[Array]:
    """The seven of the paper, without any slopes."""
    at = split(NAMES, values)
    gamma1, gamma2, rho = at.own
    return Parameters(at.N, at.alpha, gamma1, gamma2, rho, at.tau, at.theta)


def slope_coordinate(slope: Array) -> Array:
    return jnp.log1p(slope / SLOPE_KNEE)


def slope_at(coordinate: Array) -> Array:
    return SLOPE_KNEE * jnp.expm1(coordinate)


def to_coordinates(gamma: Gamma[Array], setting: CopasSetting) -> Array:
    """γ in the user's units as solver variables. NaN stays NaN, except for γ2 at anchor 0."""
    frame, axis = setting.frame, setting.axis
    return jnp.stack(
        [
            (gamma.theta - frame.centre) / (frame.unit * frame.theta_step),
            tau_variable((gamma.tau / frame.unit) ** 2, frame),
            jnp.arctanh(gamma.rho),
            gamma.gamma1 + jnp.where(axis.anchor == 0, 0, gamma.gamma2 * axis.anchor),
            slope_coordinate(gamma.gamma2 / axis.median),
        ]
    )


def natural(x: Array, frame: Frame) -> tuple[list[Array], list[Array], list[Array]]:
    """(θ, τ², ρ, intercept, slope) in standard units, and their first and second derivatives."""
    tau2, rho = tau2_at(x[TAU], frame), jnp.tanh(x[RHO])
    one, tau2_rate, rho_rate = jnp.ones_like(rho), tau2 + frame.tau2_knee, 1 - rho * rho
    values = [frame.theta_step * x[THETA], tau2, rho]
    first = [frame.theta_step, tau2_rate, rho_rate]
    second = [0 * one, tau2_rate, -2 * rho * rho_rate]
    if x.shape[0] > INTERCEPT:
        slope = slope_at(x[SLOPE])
        values += [x[INTERCEPT], slope]
        first += [one, slope + SLOPE_KNEE]
        second += [0 * one, slope + SLOPE_KNEE]
    return values, first, second


def to_gamma(x: Array, setting: CopasSetting, tau2_floor: float = 0.0) -> Gamma[Array]:
    """Solver variables as γ in the user's units."""
    frame, (theta, tau2, rho, *curve) = setting.frame, natural(x, setting.frame)[0]
    gamma1, gamma2 = setting.held.gamma1, setting.held.gamma2
    if curve:
        gamma2 = curve[1] * setting.axis.median
        gamma1 = curve[0] - gamma2 * setting.axis.anchor
    tau = safe_sqrt(tau2 + tau2_floor)
    return Gamma(gamma1, gamma2, rho, frame.unit * tau, frame.centre + frame.unit * theta)


def curve_values(curve: list[Array], setting: CopasSetting) -> Array:
    """Each study's u, from (intercept, slope) unless the curve is held."""
    if setting.u is not None:
        return setting.u
    return certain_if_exempt(curve[0] + curve[1] * setting.axis.reach, setting.known)


def certain_if_exempt(u: Array, known: Knowledge[Array]) -> Array:
    return u if known.exempt is None else jnp.where(known.exempt, CERTAIN, u)
