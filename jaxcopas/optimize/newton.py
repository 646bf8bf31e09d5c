"""A damped Newton's method inside a box, with a trust region, for many problems at once.

Any further axes of the arguments hold separate problems. They come last, where `vmap` would put
them first, because only then does a CPU work on several problems with one instruction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.runtime.device import on_accelerator, packed

# Any pytrees: what an objective takes after x, and what it returns after its Hessian.
Argument = TypeVar("Argument")
Aux = TypeVar("Aux")

Bounds: TypeAlias = tuple[Array, Array]
# An objective at one point: (value, gradient, Hessian, aux).
Evaluation: TypeAlias = tuple[Array, Array, Array, Aux]
# One minimisation: its start, its bounds, and what the objective takes after x.
Task: TypeAlias = tuple[Array, Bounds, Argument]

# A minimum is reached if the optimality error, about twice the gain still to be had, is below this.
CONVERGED = 1e-8
# Curvature below this counts as flat. Callers scale their variables to be of order one.
FLAT = 1e-8
# Curvature below minus this marks a saddle rather than rounding on a flat direction.
_SADDLE = 1e-4
# The code for a step by entry grows as the cube of the number of variables.
_MOST_BY_ENTRY = 10
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-10


def _positions(array: Array, axis: int) -> Array:
    """Each element's index along `axis`."""
    return lax.broadcasted_iota(int, array.shape, axis)


def _damped(pivot: Array, right: Array, radius: Array) -> tuple[Array, Array, Array]:
    """A pivot and right-hand side that step downhill, and their part in the optimality error."""
    error = right**2 / jnp.maximum(pivot, FLAT) + jnp.maximum(-pivot - _SADDLE, 0)
    damped = jnp.maximum(jnp.maximum(jnp.abs(pivot), FLAT), jnp.abs(right) / radius)
    # On a saddle the gradient may vanish; push off it all the same.
    least = jnp.where(pivot < -_SADDLE, 0.25 * radius * damped, 0)
    return (
        damped,
        jnp.where(right < 0, jnp.minimum(right, -least), jnp.maximum(right, least)),
        error,
    )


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
        pivot, right = lax.dynamic_index_in_dim(row, index, keepdims=False), row[-1]
        damped, right, gain = _damped(pivot, right, radius)
        error += gain
        row = jnp.where(_positions(row, 0) == size, right, row) / damped
        return jnp.where(_positions(system, 0) == index, row, system - column[:, None] * row), error

    system, error = lax.fori_loop(0, size, sweep, (system, jnp.zeros_like(radius)))
    return system[:, -1], error


def _eliminate_by_entry(rows: list[list[Array]], radius: Array) -> tuple[list[Array], Array]:
    """`_eliminate`, of which only the upper triangle is read."""
    size, error, scaled = len(rows), jnp.zeros_like(radius), []
    for i in range(size):
        damped, right, gain = _damped(rows[i][i], rows[i][-1], radius)
        error, rate = error + gain, 1 / damped
        scaled.append([entry * rate for entry in (*rows[i][:-1], right)])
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


class NewtonState(NamedTuple, Generic[Aux]):
    """The objective at the accepted point, and the point to be tried next.

    Attributes
    ----------
    iter_num
        The updates made so far.
    error
        The squared Newton decrement, about twice the fall still to be had, plus any negative
        curvature. It is infinite until the objective has been finite somewhere.
    value, grad, hessian
        The objective and its derivatives at the accepted point.
    aux
        What `fun` returned after the Hessian there, or None without ``has_derivatives``.
    trial
        The point that the next update evaluates.
    radius
        The furthest that `trial` may be from the accepted point, in any variable.
    """

    iter_num: Array
    error: Array
    value: Array
    grad: Array
    hessian: Array
    aux: Aux
    trial: Array
    radius: Array


class Update(NamedTuple, Generic[Aux]):
    """The accepted point, and its state."""

    params: Array
    state: NewtonState[Aux]


class Minimum(NamedTuple, Generic[Aux]):
    """Where a task ended. One that was switched off or infeasible has an infinite value.

    `value`, `error` and `aux` are those of `NewtonState` at x, and `steps` counts the updates.
    """

    x: Array
    value: Array
    error: Array
    steps: Array
    aux: Aux


@dataclass(eq=False)
class Newton:
    """The updates of the method. `BoundedNewton` documents the fields, and adds jaxopt's loop."""

    fun: Callable[..., Array | Evaluation[object]]
    has_derivatives: bool = False
    maxiter: int = 100
    tol: float = 1e-13

    def __post_init__(self) -> None:
        self.evaluate = jax.jit(self.fun if self.has_derivatives else self._differentiate)

    def _differentiate(self, x: Array, *args: object) -> Evaluation[None]:
        return with_derivatives(lambda x: (cast(Array, self.fun(x, *args)), None), x)

    def init_state(self, init_params: Array, bounds: Bounds, *args: object) -> NewtonState:
        """The state before the first update.

        It evaluates nothing, since XLA would then compile a second copy of the objective.

        Parameters
        ----------
        init_params
            The start, which is moved into the box if it is outside.
        bounds
            (lower, upper), each shaped like the start.
        *args
            Passed on to `fun`.

        Returns
        -------
        NewtonState
            With the start as its `trial`, and an infinite value and error.
        """
        start = jnp.clip(init_params, *bounds)
        shapes = jax.eval_shape(self.evaluate, start, *args)
        value, grad, hessian, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        unknown = value + jnp.inf
        radius = value + _FIRST_RADIUS
        return NewtonState(
            iter_num=jnp.zeros((), int),
            error=unknown,
            value=unknown,
            grad=grad,
            hessian=hessian,
            aux=aux,
            trial=start,
            radius=radius,
        )

    def advance(
        self,
        params: Array,
        state: NewtonState[Aux],
        bounds: Bounds,
        tried: Evaluation[Aux],
        ready: Array | bool = True,
    ) -> Update[Aux]:
        """`update`, for a caller that has evaluated the objective itself.

        Parameters
        ----------
        params, state, bounds
            As for `update`. Every array may have one more axis, last, of separate problems.
        tried
            The value, gradient, Hessian and aux at ``state.trial``.
        ready
            False where `tried` is not yet to be used, so that the same point is tried again.

        Returns
        -------
        Update
            The new `params` and `state`.
        """
        trial_value, _, trial_hessian, _ = tried
        first = state.iter_num == 0
        step = state.trial - params
        expected = -(step * (state.grad + 0.5 * (state.hessian * step).sum(axis=1))).sum(axis=0)
        rounding = 64 * jnp.finfo(params.dtype).eps * (jnp.abs(trial_value) + 100)
        usable = jnp.isfinite(trial_value + trial_hessian.sum(axis=(0, 1)))
        # The fall in the objective, in units of its rounding error. XLA recomputes cheap arithmetic
        # in every kernel that uses it, but stores the result of a division: so this runs once.
        gain = jnp.where(usable, state.value - trial_value, -jnp.inf) / rounding
        accepted = (gain >= -1) & ready

        # Widen the radius if the fall was a quarter of that expected or more; else narrow it.
        length = jnp.abs(step).max(axis=0)
        grown = jnp.clip(2 * length, state.radius, _LARGEST_RADIUS)
        radius = jnp.where(gain >= 0.25 * expected / rounding - 1, grown, 0.5 * length)
        radius = jnp.where(accepted, radius, 0.25 * length)
        radius = jnp.where(first, state.radius * accepted, radius)
        radius = jnp.where(ready, radius, state.radius)

        current = (params, state.value, state.grad, state.hessian, state.aux)
        kept = jax.tree.map(partial(jnp.where, accepted), (state.trial, *tried), current)
        if params.ndim > 1:
            kept, radius = packed((kept, radius))
        params, value, grad, hessian, aux = kept
        trial, error = newton_step(params, grad, hessian, bounds, radius)
        error = jnp.where(jnp.isfinite(value + error), error, jnp.inf)
        state = NewtonState(
            iter_num=state.iter_num + ready,
            error=error,
            value=value,
            grad=grad,
            hessian=hessian,
            aux=aux,
            trial=trial,
            radius=radius,
        )
        return Update(params, state)

    def running(self, state: NewtonState[Aux]) -> Array:
        """Whether another update is due.

        Parameters
        ----------
        state
            From the last update.

        Returns
        -------
        jax.Array
            False once `tol` or `maxiter` is reached, or the radius has shrunk to nothing.
        """
        moving = (state.radius > _SMALLEST_RADIUS) & (state.iter_num < self.maxiter)
        return moving & (state.error > self.tol)


def with_derivatives(function: Callable[[Array], tuple[Array, Aux]], x: Array) -> Evaluation[Aux]:
    """The value and aux that `function` returns at x, with JAX's gradient and Hessian."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array, Aux]]:
        (value, aux), grad = jax.value_and_grad(function, has_aux=True)(x)
        return grad, (value, grad, aux)

    hessian, (value, grad, aux) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, grad, hessian, aux
