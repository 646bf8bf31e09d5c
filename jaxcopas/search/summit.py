"""Where a climb of the Copas model ends, and what it has found."""

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.search.coordinates import INTERCEPT, RHO, SLOPE, TAU, coefficients, to_gamma
from jaxcopas.search.objective import Setting
from jaxcopas.search.problem import Bound, Peak
from jaxcopas.solve.queue import Minimum

# A held curve above this loses one study in ten million, and says nothing about ρ.
_NEARLY_CERTAIN = 5.2


def on_plateau(x: Array, counts: Array, setting: Setting) -> Array:
    """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
    limit_is_searched = jnp.isnan(setting.held.alpha) & jnp.isnan(setting.held.gamma1)
    arrived = (counts[1] <= setting.frame.n) & (x[setting.frame.slopes + INTERCEPT] < CERTAIN)
    return limit_is_searched & arrived


def describe(found: Minimum, lower: Array, upper: Array, setting: Setting) -> Peak:
    """The end of one climb, in the user's units."""
    frame, held = setting.frame, setting.held
    x, lower, upper = (each[frame.slopes :] for each in (found.x, lower, upper))
    marginal_value, N, alpha = found.aux
    loglik = -found.value - frame.n * jnp.log(frame.unit)
    low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
    active = {Bound.max_rho: low[RHO] | high[RHO]}
    if setting.u is None:
        gamma = to_gamma(x[: SLOPE + 1], frame, held)
        no_selection = x[INTERCEPT] >= CERTAIN
        curve = [jnp.where(no_selection, jnp.nan, value) for value in gamma[:2]]
        raised = lower[SLOPE] > 0
        active[Bound.min_probability] = low[INTERCEPT] | (low[SLOPE] & raised)
        active[Bound.min_slope] = low[SLOPE] & ~raised
        active[Bound.max_slope] = high[SLOPE]
    else:
        gamma = to_gamma(x[:INTERCEPT], frame, held)
        no_selection = jnp.where(frame.mask, setting.u, jnp.inf).min() > _NEARLY_CERTAIN
        curve = list(gamma[:2])
        loglik += marginal_value
    active[Bound.min_N] = (N <= frame.n) & jnp.isnan(held.N)
    flags = sum(jnp.where(on & ~no_selection, int(bound), 0) for bound, on in active.items())
    flags += jnp.where(low[TAU], int(Bound.min_tau), 0)

    rho = jnp.where(no_selection, jnp.nan, gamma.rho)
    parameters = jnp.stack([N, alpha, *curve, rho, gamma.tau, gamma.theta])
    if frame.slopes:
        means = coefficients(jnp.roll(found.x[: frame.slopes + 1], 1), frame)
        parameters = jnp.concatenate([parameters[:-1], means])
    loglik = jnp.where(jnp.isfinite(found.value), loglik, -jnp.inf)
    return Peak(parameters, loglik, found.error, flags, no_selection, found.steps)
