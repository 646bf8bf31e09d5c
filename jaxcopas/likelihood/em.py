"""The EM algorithm of Ning, Chen and Piao (2017), and Louis's information for it.

Each published study stands for a geometric number of unpublished ones with the same y and s.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import propensity
from jaxcopas.likelihood.special import log_ndtr
from jaxcopas.likelihood.studies import log_density, total


def outcomes(
    theta: Array, tau2: Array, rho: Array, u: Array, y: Array, se: Array
) -> tuple[Array, Array]:
    """log f2·Φ(v) and log f2·Φ(−v): a study like this one, published and unpublished."""
    v, shared = propensity(theta, tau2, rho, u, y, se), log_density(theta, tau2, y, se)
    return shared + log_ndtr(v), shared + log_ndtr(-v)


def expected_missing(published: Array, unpublished: Array, mask: Array) -> Array:
    """The E-step: m = Φ(−v)/Φ(v)."""
    return jnp.exp(jnp.where(mask, unpublished - published, -jnp.inf))


def complete_loglik(published: Array, unpublished: Array, missing: Array, mask: Array) -> Array:
    """What the M-step maximises: Σ log Φ(v) + m log Φ(−v) + (m + 1) log f2."""
    return total(published + missing * unpublished, mask)


def louis_information(
    tau_theta: Array, rho: Array, u: Array, y: Array, se: Array, mask: Array
) -> Array:
    """The complete information less the missing, for (τ, θ).

    For ρ and the curve the two cancel exactly, which is why EM leaves those near their start.
    """

    def at(point: Array) -> tuple[Array, Array]:
        return outcomes(point[1], point[0] ** 2, rho, u, y, se)

    missing = expected_missing(*at(tau_theta), mask)
    complete = -jax.hessian(lambda point: complete_loglik(*at(point), missing, mask))(tau_theta)
    score = jax.jacfwd(at)(tau_theta)[1]
    return complete - (score.T * missing * (1 + missing)) @ score
