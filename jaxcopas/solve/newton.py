"""A bounded, damped Newton method on exact Hessians, as a jaxopt solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.solve.backend import IterativeSolver, OptStep
from jaxcopas.solve.step import Bounds, newton_step

_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-10


class NewtonState(NamedTuple):
    """The objective at the accepted point, and the point to be tried next."""

    iter_num: Array
    error: Array
    value: Array
    grad: Array
    hessian: Array
    aux: Any
    trial: Array
    radius: Array


@dataclass(eq=False)
class BoundedNewton(IterativeSolver):
    """Minimise a smooth function of a few variables over a box.

    Call ``run(start, (lower, upper), *args)``; a variable with lower = upper is held. Each
    update evaluates the objective once, at a point inside the box, and a non-finite value
    only shortens the step. The variables should be of order one.

    Parameters
    ----------
    fun
        ``fun(x, *args)``: the value, whose derivatives JAX then takes. With
        ``has_derivatives``, the tuple (value, gradient, Hessian, aux).
    tol
        Stop once ``state.error``, the squared Newton decrement, is this small.
    """

    fun: Callable[..., Any]
    has_derivatives: bool = False
    maxiter: int = 100
    tol: float = 1e-13
    jit: bool = True
    unroll: bool = False
    verbose: bool = False
    # jaxopt's own rule is reverse-mode only; see `solve.implicit`.
    implicit_diff: bool = False

    def __post_init__(self) -> None:
        # The base class would jit `update` on its own, which only adds tracing time.
        self.evaluate = jax.jit(self.fun if self.has_derivatives else self._differentiate)

    def _differentiate(self, x: Array, *args: Any) -> tuple[Array, Array, Array, None]:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, grad = jax.value_and_grad(self.fun)(x, *args)
            return grad, (value, grad)

        hessian, (value, grad) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, grad, hessian, None

    def init_state(self, init_params: Array, bounds: Bounds, *args: Any) -> NewtonState:
        """A state that has evaluated nothing yet, so a program holds the objective once."""
        start = jnp.clip(init_params, *bounds)
        shapes = jax.eval_shape(self.evaluate, start, *args)
        value, grad, hessian, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        unknown = value + jnp.inf
        radius = value + _FIRST_RADIUS
        return NewtonState(jnp.zeros((), int), unknown, unknown, grad, hessian, aux, start, radius)

    def update(self, params: Array, state: NewtonState, bounds: Bounds, *args: Any) -> OptStep:
        """Try the pending point, keep the better of the two, and choose the next."""
        return self.advance(params, state, bounds, self.evaluate(state.trial, *args))

    def advance(self, params: Array, state: NewtonState, bounds: Bounds, tried: Any) -> OptStep:
        """`update`, given the objective at the pending point. Further axes are as in `step`."""
        first = state.iter_num == 0
        step = state.trial - params
        expected = -(step * (state.grad + 0.5 * (state.hessian * step).sum(axis=1))).sum(axis=0)
        rounding = 64 * jnp.finfo(params.dtype).eps * (jnp.abs(tried[0]) + 100)
        usable = jnp.isfinite(tried[0] + tried[2].sum(axis=(0, 1)))
        # In units of rounding. XLA keeps a quotient, where it would repeat a sum for each use.
        gain = jnp.where(usable, state.value - tried[0], -jnp.inf) / rounding
        accepted = gain >= -1

        length = jnp.abs(step).max(axis=0)
        grown = jnp.clip(2 * length, state.radius, _LARGEST_RADIUS)
        radius = jnp.where(gain >= 0.25 * expected / rounding - 1, grown, 0.5 * length)
        radius = jnp.where(accepted, radius, 0.25 * length)
        radius = jnp.where(first, state.radius * accepted, radius)

        held = (params, state.value, state.grad, state.hessian, state.aux)
        params, value, grad, hessian, aux = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (state.trial, *tried), held
        )
        trial, error = newton_step(params, grad, hessian, bounds, radius)
        error = jnp.where(jnp.isfinite(value + error), error, jnp.inf)
        state = NewtonState(state.iter_num + 1, error, value, grad, hessian, aux, trial, radius)
        return OptStep(params=params, state=state)

    def running(self, state: NewtonState) -> Array:
        """Whether another update is due."""
        moving = (state.radius > _SMALLEST_RADIUS) & (state.iter_num < self.maxiter)
        return moving & (state.error > self.tol)

    def _cond_fun(self, inputs: Any) -> Array:
        return self.running(inputs[0][1])

    def optimality_fun(self, params: Array, bounds: Bounds, *args: Any) -> Array:
        """The projected gradient, which is zero at a solution."""
        return params - jnp.clip(params - self.evaluate(params, *args)[1], *bounds)
