"""The Copas–Shi model, in which s is a study's standard error given that it was published.

With m = φ(u)/Φ(u), the variance before selection is σ² = s² / (1 − ρ² m (u + m)). It takes the
place of s² in the density and in v of `copas`, while u = γ1 + γ2/s still uses s.
"""

from jax import Array, lax

from jaxcopas.likelihood import copas
from jaxcopas.likelihood.copas import RHO, TAU2, THETA, Derivatives
from jaxcopas.likelihood.special import log_phi


def narrowing(u: Array) -> Array:
    """m (u + m): the share of its variance that a published study's propensity loses."""
    selection = log_phi(u)
    return selection.mills * selection.gap


def unselected_se(rho: Array, narrowed: Array, se: Array) -> Array:
    """σ, which selection shrinks to the reported s."""
    return se * lax.rsqrt(1 - rho * rho * narrowed)


def study_terms(
    mean: Array, tau2: Array, rho: Array, u: Array, narrowed: Array, y: Array, se: Array
) -> Derivatives:
    """The log density of a published effect, with its derivatives in the mean, τ² and ρ.

    It is without 2π and the constant −log Φ(u). `mean` is θ, or θ + β·s in the test of residual
    asymmetry.
    """
    sigma = unselected_se(rho, narrowed, se)
    value, first, second = copas.study_terms(mean, tau2, rho, u, y, sigma)
    # The density depends only on τ² + σ² and ρσ. So as ρ moves σ, it acts like a move of τ² and a
    # larger one of ρ at a fixed σ, with these first and second derivatives.
    by_rho = (sigma * (1 / se)) ** 2
    growth = rho * narrowed * by_rho
    by_tau2 = 2 * growth * sigma**2
    bend = 2 * narrowed * by_rho * sigma**2 * (1 + 4 * rho * growth) * first[TAU2]
    bend += 3 * growth * by_rho * first[RHO]

    def moved(of_tau2: Array, of_rho: Array) -> Array:
        return by_tau2 * of_tau2 + by_rho * of_rho

    with_tau2 = moved(second[TAU2, TAU2], second[RHO, TAU2])
    second = {pair: each for pair, each in second.items() if pair[0] < RHO} | {
        (RHO, THETA): moved(second[TAU2, THETA], second[RHO, THETA]),
        (RHO, TAU2): with_tau2,
        (RHO, RHO): moved(with_tau2, moved(second[RHO, TAU2], second[RHO, RHO])) + bend,
    }
    first = {THETA: first[THETA], TAU2: first[TAU2], RHO: moved(first[TAU2], first[RHO])}
    return Derivatives(value, first, second)
