"""A queue of minimisations, which a fixed number of lanes work through together.

A vmapped loop runs to its slowest member. Here no lane waits, and tasks that are switched off
cost nothing, so one compiled program serves a single start and a thousand.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcopas.likelihood.root import RootState
from jaxcopas.optimize.newton import Argument, Aux, Evaluation, Minimum, Newton, NewtonState, Task
from jaxcopas.runtime.device import in_sequence, packed, packing


class Resumable(NamedTuple):
    """An objective that needs so many roots, as ``attempt(x, argument, searches)``.

    That returns the evaluation and the searches a few steps further on. A lane tries the same point
    until they have ended, so no lane waits for another's root and a round has no loop within it.
    """

    attempt: Callable[..., tuple[Evaluation[Array], tuple[RootState, ...]]]
    roots: int


class _Progress(NamedTuple):
    """The state of `run_queue` between one Newton step and the next."""

    places: Array  # Where in the queue each idle lane looks next.
    tasks: Array  # Each lane's task, or one past the last task if the queue had run out.
    idle: Array  # 1 where a lane's task has ended, and else 0.
    states: object  # Each lane's x, `NewtonState` and searches for roots, as `packing` has them.
    results: Array  # The rows of the `TaskResults`.


def _minimum(x: Array, state: NewtonState[Aux]) -> Minimum[Aux]:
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


def not_run(solver: Newton, task: Callable[[Array], Task[Argument]], size: int) -> TaskResults[Aux]:
    """The results of `size` tasks that were switched off."""
    blank = solver.init_state(*task(jnp.zeros((), int)))
    flat, from_row = ravel_pytree(_minimum(blank.trial, blank))
    return TaskResults(jnp.broadcast_to(flat, (size + 1, len(flat))), from_row)


def run_queue(
    solver: Newton,
    task: Callable[[Array], Task[Argument]],
    wanted: Array,
    lanes: int,
    give_up: Callable[[Array, Array, NewtonState[Aux], Task[Argument]], Array] | None = None,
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

    def advance(index: Array, fresh: Array, states: object) -> tuple[object, Array]:
        """One update in every lane. The `fresh` lanes begin their tasks with it."""
        tasks = jax.vmap(task, out_axes=(-1, -1, 0))(jnp.minimum(index, size - 1))
        start, bounds, argument = tasks
        new = unstarted._replace(trial=start)
        begun = start, new, at_first[2]
        x, state, searches = packed(jax.tree.map(partial(jnp.where, fresh), begun, unpack(states)))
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
        states = pack((*solver.advance(x, state, bounds, tried, ready), searches))
        x, state, _ = unpack(states)
        ended = ~solver.running(state)
        if give_up:
            ended |= jax.vmap(give_up, (0, -1, -1, (-1, -1, 0)))(index, x, state, tasks)
        return states, (ended & ready) | (index == size)

    def round_of_steps(progress: _Progress) -> _Progress:
        places, index, idle, states, results = progress
        index = jnp.where(idle > 0, order.at[places].get(mode="fill", fill_value=size), index)
        states, ended = advance(index, idle > 0, states)
        x, state, _ = unpack(states)
        rows = jax.vmap(lambda found: ravel_pytree(found)[0], -1)(_minimum(x, state))
        results, idle = _put(results, index, rows, lanes), ended.astype(int)
        # The idle lanes go on from the latest task taken.
        places = jnp.cumsum(idle + jnp.where(jnp.arange(lanes) == 0, places[-1], 0))
        return _Progress(places, index, idle, states, results)

    def unfinished(now: _Progress) -> Array:
        taken = now.places[0] - now.idle[0]
        idle_lanes = now.places[-1] - taken
        return (idle_lanes < lanes) | (taken + 1 < count)

    results, from_row = earlier or not_run(solver, task, size)
    first = _Progress(
        places=jnp.arange(lanes),
        tasks=jnp.zeros(lanes, int),
        idle=jnp.ones(lanes, int),
        states=pack(at_first),
        results=results,
    )
    with jax.named_scope("rounds"):
        final = lax.while_loop(unfinished, in_sequence(round_of_steps), first)
    return TaskResults(final.results, from_row)
