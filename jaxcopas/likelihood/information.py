"""The expected information of the paper's Theorems 1 and 2, for a discrete distribution of s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import RHO, TAU2, THETA, U, propensity, study_terms
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.likelihood.special import density, log_phi, ndtr

# The standardised effect is integrated over ± this.
REACH = 9.0


class CurveMoments(NamedTuple):
    """α = E f3, φ1 = E 1/f3 and φ2 = E ∇log f3, where f3 = Φ(γ1 + γ2/s)."""

    alpha: Array
    phi1: Array
    phi2: Array


def curve_moments(gamma: Gamma[Array], se: Array, weights: Array) -> CurveMoments:
    u = gamma.gamma1 + gamma.gamma2 / se
    mills = weights * log_phi(u).mills
    phi2 = jnp.stack([mills.sum(), (mills / se).sum()])
    return CurveMoments(weights @ ndtr(u), jnp.where(weights > 0, weights / ndtr(u), 0).sum(), phi2)


def conditional_information(gamma: Gamma[Array], se: Array, weights: Array, nodes: int) -> Array:
    """V_c = E[f1 · S Sᵀ], with S the score of log(f1 f2 / f3).

    Multiplying out S gives the paper's four terms. The trapezoidal rule over the effect
    converges geometrically, since the integrand is smooth and has Gaussian tails.
    """
    z = jnp.linspace(-REACH, REACH, nodes)[:, None]
    u, tau2 = gamma.gamma1 + gamma.gamma2 / se, gamma.tau**2
    at = (gamma.theta, tau2, gamma.rho, u, gamma.theta + z * jnp.sqrt(tau2 + se * se), se)
    first = study_terms(*at).first
    by_u = first[U] - log_phi(u).mills
    score = jnp.stack([by_u, by_u / se, first[RHO], 2 * gamma.tau * first[TAU2], first[THETA]])
    mass = weights * density(z) * ndtr(propensity(*at)) * (2 * REACH / (nodes - 1))
    return jnp.einsum("izs,jzs->ij", score * mass, score)


def marginal_information(moments: CurveMoments) -> Array:
    """V_m, in (N/N0, α, γ1, γ2). It is infinite for a flat curve, where γ1 alone fixes α."""
    alpha, phi1, phi2 = moments
    miss, spread = 1 - alpha, 1 - alpha * phi1
    counts = jnp.array([[alpha, 1], [1, (1 - phi1) / spread]]) / miss
    cross = jnp.stack([jnp.zeros(2), phi2 / spread])
    return jnp.block([[counts, cross], [cross.T, -alpha * jnp.outer(phi2, phi2) / spread]])


def omega(v_c: Array, v_m: Array) -> Array:
    """Ω, in (N/N0, α, γ)."""
    return jnp.pad(v_c, (2, 0)) + jnp.pad(v_m, (0, 3))
