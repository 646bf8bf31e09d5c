"""Run many Newton problems through a few lanes, refilling each lane as it finishes.

A vmapped loop runs to its slowest member. Here no lane waits, and tasks that are switched off
cost nothing, so one compiled program serves a single start and a thousand.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcopas.solve.step import Bounds

if TYPE_CHECKING:
    from jaxcopas.solve.newton import BoundedNewton

Task = tuple[Array, Bounds, Any]


class Minimum(NamedTuple):
    """Where a task ended. One that was switched off or infeasible has an infinite value."""

    x: Array
    value: Array
    error: Array
    steps: Array
    aux: Any


def _summary(x: Array, state: Any) -> Minimum:
    return Minimum(x, state.value, state.error, state.iter_num.astype(x.dtype), state.aux)


def not_run(solver: "BoundedNewton", task: Callable[[Array], Task], size: int) -> Minimum:
    """The results of so many tasks that were switched off."""
    blank = solver.init_state(*task(jnp.zeros((), int)))
    return jax.tree.map(
        lambda a: jnp.broadcast_to(a, (size, *a.shape)), _summary(blank.trial, blank)
    )


def run_queue(
    solver: "BoundedNewton",
    task: Callable[[Array], Task],
    wanted: Array,
    lanes: int,
    give_up: Callable[[Array, Array, Any, Task], Array] | None = None,
    earlier: Minimum | None = None,
) -> Minimum:
    """Minimise task i, given by ``task(i) = (start, bounds, argument)``, wherever wanted[i].

    A task also ends as soon as ``give_up(i, x, state, task(i))`` is true. The tasks that are not
    wanted keep their `earlier` results.
    """
    size = wanted.shape[0]
    lanes = min(lanes, size)
    # The wanted tasks first, as from `jnp.nonzero` in half its time.
    turn, count = jnp.where(wanted, jnp.cumsum(wanted) - 1, size), wanted.sum()
    order = jnp.full(size, size).at[turn].set(jnp.arange(size), mode="drop")

    blank = solver.init_state(*task(jnp.zeros((), int)))
    # The lanes are the last axis of the solver's state; see `step`.
    unstarted = jax.tree.map(lambda a: jnp.repeat(a[..., None], lanes, axis=-1), blank)

    def advance(index: Array, fresh: Array, x: Array, state: Any) -> tuple[Array, Any, Array]:
        own = jax.vmap(task, out_axes=(-1, -1, 0))(jnp.minimum(index, size - 1))
        start, bounds, argument = own
        new = unstarted._replace(trial=jnp.clip(start, *bounds))
        x, state = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), (new.trial, new), (x, state))
        tried = jax.vmap(solver.evaluate, (-1, 0), -1)(state.trial, argument)
        x, state = solver.advance(x, state, bounds, tried)
        ended = ~solver.running(state) | (index == size)
        if give_up:
            ended |= jax.vmap(give_up, (0, -1, -1, (-1, -1, 0)))(index, x, state, own)
        return x, state, ended

    def rows(found: Minimum, axis: int) -> Array:
        return jax.vmap(lambda one: ravel_pytree(one)[0], axis)(found)

    def round_of_steps(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        taken, index, idle, x, state, results = carry
        place = taken + jnp.cumsum(idle) - 1
        index = jnp.where(idle, order.at[place].get(mode="fill", fill_value=size), index)
        x, state, idle = advance(index, idle, x, state)
        results = results.at[index].set(rows(_summary(x, state), -1), mode="drop")
        return place[-1] + 1, index, idle, x, state, results

    results = rows(earlier or not_run(solver, task, size), 0)
    initial = 0, jnp.zeros(lanes, int), jnp.ones(lanes, bool), unstarted.trial, unstarted, results
    final = lax.while_loop(lambda c: (c[0] < count) | ~c[2].all(), round_of_steps, initial)
    return jax.vmap(ravel_pytree(_summary(blank.trial, blank))[1])(final[-1])
