"""The one driver of climbs: it runs every start of a block of problems through a few lanes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.root import RootState
from jaxcopas.optimize.multistart import run_starts
from jaxcopas.optimize.newton import Minimum, Resumable, row
from jaxcopas.optimize.problem import Effort
from jaxcopas.optimize.types import Solver
from jaxcopas.runtime.device import map_first, on_accelerator
from jaxcopas.runtime.programs import as_one_kernel, fuses_loops

Posed = TypeVar("Posed")
Setting = TypeVar("Setting")
Found = TypeVar("Found")
# The loss, its gradient and Hessian, and whatever should be kept from the last point.
Evaluation: TypeAlias = tuple[Array, Array, Array, Array]
Searches: TypeAlias = tuple[RootState, ...]
# An evaluation, which stands only if the searches for its roots have all ended.
Attempt: TypeAlias = tuple[Evaluation, Searches]


class Starts(NamedTuple):
    """One row a start, with its box. One that `leads` is climbed first, and the rest compared."""

    x: Array
    lower: Array
    upper: Array
    wanted: Array
    leads: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Climber(ABC, Generic[Posed, Setting, Found]):
    """What the driver asks of a likelihood. Each method but `margins` takes one problem.

    `lanes` climbs advance together. With `one_pass`, sums share their loops. With `fused`, the
    climbs compile as one kernel: see `as_one_kernel`. No `solver` means our Newton method.
    """

    lanes: int
    one_pass: bool = False
    fused: bool = False
    solver: "Solver | None" = None
    most_steps: ClassVar[int] = 100

    @abstractmethod
    def prepare(self, problem: Posed) -> Setting:
        """All that stays the same while the problem is solved."""

    @abstractmethod
    def starts(self, problem: Posed, setting: Setting) -> Starts:
        """Where each climb begins, and the box that it stays in."""

    @abstractmethod
    def objective(self, x: Array, setting: Setting) -> Evaluation:
        """The loss to be minimised, in variables of order one."""

    @abstractmethod
    def summit(self, found: Minimum, plan: Starts, setting: Setting) -> Found:
        """The answer, from the ends of all the climbs."""

    @abstractmethod
    def margins(self, problems: Posed, settings: Setting) -> tuple[Array | float, Array | float]:
        """How far above the least loss a minimum still matters, and a loss that is low enough."""

    def roots(self, setting: Setting) -> int:
        """How many roots `objective` finds by an open-ended loop."""
        return 0

    def attempt(self, x: Array, setting: Setting, searches: Searches) -> Attempt:
        """`objective` without those loops: it takes the search for each root a little further."""
        return self.objective(x, setting), searches

    def hopeless(self, x: Array, kept: Array, setting: Setting) -> Array | bool:
        """Whether a climb should be given up."""
        return False


def _run(
    climber: Climber[Posed, Setting, Found], problems: Posed, settings: Setting, plan: Starts
) -> Minimum:
    """The end of every wanted start. Results have the shape (problems, starts)."""
    # These load jaxopt, which a run from the cache of programs never needs.
    from jaxcopas.optimize.solvers import BoundedNewton, run_each

    count, lanes = plan.wanted.shape[1], climber.lanes
    by_task = [each.reshape(-1, plan.x.shape[-1]) for each in (plan.x, plan.lower, plan.upper)]

    def task(index: Array) -> tuple[Array, tuple[Array, Array], Setting]:
        start, lower, upper = (row(each, index) for each in by_task)
        problem = lax.div(index, jnp.array(count, index.dtype))
        setting = jax.tree.map(lambda a: row(a, problem), settings)
        return jnp.clip(start, lower, upper), (lower, upper), setting

    if climber.solver is None:
        solver = BoundedNewton(climber.objective, has_derivatives=True, maxiter=climber.most_steps)
        slack, enough = climber.margins(problems, settings)
        roots = climber.roots(settings) if on_accelerator() else 0
        limits = (
            slack,
            climber.hopeless,
            enough,
            Resumable(climber.attempt, roots) if roots else None,
        )
        run = partial(run_starts, solver, task, plan.wanted, plan.leads, lanes, *limits)
        return as_one_kernel(run) if climber.fused else run()
    # Climbs that run together all wait for the slowest line search, even once they have ended.
    lanes = lanes if on_accelerator() else 1
    found = run_each(climber.solver, jax.jit(climber.objective), task, plan.wanted.ravel(), lanes)
    return jax.tree.map(lambda a: a.reshape(-1, count, *a.shape[1:]), found)


def climb(
    climber: Climber[Posed, Setting, Found], problems: Posed, effort: Array
) -> tuple[Found, Minimum, Starts]:
    """Each problem's answer, with the ends of its climbs and their starts."""
    used = jnp.where(effort == Effort.SKIP, 0, jnp.arange(len(effort)) + 1).max()

    def ready(problem: Posed) -> tuple[Setting, Starts]:
        setting = climber.prepare(problem)
        return setting, climber.starts(problem, setting)

    # From JAX 0.11, a CPU sets up one problem at a time as fast as many, and compiles that sooner.
    tile = climber.lanes if on_accelerator() or fuses_loops() else 1
    settings, plan = map_first(ready, used, tile, problems)
    found = _run(climber, problems, settings, plan)
    return map_first(climber.summit, used, tile, found, plan, settings), found, plan
