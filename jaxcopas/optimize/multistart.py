"""Minimise each of many problems from many starts, giving up the runs that cannot win.

The leading starts run to their ends. Each of the others then ends once it is heading for the best
of those minima, or settling on a clearly worse one. No problem's result depends on another's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.root import RootState
from jaxcopas.optimize.newton import (
    CONVERGED,
    Argument,
    Aux,
    Bounds,
    Evaluation,
    Minimum,
    Newton,
    NewtonState,
    Task,
)
from jaxcopas.optimize.problem import Effort, Solver
from jaxcopas.optimize.queue import Resumable, TaskResults, not_run, row, run_queue
from jaxcopas.runtime.device import has_wide_blocks, map_first, on_accelerator
from jaxcopas.runtime.programs import as_one_kernel, fuses_loops

Given = TypeVar("Given")
Prepared = TypeVar("Prepared")
Answer = TypeVar("Answer")
Roots: TypeAlias = tuple[RootState, ...]
# An evaluation, which is valid only if the searches for its roots have all ended.
Attempt: TypeAlias = tuple[Evaluation[Array], Roots]

# A run has met the leader if its next point is this close in every variable.
_NEAR = 0.3
# A run is settling once its error is below this.
_SETTLING = 2.0
# A settling run is taken to fall by at most _GAIN × its error + _MARGIN more.
_GAIN, _MARGIN = 3.0, 0.1


def run_starts(
    solver: Newton,
    task: Callable[[Array], Task[Argument]],
    wanted: Array,
    leads: Array,
    lanes: int,
    slack: Array | float = 0.0,
    hopeless: Callable[[Array, Aux, Argument], Array | bool] | None = None,
    enough: Array | float = -jnp.inf,
    resumable: Resumable | None = None,
) -> Minimum[Aux]:
    """Minimise from the starts that are `wanted`, beginning with those marked in `leads`.

    Those two and the results have shape (problems, starts); `task` takes a flat index into them.
    Minima within a problem's `slack` of its best are followed to the end. Any run also ends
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
        # A row a problem: its least value, the value above which a run has lost, and its x.
        rivals = jnp.column_stack([least, least + slack + _MARGIN, leader])

        def give_up(index: Array, x: Array, state: NewtonState[Aux], task: Task[Argument]) -> Array:
            rival, (_, bounds, argument) = row(rivals, lax.div(index, count)), task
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


class Starts(NamedTuple):
    """One row a start, with its box. One that `leads` is run first, and the rest compared."""

    x: Array
    lower: Array
    upper: Array
    wanted: Array
    leads: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class MultiStart(ABC, Generic[Given, Prepared, Answer]):
    """The minimisation of one kind of loss. A subclass's methods but `margins` take one problem.

    `lanes` runs advance together. With `one_pass`, sums share their loops. With `fused`, the runs
    compile as one kernel: see `as_one_kernel`. No `solver` means our Newton's method.
    """

    lanes: int
    one_pass: bool = False
    fused: bool = False
    solver: Solver | None = None
    most_steps: ClassVar[int]

    @abstractmethod
    def prepare(self, problem: Given) -> Prepared:
        """All that stays the same while the problem is solved."""

    @abstractmethod
    def starts(self, problem: Given, setting: Prepared) -> Starts:
        """Where each run begins, and the box that it stays in."""

    @abstractmethod
    def loss(self, x: Array, setting: Prepared) -> Evaluation[Array]:
        """What is minimised, in variables of order one."""

    @abstractmethod
    def answer(self, found: Minimum[Array], starts: Starts, setting: Prepared) -> Answer:
        """The result, from the ends of all the runs."""

    @abstractmethod
    def margins(self, problems: Given, settings: Prepared) -> tuple[Array | float, Array | float]:
        """How far above the least loss a minimum still matters, and a loss that is low enough."""

    def root_count(self, setting: Prepared) -> int:
        """How many roots `loss` finds by an open-ended loop."""
        return 0

    def attempt(self, x: Array, setting: Prepared, roots: Roots) -> Attempt:
        """`loss` without those loops: it takes the search for each root a little further."""
        return self.loss(x, setting), roots

    def hopeless(self, x: Array, aux: Array, setting: Prepared) -> Array | bool:
        """Whether a run should be given up."""
        return False

    def solve(self, problems: Given, effort: Array) -> tuple[Answer, Minimum[Array]]:
        """The answer to each of a block of problems, and the ends of its runs."""
        used = jnp.where(effort == Effort.SKIP, 0, jnp.arange(len(effort)) + 1).max()

        def set_up(problem: Given) -> tuple[Prepared, Starts]:
            setting = self.prepare(problem)
            return setting, self.starts(problem, setting)

        # From JAX 0.11, a CPU sets up one problem at a time as fast as many, and compiles sooner.
        tile = self.lanes if has_wide_blocks() or fuses_loops() else 1
        settings, starts = map_first(set_up, used, tile, problems)
        found = self.run(problems, settings, starts)
        return map_first(self.answer, used, tile, found, starts, settings), found

    def run(self, problems: Given, settings: Prepared, starts: Starts) -> Minimum[Array]:
        """The end of every wanted start. Results have the shape (problems, starts)."""
        count, size = starts.x.shape[1:]
        by_task = [each.reshape(-1, size) for each in (starts.x, starts.lower, starts.upper)]

        def task(index: Array) -> tuple[Array, Bounds, Prepared]:
            start, lower, upper = (row(each, index) for each in by_task)
            problem = lax.div(index, jnp.array(count, index.dtype))
            setting = jax.tree.map(lambda a: row(a, problem), settings)
            return jnp.clip(start, lower, upper), (lower, upper), setting

        if self.solver is not None:
            # This loads jaxopt, which most fits never need.
            from jaxcopas.optimize.solvers import run_each

            # Runs in lockstep all wait for the slowest line search, even once they have ended.
            lanes = self.lanes if has_wide_blocks() else 1
            found = run_each(self.solver, jax.jit(self.loss), task, starts.wanted.ravel(), lanes)
            return jax.tree.map(lambda a: a.reshape(-1, count, *a.shape[1:]), found)

        slack, enough = self.margins(problems, settings)
        roots = self.root_count(settings) if on_accelerator() else 0
        run: Callable[[], Minimum[Array]] = partial(
            run_starts,
            Newton(self.loss, has_derivatives=True, maxiter=self.most_steps),
            task,
            starts.wanted,
            starts.leads,
            self.lanes,
            slack=slack,
            hopeless=self.hopeless,
            enough=enough,
            resumable=Resumable(self.attempt, roots) if roots else None,
        )
        return as_one_kernel(run) if self.fused else run()
