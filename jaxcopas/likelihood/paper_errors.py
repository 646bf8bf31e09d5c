"""The distribution of standard errors in the paper's simulations."""

import jax
import jax.numpy as jnp
from jax import Array

PAPER_MEAN, PAPER_SD = 0.25, 0.5**0.5


def paper_standard_errors(key: Array, shape: tuple[int, ...]) -> Array:
    """s = |0.25 + √0.5 · z|: the paper's N(0.25, 0.5), where 0.5 is the variance."""
    return jnp.abs(PAPER_MEAN + PAPER_SD * jax.random.normal(key, shape))
