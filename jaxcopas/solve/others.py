"""jaxopt's and optax's optimisers on the same tasks as our Newton method.

Whichever optimiser climbs, the Newton decrement at its last point decides whether it converged.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.solve.backend import IterativeSolver, jaxopt
from jaxcopas.solve.newton import BoundedNewton
from jaxcopas.solve.queue import Minimum, Task
from jaxcopas.solve.step import Bounds, newton_step

NAMED = {
    "newton": BoundedNewton,
    "lbfgsb": jaxopt.LBFGSB,
    "lbfgs": jaxopt.LBFGS,
    "bfgs": jaxopt.BFGS,
}
_DEFAULTS = {"tol": 1e-6, "maxiter": 200, "verbose": False}
_OPTAX_STEPS = 2000
# Schedules may begin at a rate of 0.
_WARM_UP = 10
# A variable this close to a bound is taken to be on it.
_SNAP = 1e-6


def is_solver(solver: Any) -> bool:
    """An optax transformation, or a jaxopt minimiser: its class, a partial of that, or one made."""
    import optax

    if isinstance(solver, optax.GradientTransformation):
        return True
    kind = solver.func if isinstance(solver, partial) else solver
    kind = kind if isinstance(kind, type) else type(kind)
    return issubclass(kind, IterativeSolver) and hasattr(kind, "value_and_grad")


def _unfolded(z: Array, bounds: Bounds) -> Array:
    """A smooth map from anywhere onto the box, for optimisers that know no bounds."""
    has_lower, has_upper = jnp.isfinite(bounds[0]), jnp.isfinite(bounds[1])
    lower, upper = jnp.where(has_lower, bounds[0], 0), jnp.where(has_upper, bounds[1], 0)
    between = lower + (upper - lower) * jnp.sin(z) ** 2
    one_sided = jnp.where(has_lower, lower + z * z, jnp.where(has_upper, upper - z * z, z))
    return jnp.where(has_lower & has_upper, between, one_sided)


def _folded(x: Array, bounds: Bounds) -> Array:
    """The inverse of `_unfolded`, kept off the bounds, where the map has no slope."""
    lower, upper = bounds
    share = jnp.clip(jnp.nan_to_num((x - lower) / (upper - lower)), 1e-3, 1 - 1e-3)
    distance = jnp.minimum(x - lower, upper - x)
    one_sided = jnp.where(jnp.isfinite(distance), jnp.sqrt(distance + 1e-3), x)
    return jnp.where(jnp.isfinite(upper - lower), jnp.arcsin(jnp.sqrt(share)), one_sided)


def _with_optax(transformation: Any, loss: Callable[[Array], Array], start: Array) -> Array:
    import optax

    optimiser = optax.with_extra_args_support(transformation)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, state, count, _ = carry
        value, grad = jax.value_and_grad(loss)(z)
        updates, state = optimiser.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        # A line search that fails takes no step, and would fail again.
        stuck = (count > _WARM_UP) & ~(jnp.abs(updates).max() > 1e-12)
        moving = (jnp.abs(grad).max() > _DEFAULTS["tol"]) & ~stuck
        return jnp.where(moving, z + updates, z), state, count + 1, moving

    initial = (start, optimiser.init(start), 0, True)
    return lax.while_loop(lambda c: c[3] & (c[2] < _OPTAX_STEPS), step, initial)[0]


def _descend(solver: Any, loss: Callable[[Array], Array], start: Array, bounds: Bounds) -> Array:
    def unbounded(z: Array) -> Array:
        return loss(_unfolded(z, bounds))

    if isinstance(solver, tuple):
        return _unfolded(_with_optax(solver, unbounded, _folded(start, bounds)), bounds)
    settings = {"implicit_diff": False, "unroll": False}
    kind: Any
    if isinstance(solver, IterativeSolver):
        kind, make = type(solver), partial(dataclasses.replace, solver, **settings)
    else:
        given = partial(solver)
        kind = given.func
        patience = (
            {"stop_if_linesearch_fails": True} if hasattr(kind, "stop_if_linesearch_fails") else {}
        )
        make = partial(kind, **_DEFAULTS | patience | given.keywords | settings)
    if kind is jaxopt.LBFGSB:
        # It can step outside its bounds (google/jaxopt#590), where the loss may be undefined.
        inside = make(fun=lambda x: loss(x + lax.stop_gradient(jnp.clip(x, *bounds) - x)))
        return inside.run(start, bounds=bounds).params
    if kind is jaxopt.ProjectedGradient:
        return make(fun=loss, projection=jaxopt.projection.projection_box).run(start, bounds).params
    return _unfolded(make(fun=unbounded).run(_folded(start, bounds)).params, bounds)


def run_each(
    solver: Any,
    evaluate: Callable[..., Any],
    task: Callable[[Array], Task],
    wanted: Array,
    lanes: int,
) -> Minimum:
    """As `run_queue`. ``evaluate(x, argument)`` gives (value, gradient, Hessian, aux)."""
    size = wanted.shape[0]
    lanes = min(lanes, size)
    (order,) = jnp.nonzero(wanted, size=size + lanes, fill_value=size)

    @jax.custom_jvp
    def value(x: Array, argument: Any) -> Array:
        return evaluate(x, argument)[0]

    @value.defjvp
    def value_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        result, gradient = evaluate(*primals)[:2]
        return result, gradient @ tangents[0]

    def solve(index: Array) -> Minimum:
        start, (lower, upper), argument = task(jnp.where(index < size, index, order[0]))

        def loss(x: Array) -> Array:
            return value(jnp.where(lower < upper, x, lower), argument)

        x = _descend(solver, loss, jnp.clip(start, lower, upper), (lower, upper))
        x = jnp.where(x < lower + _SNAP, lower, jnp.where(x > upper - _SNAP, upper, x))
        result, gradient, hessian, aux = evaluate(x, argument)
        error = newton_step(x, gradient, hessian, (lower, upper), jnp.ones(()))[1]
        usable = jnp.isfinite(result + error)
        result, error = jnp.where(usable, result, jnp.inf), jnp.where(usable, error, jnp.inf)
        return Minimum(x, result, error, jnp.zeros(()), aux)

    def chunk(number: Array, results: Minimum) -> Minimum:
        index = lax.dynamic_slice_in_dim(order, number * lanes, lanes)
        found = jax.vmap(solve)(index)
        return jax.tree.map(lambda all_, new: all_.at[index].set(new, mode="drop"), results, found)

    start, _, argument = task(jnp.zeros((), int))
    aux = jax.eval_shape(evaluate, start, argument)[3]
    never = jnp.full(size, jnp.inf)
    blank = Minimum(
        jnp.zeros((size, *start.shape)),
        never,
        never,
        jnp.zeros(size),
        jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), aux),
    )
    return lax.fori_loop(0, -(-wanted.sum() // lanes), chunk, blank)
