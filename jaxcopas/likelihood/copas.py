"""What each study's effect adds to ℓ under the Copas model, with its derivatives in closed form.

With V = τ² + s², e = y − θ and u = γ1 + γ2/s, a study adds log Φ(v) − ½ log V − e²/(2V), where
v = (u + ρ s e / V) / √(1 − ρ² s² / V).
"""

from typing import NamedTuple

from jax import Array, lax

from jaxcopas.likelihood.outcomes import Outcome
from jaxcopas.likelihood.special import log_phi, log_phi_over_sd
from jaxcopas.runtime.device import cpu_barrier

# The variables of `study_terms`.
THETA, TAU2, RHO, U = range(4)


class Derivatives(NamedTuple):
    """A value, its first derivatives [i], and its second derivatives [i, j] for j ≤ i.

    Those that are always zero are left out.
    """

    value: Array
    first: dict[int, Array]
    second: dict[tuple[int, int], Array]


def _shrinkage(tau2: Array, rho: Array, se: Array) -> tuple[Array, Array]:
    """s/V and 1/√(1 − ρ²s²/V)."""
    loading = se * (1 / (tau2 + se * se))
    return loading, lax.rsqrt(1 - rho * rho * se * loading)


def propensity(theta: Array, tau2: Array, rho: Array, u: Array, y: Array, se: Array) -> Array:
    """v: a study with effect y is published with probability Φ(v)."""
    loading, stretch = _shrinkage(tau2, rho, se)
    return (u + rho * loading * (y - theta)) * stretch


def propensity_by_score(rho: Array, u: Array, outcome: Outcome) -> Array:
    """v for a study with its own likelihood, whose normal score stands for (y − θ)/√V."""
    score, link = outcome.score, rho * outcome.study.null_se / outcome.sd
    return (u + link * score.mean) * lax.rsqrt(1 - link * link * (1 - score.variance))


def study_terms(
    theta: Array, tau2: Array, rho: Array, u: Array, y: Array, se: Array
) -> Derivatives:
    """Each study's term of h2 and its derivatives in (θ, τ², ρ, u).

    Automatic differentiation of `value` gives the same numbers, at several times the cost to
    trace and to run. JAX drops whichever entries a caller does not use.
    """
    weight, residual = 1 / (tau2 + se * se), y - theta
    loading, stretch = _shrinkage(tau2, rho, se)
    v = cpu_barrier(propensity(theta, tau2, rho, u, y, se))
    selection = log_phi(v)
    mills, bend = cpu_barrier((selection.mills, -selection.mills * selection.gap))
    pull = residual * weight

    # v = stretch · u + slope · residual, and log stretch has the derivatives −fade and growth.
    per_rho = loading * stretch
    slope = rho * per_rho
    fade, growth = 0.5 * slope * slope, slope * se * stretch
    by_tau2, by_rho = -slope * pull - v * fade, per_rho * residual + v * growth
    dv = [-slope, by_tau2, by_rho, stretch]
    d2v = {
        (TAU2, THETA): slope * (weight + fade),
        (TAU2, TAU2): 2 * slope * pull * (weight + fade) + v * fade * (2 * weight + 3 * fade),
        (RHO, THETA): -per_rho - slope * growth,
        (RHO, TAU2): -pull * (per_rho + slope * growth)
        - per_rho * residual * fade
        - v * (slope * per_rho + 3 * growth * fade),
        (RHO, RHO): 2 * per_rho * residual * growth + v * (se * per_rho * stretch + 3 * growth**2),
        (U, TAU2): -stretch * fade,
        (U, RHO): stretch * growth,
    }
    # The derivatives of log f2.
    normal = {THETA: pull, TAU2: 0.5 * (pull * pull - weight)}
    normal2 = {
        (THETA, THETA): -weight,
        (TAU2, THETA): -pull * weight,
        (TAU2, TAU2): weight * (0.5 * weight - pull * pull),
    }

    def second(i: int, j: int) -> Array:
        term = bend * dv[i] * dv[j] + normal2.get((i, j), 0)
        return term + mills * d2v[i, j] if (i, j) in d2v else term

    return Derivatives(
        log_phi_over_sd(v, tau2 + se * se) - 0.5 * residual * pull,
        {i: mills * dv[i] + normal.get(i, 0) for i in range(4)},
        {(i, j): second(i, j) for i in range(4) for j in range(i + 1)},
    )
