"""ℓ plus a user's penalty, in the solver's variables.

A penalty on γ alone leaves N and α profiled out. One that reads them adds two variables:
log(1 + N − n), and a tilt of the weights p_i, which moves α through its whole useful range.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.marginal import marginal, tilted
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.likelihood.special import ndtr
from jaxcopas.likelihood.studies import total
from jaxcopas.models.copas.coordinates import CopasSetting, curve_values, natural, to_gamma
from jaxcopas.models.copas.objective import each_study, objective
from jaxcopas.optimize.penalty import Penalty
from jaxcopas.optimize.starts import Evaluation, Starts

# Keeps τ = √τ² differentiable at 0; in units of a typical variance.
_TAU2_FLOOR = 1e-12


def _with_counts(x: Array, setting: CopasSetting) -> tuple[Array, Array]:
    """ℓ, and (0, N, α)."""
    frame, held = setting.frame, setting.held
    theta, tau2, rho, *curve = natural(x[:-2], frame)[0]
    u, N = curve_values(curve, setting), frame.n + jnp.expm1(x[-2])
    counts, alpha = tilted(ndtr(-u), frame.mask, N, x[-1])
    at_held_alpha = marginal(
        ndtr(-u), frame.mask, setting.held_counts._replace(holds_N=True, N=N)
    ).value
    free = jnp.isnan(held.alpha)
    h2 = total(each_study(theta, tau2, rho, u, setting).value, frame.mask)
    aux = jnp.stack([0, N, jnp.where(free, alpha, held.alpha)])
    return h2 + jnp.where(free, counts, at_held_alpha), aux


def penalised_objective(penalty: Penalty, x: Array, setting: CopasSetting) -> Evaluation:
    """As `objective`, less the penalty."""

    def added(x: Array) -> tuple[Array, Array]:
        value, aux = _with_counts(x, setting) if penalty.uses_counts else (0, jnp.zeros(3))
        core = x[:-2] if penalty.uses_counts else x
        gamma = to_gamma(core, setting, _TAU2_FLOOR)
        return -value - penalty(Parameters(aux[1], aux[2], *gamma)), aux

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        (value, aux), first = jax.value_and_grad(added, has_aux=True)(x)
        return first, (value, first, aux)

    second, (value, first, aux) = jax.jacfwd(gradient, has_aux=True)(x)
    if penalty.uses_counts:
        return value, first, second, aux
    plain, _ = objective(x, setting)
    return plain[0] + value, plain[1] + first, plain[2] + second, plain[3]


def with_count_variables(plan: Starts, setting: CopasSetting) -> Starts:
    """Give each start its two further variables, near where ℓ alone would put them."""
    frame, held = setting.frame, setting.held

    def extended(x: Array, lower: Array, upper: Array, wanted: Array, leads: Array) -> Starts:
        curve = natural(jnp.clip(x, lower, upper), frame)[0][3:]
        miss = jnp.where(frame.mask, ndtr(-curve_values(curve, setting)), 0)
        start = jnp.stack([jnp.log1p((miss / (1 - miss)).sum()), -jnp.log1p(-0.9 * miss.max())])
        count, selects = jnp.log1p(held.N - frame.n), miss.max() > 0
        tilts = selects & jnp.isnan(held.alpha)
        least = jnp.stack([jnp.where(jnp.isnan(held.N), 0, count), -10.0 * tilts])
        most = jnp.stack([jnp.where(jnp.isnan(held.N), 30.0 * selects, count), 30.0 * tilts])
        pairs = (x, start), (lower, least), (upper, most)
        return Starts._make([*map(jnp.concatenate, pairs), wanted & ~(held.N < frame.n), leads])

    return jax.vmap(extended)(*plan)
