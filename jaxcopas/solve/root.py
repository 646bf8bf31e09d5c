"""A safeguarded scalar root finder under implicit differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MAX_STEPS = 100


def decreasing_root(
    equation: Callable[[Array], Array],
    start: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    scale: ArrayLike,
) -> Array:
    """Find where `equation` falls through zero in [lower, upper].

    Newton steps that leave the bracket become bisections. The caller proves the bracket;
    with lower = upper the answer is that point. `scale` is a distance over which the
    equation is nearly linear. The root differentiates to any order, forward and reverse,
    with respect to whatever `equation` closes over.
    """
    first, lower, upper, scale = lax.stop_gradient(
        tuple(jnp.asarray(x, float) for x in (start, lower, upper, scale))
    )
    # Convergence is quadratic, so a last step of √eps leaves an error of eps.
    eps, tiny = jnp.finfo(first.dtype).eps, jnp.finfo(first.dtype).tiny
    tolerance = eps**0.5 * scale

    def solve(function: Callable[[Array], Array], first: Array) -> Array:
        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, steps_left = carry
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            # The step has the value's sign, even where the slope is wrong or lost.
            step = value / jnp.fmax(-slope, tiny)
            low, high = jnp.where(step > 0, x, low), jnp.where(step > 0, high, x)
            arrived = jnp.abs(step) <= tolerance
            trusted = arrived | ((x + step > low) & (x + step < high))
            x = jnp.where(trusted, jnp.clip(x + step, low, high), (low + high) / 2)
            return x, low, high, jnp.where(arrived | (high - low <= eps * scale), 0, steps_left - 1)

        initial: tuple[Array, ...] = (first, lower, upper, jnp.where(upper > lower, _MAX_STEPS, 0))
        return lax.while_loop(lambda carry: carry[3] > 0, advance, initial)[0]

    return lax.custom_root(
        equation, jnp.clip(first, lower, upper), solve, lambda g, y: y / g(jnp.ones_like(y))
    )
