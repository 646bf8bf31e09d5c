"""One damped Newton step inside a box, and the measure of optimality that comes with it.

Any further axes of the arguments hold separate problems. They come last, where `vmap` would put
them first, because only then does a CPU work on several problems with one instruction.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.solve.device import on_accelerator

Bounds = tuple[Array, Array]

# A minimum is reached if the optimality error, about twice the gain still to be had, is below this.
CONVERGED = 1e-8
# Curvature below this counts as flat. Callers scale their variables to be of order one.
FLAT = 1e-8
# Curvature below minus this marks a saddle rather than rounding on a flat direction.
_SADDLE = 1e-4
# The code for a step by entry grows as the cube of the number of variables.
_MOST_BY_ENTRY = 10


def _positions(array: Array, axis: int) -> Array:
    """Each element's index along `axis`."""
    return lax.broadcasted_iota(int, array.shape, axis)


def _damped(pivot: Array, pull: Array, radius: Array) -> tuple[Array, Array, Array]:
    """A pivot and right-hand side that step downhill, and their part in the optimality error."""
    error = pull**2 / jnp.maximum(pivot, FLAT) + jnp.maximum(-pivot - _SADDLE, 0)
    damped = jnp.maximum(jnp.maximum(jnp.abs(pivot), FLAT), jnp.abs(pull) / radius)
    # On a saddle the gradient may vanish; push off it all the same.
    least = jnp.where(pivot < -_SADDLE, 0.25 * radius * damped, 0)
    return damped, jnp.where(pull < 0, jnp.minimum(pull, -least), jnp.maximum(pull, least)), error


def _eliminate(system: Array, radius: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination of [H | −g], raising pivots until the step goes downhill.

    Only the pivots that need it are damped, so a flat direction does not slow the others.
    Returns the step and the optimality error.
    """
    size = system.shape[0]

    def sweep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        system, error = carry
        row = lax.dynamic_index_in_dim(system, index, 0, keepdims=False)
        column = lax.dynamic_index_in_dim(system, index, 1, keepdims=False)
        pivot, pull = lax.dynamic_index_in_dim(row, index, keepdims=False), row[-1]
        damped, pull, gain = _damped(pivot, pull, radius)
        error += gain
        row = jnp.where(_positions(row, 0) == size, pull, row) / damped
        return jnp.where(_positions(system, 0) == index, row, system - column[:, None] * row), error

    system, error = lax.fori_loop(0, size, sweep, (system, jnp.zeros_like(radius)))
    return system[:, -1], error


def _eliminate_by_entry(rows: list[list[Array]], radius: Array) -> tuple[list[Array], Array]:
    """`_eliminate`, of which only the upper triangle is read."""
    size, error, scaled = len(rows), jnp.zeros_like(radius), []
    for i in range(size):
        damped, pull, gain = _damped(rows[i][i], rows[i][-1], radius)
        error, rate = error + gain, 1 / damped
        scaled.append([entry * rate for entry in (*rows[i][:-1], pull)])
        for below in range(i + 1, size):
            rows[below] = [
                a - rows[i][below] * b for a, b in zip(rows[below], scaled[i], strict=True)
            ]
    step = [row[-1] for row in scaled]
    for i in reversed(range(size)):
        step[i] -= sum(scaled[i][j] * step[j] for j in range(i + 1, size))
    return step, error


def _step_by_entry(
    x: Array, gradient: Array, hessian: Array, bounds: Bounds, radius: Array
) -> tuple[Array, Array]:
    """`newton_step` with a line of code for each entry, which a GPU's compiler fuses."""
    (lower, upper), each, errors = bounds, range(len(x)), []
    pinned = [
        ((x[i] <= lower[i]) & (gradient[i] >= 0)) | ((x[i] >= upper[i]) & (gradient[i] <= 0))
        for i in each
    ]
    target = list(x)
    for _ in range(2):
        moved = [jnp.where(pinned[i], target[i] - x[i], 0) for i in each]
        rows = [
            [jnp.where(pinned[i] | pinned[j], i == j, hessian[i, j]) for j in each]
            + [jnp.where(pinned[i], 0, -gradient[i] - sum(hessian[i, j] * moved[j] for j in each))]
            for i in each
        ]
        step, error = _eliminate_by_entry(rows, radius)
        errors.append(error)
        shrink = radius / reduce(jnp.maximum, map(jnp.abs, step), radius)
        for i in each:
            reach = x[i] + step[i] * shrink
            target[i] = jnp.where(pinned[i], target[i], jnp.clip(reach, lower[i], upper[i]))
            pinned[i] |= (reach < lower[i]) | (reach > upper[i])
    # Without the barrier, XLA would solve the system again for each entry that it stacks.
    target, error = lax.optimization_barrier((target, errors[0]))
    return jnp.stack(target), error


def newton_step(
    x: Array, gradient: Array, hessian: Array, bounds: Bounds, radius: Array
) -> tuple[Array, Array]:
    """The next point, within `radius` of x in each variable, and the error at x.

    The error is the squared Newton decrement over the variables that are free to move (twice
    the gain still expected), plus any negative curvature. It is zero only at a local minimum.
    Variables that the first solve drives past a bound are put on it and the rest solved again.
    """
    if on_accelerator() and len(x) <= _MOST_BY_ENTRY:
        return _step_by_entry(x, gradient, hessian, bounds, radius)
    identity = _positions(hessian, 0) == _positions(hessian, 1)

    def solve(attempt: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pinned, target, first_error = carry
        # Move the known part of the step to the right-hand side, keeping the matrix symmetric.
        known = (hessian * jnp.where(pinned, target - x, 0)).sum(axis=1)
        matrix = jnp.where(pinned[:, None] | pinned, identity, hessian)
        right = jnp.where(pinned, 0, -gradient - known)
        step, error = _eliminate(jnp.concatenate([matrix, right[:, None]], axis=1), radius)
        reach = x + step * (radius / jnp.maximum(jnp.abs(step).max(axis=0), radius))
        outside = (reach < bounds[0]) | (reach > bounds[1])
        target = jnp.where(pinned, target, jnp.clip(reach, *bounds))
        return pinned | outside, target, jnp.where(attempt == 0, error, first_error)

    # The variables that sit on a bound which the descent direction pushes against.
    binding = ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))
    return lax.fori_loop(0, 2, solve, (binding, x, jnp.zeros_like(radius)))[1:]
