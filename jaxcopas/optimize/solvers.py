"""jaxopt solvers: our Newton's method as one, and jaxopt's and optax's own on the same tasks.

Whichever optimiser is used, the Newton decrement at its last point decides whether it converged.
"""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.optimize.newton import (
    Argument,
    Aux,
    Bounds,
    Evaluation,
    Minimum,
    Newton,
    NewtonState,
    Task,
    newton_step,
)
from jaxcopas.optimize.problem import Optimiser

# This is the only import of jaxopt, which would otherwise say that it is no longer maintained.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message="JAXopt is no longer maintained")
    import jaxopt
    from jaxopt.base import IterativeSolver, OptStep

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

    # The point, the optimiser's state, the steps taken, and whether to take another.
    _Descent = tuple[Array, OptState, Array | int, Array | bool]


@dataclass(eq=False)
class BoundedNewton(Newton, IterativeSolver):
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

    jit: bool = True
    unroll: bool = False
    verbose: bool = False
    implicit_diff: bool = False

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
        return OptStep(*self.advance(params, state, bounds, self.evaluate(state.trial, *args)))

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


NAMED: dict[str, Optimiser] = {
    "newton": BoundedNewton,
    "lbfgsb": jaxopt.LBFGSB,
    "lbfgs": jaxopt.LBFGS,
    "bfgs": jaxopt.BFGS,
}
_DEFAULTS = {"tol": 1e-6, "maxiter": 200, "verbose": False}
_OPTAX_STEPS = 2000
# A schedule may begin at a rate of 0, so standing still in these first steps is not being stuck.
_WARM_UP = 10
# A variable this close to a bound is taken to be on it.
_SNAP = 1e-6


def is_solver(solver: object) -> bool:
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


def _with_optax(
    transformation: "GradientTransformation", loss: Callable[[Array], Array], start: Array
) -> Array:
    import optax

    optimiser = optax.with_extra_args_support(transformation)

    def step(carry: "_Descent") -> "_Descent":
        z, state, count, _ = carry
        value, grad = jax.value_and_grad(loss)(z)
        updates, state = optimiser.update(grad, state, z, value=value, grad=grad, value_fn=loss)
        # A line search that fails takes no step, and would fail again.
        stuck = (count > _WARM_UP) & ~(jnp.abs(updates).max() > 1e-12)
        moving = (jnp.abs(grad).max() > _DEFAULTS["tol"]) & ~stuck
        return jnp.where(moving, z + updates, z), state, count + 1, moving

    def unfinished(carry: "_Descent") -> Array | bool:
        _, _, count, moving = carry
        return moving & (count < _OPTAX_STEPS)

    initial: _Descent = (start, optimiser.init(start), 0, True)
    return lax.while_loop(unfinished, step, initial)[0]


def _descend(
    solver: Optimiser, loss: Callable[[Array], Array], start: Array, bounds: Bounds
) -> Array:
    def unbounded(z: Array) -> Array:
        return loss(_unfolded(z, bounds))

    # An optax transformation is a named tuple of two functions.
    if isinstance(solver, tuple):
        return _unfolded(_with_optax(solver, unbounded, _folded(start, bounds)), bounds)
    settings = {"implicit_diff": False, "unroll": False}
    kind: Callable[..., IterativeSolver]
    if isinstance(solver, IterativeSolver):
        kind, make = type(solver), partial(dataclasses.replace, solver, **settings)
    else:
        assert callable(solver)
        given: partial[IterativeSolver] = partial(solver)
        kind, defaults = given.func, dict(_DEFAULTS)
        if hasattr(kind, "stop_if_linesearch_fails"):
            defaults["stop_if_linesearch_fails"] = True
        make = partial(kind, **defaults | given.keywords | settings)
    if kind is jaxopt.LBFGSB:
        # It can step outside its bounds (google/jaxopt#590), where the loss may be undefined.
        inside = make(fun=lambda x: loss(x + lax.stop_gradient(jnp.clip(x, *bounds) - x)))
        return inside.run(start, bounds=bounds).params
    if kind is jaxopt.ProjectedGradient:
        return make(fun=loss, projection=jaxopt.projection.projection_box).run(start, bounds).params
    return _unfolded(make(fun=unbounded).run(_folded(start, bounds)).params, bounds)


def run_each(
    solver: Optimiser,
    evaluate: Callable[[Array, Argument], Evaluation[Aux]],
    task: Callable[[Array], Task[Argument]],
    wanted: Array,
    lanes: int,
) -> Minimum[Aux]:
    """Minimise task i wherever wanted[i], as `run_queue` does, but `lanes` tasks in lockstep."""
    size = wanted.shape[0]
    lanes = min(lanes, size)
    (order,) = jnp.nonzero(wanted, size=size + lanes, fill_value=size)

    # The optimiser differentiates this, and so receives the gradient that `evaluate` gives.
    @jax.custom_jvp
    def value(x: Array, argument: Argument) -> Array:
        return evaluate(x, argument)[0]

    @value.defjvp
    def value_jvp(
        primals: tuple[Array, Argument], tangents: tuple[Array, Argument]
    ) -> tuple[Array, Array]:
        result, gradient = evaluate(*primals)[:2]
        return result, gradient @ tangents[0]

    def solve(index: Array) -> Minimum[Aux]:
        start, (lower, upper), argument = task(jnp.where(index < size, index, order[0]))

        def loss(x: Array) -> Array:
            return value(jnp.where(lower < upper, x, lower), argument)

        x = _descend(solver, loss, jnp.clip(start, lower, upper), (lower, upper))
        x = jnp.where(x < lower + _SNAP, lower, jnp.where(x > upper - _SNAP, upper, x))
        result, gradient, hessian, aux = evaluate(x, argument)
        error = newton_step(x, gradient, hessian, (lower, upper), jnp.ones(()))[1]
        usable = jnp.isfinite(result + error)
        result, error = jnp.where(usable, result, jnp.inf), jnp.where(usable, error, jnp.inf)
        return Minimum(x, result, error, steps=jnp.zeros(()), aux=aux)

    def chunk(number: Array, results: Minimum[Aux]) -> Minimum[Aux]:
        index = lax.dynamic_slice_in_dim(order, number * lanes, lanes)
        found = jax.vmap(solve)(index)
        return jax.tree.map(lambda all_, new: all_.at[index].set(new, mode="drop"), results, found)

    start, _, argument = task(jnp.zeros((), int))
    aux = jax.eval_shape(evaluate, start, argument)[3]
    never = jnp.full(size, jnp.inf)
    blank = Minimum(
        x=jnp.zeros((size, *start.shape)),
        value=never,
        error=never,
        steps=jnp.zeros(size),
        aux=jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), aux),
    )
    return lax.fori_loop(0, -(-wanted.sum() // lanes), chunk, blank)
