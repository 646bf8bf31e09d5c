"""Draw studies from the Copas model."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.parameters import Gamma

PAPER_MEAN, PAPER_SD = 0.25, 0.5**0.5


def paper_standard_errors(key: Array, shape: tuple[int, ...]) -> Array:
    """s = |0.25 + √0.5 · z|: the paper's N(0.25, 0.5), where 0.5 is the variance."""
    return jnp.abs(PAPER_MEAN + PAPER_SD * jax.random.normal(key, shape))


def draw_studies(key: Array, gamma: Gamma, se: Array) -> tuple[Array, Array]:
    """Effects y = θ + τ·b + s·ε, and whether γ1 + γ2/s + δ > 0, where corr(ε, δ) = ρ."""
    between, within, independent = jax.random.normal(key, (3, *se.shape))
    delta = gamma.rho * within + jnp.sqrt(1 - gamma.rho**2) * independent
    published = gamma.gamma1 + gamma.gamma2 / se + delta > 0
    return gamma.theta + gamma.tau * between + se * within, published
