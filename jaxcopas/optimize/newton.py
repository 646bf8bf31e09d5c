"""A damped Newton's method inside a box, for many problems at once.

Any further axes of the arguments hold separate problems. They come last, where `vmap` would put
them first, because only then does a CPU work on several problems with one instruction.

A vmapped loop runs to its slowest member. Here no lane waits, and tasks that are switched off
cost nothing, so one compiled program serves a single start and a thousand.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcopas.likelihood.root import RootState
from jaxcopas.optimize.types import Argument, Aux, Evaluation
from jaxcopas.runtime.device import on_accelerator, packed, packing

if TYPE_CHECKING:
    from jaxcopas.optimize.solvers import BoundedNewton, NewtonState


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


# One minimisation: its start, its bounds, and what the objective takes after x.
Task: TypeAlias = tuple[Array, Bounds, Argument]


class Minimum(NamedTuple, Generic[Aux]):
    """Where a task ended. One that was switched off or infeasible has an infinite value.

    `value`, `error` and `aux` are those of `NewtonState` at x, and `steps` counts the updates.
    """

    x: Array
    value: Array
    error: Array
    steps: Array
    aux: Aux


class Resumable(NamedTuple):
    """An objective that needs so many roots, as ``attempt(x, argument, searches)``.

    That returns the evaluation and the searches a few steps further on. A lane tries the same point
    until they have ended, so no lane waits for another's root and a round has no loop within it.
    """

    attempt: Callable[..., tuple[Evaluation, tuple[RootState, ...]]]
    roots: int


class _Progress(NamedTuple):
    """The state of `run_queue` between one Newton step and the next."""

    places: Array  # Where in the queue each idle lane looks next.
    tasks: Array  # Each lane's task, or one past the last task if the queue had run out.
    idle: Array  # 1 where a lane's task has ended, and else 0.
    climbs: object  # Each lane's x, `NewtonState` and searches for roots, as `packing` has them.
    results: Array  # The rows of the `TaskResults`.


def _minimum(x: Array, state: "NewtonState[Aux]") -> Minimum[Aux]:
    return Minimum(x, state.value, state.error, steps=state.iter_num.astype(x.dtype), aux=state.aux)


def _put(array: Array, places: Array, rows: Array, needed: Array | int) -> Array:
    """Write each row to its place. The last place is a spare, for rows that nobody wants, as are
    all those after the first `needed`.

    A CPU runs a scatter as this loop anyway, but cannot always compile it into a larger kernel.
    """

    def put(index: Array, array: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, rows[index], places[index], 0)

    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(0, needed, put, array),
        default=lambda: array.at[places].set(rows),
    )


def row(array: Array, index: Array) -> Array:
    """``array[index]``, without the checks of the index, for which a GPU would launch kernels."""
    return jnp.take(array, index, axis=0, mode="clip")


class TaskResults(NamedTuple, Generic[Aux]):
    """Each task's `Minimum`, flattened to a row, and then a spare row."""

    rows: Array
    from_row: Callable[[Array], Minimum[Aux]]

    def minima(self) -> Minimum[Aux]:
        return jax.vmap(self.from_row)(self.rows[:-1])


def not_run(
    solver: "BoundedNewton", task: Callable[[Array], Task[Argument]], size: int
) -> TaskResults[Aux]:
    """The results of `size` tasks that were switched off."""
    blank = solver.init_state(*task(jnp.zeros((), int)))
    flat, from_row = ravel_pytree(_minimum(blank.trial, blank))
    return TaskResults(jnp.broadcast_to(flat, (size + 1, len(flat))), from_row)


def run_queue(
    solver: "BoundedNewton",
    task: Callable[[Array], Task[Argument]],
    wanted: Array,
    lanes: int,
    give_up: Callable[[Array, Array, "NewtonState[Aux]", Task[Argument]], Array] | None = None,
    earlier: TaskResults[Aux] | None = None,
    resumable: Resumable | None = None,
) -> TaskResults[Aux]:
    """Minimise task i, given by ``task(i) = (start, bounds, argument)``, wherever wanted[i].

    Each start must lie within its bounds. A task also ends as soon as
    ``give_up(i, x, state, task(i))`` is true. Those not wanted keep their `earlier` results.
    """
    size = wanted.shape[0]
    lanes = min(lanes, size)
    # `order` lists the wanted tasks, padded with `size`. `jnp.nonzero` would take twice as long.
    turn, count = jnp.where(wanted, jnp.cumsum(wanted) - 1, size), wanted.sum()
    needed = jnp.where(wanted, jnp.arange(size) + 1, 0).max()
    order = _put(jnp.full(size + 1, size), turn, jnp.arange(size), needed)[:size]

    blank = solver.init_state(*task(jnp.zeros((), int)))
    # The lanes are the last axis of the state, where a CPU can do several in one instruction.
    unstarted = jax.tree.map(lambda a: jnp.repeat(a[..., None], lanes, axis=-1), blank)
    unbegun = RootState(*[jnp.full(lanes, -1.0, blank.value.dtype)] * 4)
    at_first = unstarted.trial, unstarted, (unbegun,) * (resumable.roots if resumable else 0)
    pack, unpack = packing(at_first)

    def advance(index: Array, fresh: Array, climbs: object) -> tuple[object, Array]:
        """One update in every lane. The `fresh` lanes begin their tasks with it."""
        own = jax.vmap(task, out_axes=(-1, -1, 0))(jnp.minimum(index, size - 1))
        start, bounds, argument = own
        new = unstarted._replace(trial=start)
        begun = start, new, at_first[2]
        x, state, searches = packed(jax.tree.map(partial(jnp.where, fresh), begun, unpack(climbs)))
        ready: Array | bool = True
        if resumable:
            attempt = jax.vmap(resumable.attempt, (-1, 0, 0), -1)
            tried, searches = attempt(state.trial, argument, searches)
            ready = reduce(and_, (each.steps_left == 0 for each in searches)) | (index == size)
            searches = tuple(
                each._replace(steps_left=jnp.where(ready, -1, each.steps_left)) for each in searches
            )
        else:
            tried = jax.vmap(solver.evaluate, (-1, 0), -1)(state.trial, argument)
        climbs = pack((*solver.advance(x, state, bounds, tried, ready), searches))
        x, state, _ = unpack(climbs)
        ended = ~solver.running(state)
        if give_up:
            ended |= jax.vmap(give_up, (0, -1, -1, (-1, -1, 0)))(index, x, state, own)
        return climbs, (ended & ready) | (index == size)

    def round_of_steps(progress: _Progress) -> _Progress:
        places, index, idle, climbs, results = progress
        index = jnp.where(idle > 0, order.at[places].get(mode="fill", fill_value=size), index)
        climbs, ended = advance(index, idle > 0, climbs)
        x, state, _ = unpack(climbs)
        rows = jax.vmap(lambda found: ravel_pytree(found)[0], -1)(_minimum(x, state))
        results, idle = _put(results, index, rows, lanes), ended.astype(int)
        # The idle lanes go on from the latest task taken.
        places = jnp.cumsum(idle + jnp.where(jnp.arange(lanes) == 0, places[-1], 0))
        return _Progress(places, index, idle, climbs, results)

    def unfinished(now: _Progress) -> Array:
        taken = now.places[0] - now.idle[0]
        idle_lanes = now.places[-1] - taken
        return (idle_lanes < lanes) | (taken + 1 < count)

    results, from_row = earlier or not_run(solver, task, size)
    first = _Progress(
        places=jnp.arange(lanes),
        tasks=jnp.zeros(lanes, int),
        idle=jnp.ones(lanes, int),
        climbs=pack(at_first),
        results=results,
    )
    with jax.named_scope("rounds"):
        final = lax.while_loop(unfinished, round_of_steps, first)
    return TaskResults(final.results, from_row)
