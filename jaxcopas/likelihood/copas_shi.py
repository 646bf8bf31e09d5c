"""The Copas–Shi model, in which s is a study's standard error given that it was published.

With m = φ(u)/Φ(u), the variance before selection is σ² = s² / (1 − ρ² m (u + m)). It takes the
place of s² in the density and in v of `effects`, while u = γ1 + γ2/s still uses s.
"""

from jax import Array, lax

from jaxcopas.likelihood.effects import log_density, propensity
from jaxcopas.likelihood.normal import log_ndtr, log_phi


def unselected_se(rho: Array, u: Array, se: Array) -> Array:
    """σ, which selection shrinks to the reported s."""
    selection = log_phi(u)
    return se * lax.rsqrt(1 - rho * rho * selection.mills * selection.gap)


def study_loglik(mean: Array, tau2: Array, rho: Array, u: Array, y: Array, se: Array) -> Array:
    """The log density of a published effect, without its 2π and the constant −log Φ(u).

    `mean` is θ, or θ + β·s in the test of residual asymmetry.
    """
    sigma = unselected_se(rho, u, se)
    return log_density(mean, tau2, y, sigma) + log_ndtr(propensity(mean, tau2, rho, u, y, sigma))
