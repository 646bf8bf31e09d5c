"""A bounded, damped Newton method on exact Hessians, as a jaxopt solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.solve.backend import IterativeSolver, OptStep
from jaxcopas.solve.barriers import packed
from jaxcopas.solve.step import Bounds, newton_step
from jaxcopas.solve.types import Aux, Evaluation

_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-10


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


@dataclass(eq=False)
class BoundedNewton(IterativeSolver):
    """Minimise a smooth function of a few variables over a box.

    ``run(start, (lower, upper), *args)`` returns `params`, the minimiser, and `state`, a
    `NewtonState`. A variable with lower = upper is held. Each update evaluates the objective
    once, at a point inside the box, and a non-finite value only shortens the step. The variables
    should be of order one.

    Parameters
    ----------
    fun
        ``fun(x, *args)``: the value, whose derivatives JAX then takes. With
        ``has_derivatives``, the tuple (value, gradient, Hessian, aux).
    has_derivatives
        Whether `fun` returns that tuple.
    maxiter
        The most updates to make.
    tol
        Stop once ``state.error``, the squared Newton decrement, is this small.
    jit, unroll, verbose
        As for any jaxopt solver: whether `run` compiles its loop, unrolls it, and prints.
    implicit_diff
        Whether `run` is differentiated by jaxopt's implicit rule, which is reverse-mode only.

    Examples
    --------
    The point of the unit square that is nearest to (0.25, 3):

    >>> solver = jc.BoundedNewton(lambda x, target: ((x - target) ** 2).sum())
    >>> x, state = solver.run(jnp.zeros(2), (jnp.zeros(2), jnp.ones(2)), jnp.array([0.25, 3.0]))
    >>> [round(each, 3) for each in x.tolist()], round(float(state.value), 3)
    ([0.25, 1.0], 4.0)
    """

    fun: Callable[..., Array | Evaluation[object]]
    has_derivatives: bool = False
    maxiter: int = 100
    tol: float = 1e-13
    jit: bool = True
    unroll: bool = False
    verbose: bool = False
    implicit_diff: bool = False

    def __post_init__(self) -> None:
        # The base class would jit `update` on its own, which only adds tracing time.
        self.evaluate = jax.jit(self.fun if self.has_derivatives else self._differentiate)

    def _differentiate(self, x: Array, *args: object) -> Evaluation[None]:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, grad = jax.value_and_grad(self.fun)(x, *args)
            return grad, (value, grad)

        hessian, (value, grad) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, grad, hessian, None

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

    def update(
        self, params: Array, state: NewtonState[Aux], bounds: Bounds, *args: object
    ) -> OptStep:
        """Evaluate ``state.trial``, accept it unless it is worse, and choose the next trial.

        Parameters
        ----------
        params, state
            The accepted point and its state, from the last update or from `init_state`.
        bounds, *args
            As for `init_state`.

        Returns
        -------
        OptStep
            The new `params` and `state`.
        """
        return self.advance(params, state, bounds, self.evaluate(state.trial, *args))

    def advance(
        self,
        params: Array,
        state: NewtonState[Aux],
        bounds: Bounds,
        tried: Evaluation[Aux],
        ready: Array | bool = True,
    ) -> OptStep:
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
        OptStep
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
        return OptStep(params=params, state=state)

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

    def _cond_fun(self, inputs: tuple[tuple[Array, NewtonState[Aux]], object]) -> Array:
        # jaxopt's loop calls this to ask whether to go on.
        (_, state), _ = inputs
        return self.running(state)

    def optimality_fun(self, params: Array, bounds: Bounds, *args: object) -> Array:
        """The projected gradient, which is zero at a solution.

        Parameters
        ----------
        params
            A point in the box.
        bounds, *args
            As for `init_state`.

        Returns
        -------
        jax.Array
            Shaped like `params`.
        """
        return params - jnp.clip(params - self.evaluate(params, *args)[1], *bounds)
