"""Minimise each of many problems from many starts, giving up the descents that cannot win.

The leading starts run to their ends. Each of the others then ends once it is heading for the best
of those minima, or settling on a clearly worse one. No problem's result depends on another's.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.optimize.newton import (
    CONVERGED,
    Minimum,
    Resumable,
    Task,
    TaskResults,
    not_run,
    row,
    run_queue,
)
from jaxcopas.optimize.types import Argument, Aux

if TYPE_CHECKING:
    from jaxcopas.optimize.solvers import BoundedNewton, NewtonState

# A descent has met the leader if its next point is this close in every variable.
_NEAR = 0.3
# A descent is settling once its error is below this.
_SETTLING = 2.0
# A settling descent is taken to fall by at most _GAIN × its error + _MARGIN more.
_GAIN, _MARGIN = 3.0, 0.1


def run_starts(
    solver: "BoundedNewton",
    task: Callable[[Array], Task[Argument]],
    wanted: Array,
    leads: Array,
    lanes: int,
    slack: Array | float = 0.0,
    hopeless: Callable[[Array, Aux, Argument], Array | bool] | None = None,
    enough: Array | float = -jnp.inf,
    resumable: Resumable | None = None,
) -> Minimum[Aux]:
    """Run the starts that are `wanted`, beginning with those marked in `leads`.

    Those two and the results have shape (problems, starts); `task` takes a flat index into them.
    Minima within a problem's `slack` of its best are followed to the end. Any descent also ends
    as soon as ``hopeless(x, aux, argument)`` is true. If a leading start ends below `enough`, that
    problem's other starts are not run.
    """
    problems, count = wanted.shape
    blank: TaskResults[Aux] = not_run(solver, task, wanted.size)

    def by_problem(rows: Array) -> Minimum[Aux]:
        found = blank._replace(rows=rows).minima()
        return jax.tree.map(lambda a: a.reshape(problems, count, *a.shape[1:]), found)

    def stage(number: Array, rows: Array) -> Array:
        """Stage 0 runs the leading starts, and stage 1 the others."""
        x, value, error, *_ = by_problem(rows)
        solved = jnp.where(error <= CONVERGED, value, jnp.inf)
        leader, least = x[jnp.arange(problems), solved.argmin(axis=1)], solved.min(axis=1)
        # A row a problem: its least value, the value above which a descent has lost, and its x.
        rivals = jnp.column_stack([least, least + slack + _MARGIN, leader])

        def give_up(
            index: Array, x: Array, state: "NewtonState[Aux]", own: Task[Argument]
        ) -> Array:
            rival, (_, bounds, argument) = row(rivals, lax.div(index, count)), own
            # Two minima may be close, one on a bound and one off it, so the bounds must match too.
            alike = [(state.trial == bound) == (rival[2:] == bound) for bound in bounds]
            near = (jnp.abs(state.trial - rival[2:]) < _NEAR) & alike[0] & alike[1]
            met = near.all() & (state.error < _SETTLING) & (state.value >= rival[0])
            lost = (state.error < _SETTLING) & (state.value - _GAIN * state.error > rival[1])
            return met | lost | (hopeless(x, state.aux, argument) if hopeless else False)

        due = wanted & (leads == (number == 0)) & (least >= enough)[:, None]
        earlier = blank._replace(rows=rows)
        return run_queue(solver, task, due.ravel(), lanes, give_up, earlier, resumable).rows

    return by_problem(lax.fori_loop(0, 2, stage, blank.rows))
