"""Derivatives of a minimiser by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def _inverse(matrix: Array) -> Array:
    """Gauss–Jordan without pivoting, which the Hessian at a minimum does not need."""
    size = len(matrix)
    system = jnp.hstack([matrix, jnp.eye(size)])
    for index in range(size):
        row = system[index] / system[index, index]
        system = (system - system[:, index, None] * row).at[index].set(row)
    return system[:, size:]


def as_function_of_inputs(gradient: Callable[[Array], Array], x: Array, free: Array) -> Array:
    """The minimiser x, differentiable in whatever `gradient` closes over, to any order.

    The free variables move so that their gradient stays zero; the others stay where they are.
    """
    x = lax.stop_gradient(x)

    def condition(point: Array) -> Array:
        return jnp.where(free, gradient(point), point - x)

    def solve_linear(linearised: Callable[[Array], Array], right: Array) -> Array:
        return _inverse(jax.jacfwd(linearised)(jnp.zeros_like(x))) @ right

    return lax.custom_root(condition, x, lambda _, solution: solution, solve_linear)
