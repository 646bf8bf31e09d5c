"""The global search: the one traced program behind fits, batches, profiles and tests."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.runtime.programs import as_one_kernel
from jaxcopas.search import general, summit
from jaxcopas.search.objective import objective, prepare
from jaxcopas.search.penalised import penalised_objective, with_count_variables
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Effort, Peak, Problem, Recipe
from jaxcopas.search.starts import Starts, starts
from jaxcopas.solve.multistart import run_starts
from jaxcopas.solve.queue import Minimum, Task
from jaxcopas.solve.step import CONVERGED
from jaxcopas.solve.tiles import map_first

# Differences in ℓ below this are ties: the simpler model wins them, then a converged climb.
_TIE = 1e-7


class Steps(NamedTuple):
    """The parts of a search that depend on the model. Each takes one problem or one climb."""

    prepare: Callable[[Problem], Any]
    starts: Callable[[Problem, Any], Starts]
    objective: Callable[..., tuple[Array, Array, Array, Array]]
    describe: Callable[..., Peak]
    hopeless: Callable[..., Array] | None


def steps_for(recipe: Recipe, penalty: Penalty | None, exact: bool = False) -> Steps:
    """With `exact`, the objective can be differentiated again."""
    if model := recipe.model:
        loss = partial(general.objective, exact=exact)
        parts = general.prepare, general.starts, loss, general.describe, general.on_plateau
        return Steps._make(partial(part, model) for part in parts)  # type: ignore[arg-type]
    with_counts = bool(penalty and penalty.uses_counts)

    def plan(problem: Problem, setting: Any) -> Starts:
        # The shortcuts were measured on ℓ alone, without moderators.
        plain = starts(problem, setting, every=bool(penalty or setting.frame.slopes))
        return with_count_variables(plain, setting) if with_counts else plain

    plain_loss = partial(objective, one_pass=recipe.fused and not exact)
    return Steps(
        partial(prepare, fixed_curve=recipe.fixed_curve, profile_counts=not with_counts),
        plan,
        partial(penalised_objective, penalty) if penalty else plain_loss,
        summit.describe,
        None if recipe.fixed_curve or penalty else summit.on_plateau,
    )


def _climb(steps: Steps, settings: Any, plan: Starts, recipe: Recipe, problems: Problem) -> Minimum:
    """Run every wanted start of a block of problems. Results have shape (problems, starts)."""
    # These load jaxopt, which a run from the cache of programs never needs.
    from jaxcopas.solve.newton import BoundedNewton
    from jaxcopas.solve.others import run_each

    count = plan.wanted.shape[1]
    rows = jnp.stack([plan.x, plan.lower, plan.upper], axis=2).reshape(-1, 3, plan.x.shape[-1])

    def task(index: Array) -> Task:
        start, lower, upper = rows[index]
        return start, (lower, upper), jax.tree.map(lambda a: a[index // count], settings)

    if recipe.solver is None:
        solver = BoundedNewton(steps.objective, has_derivatives=True)
        # The objective is −ℓ in standard units, but for a held curve it lacks a constant.
        enough = -problems.enough - settings.frame.n * jnp.log(settings.frame.unit)
        limits = problems.slack, steps.hopeless, -jnp.inf if recipe.fixed_curve else enough
        run = partial(run_starts, solver, task, plan.wanted, plan.leads, recipe.lanes, *limits)
        return as_one_kernel(run) if recipe.fused else run()
    evaluate = jax.jit(steps.objective)
    # Climbs that run together all wait for the slowest line search, even once they have ended.
    lanes = 1 if jax.default_backend() == "cpu" else recipe.lanes
    found = run_each(recipe.solver, evaluate, task, plan.wanted.ravel(), lanes)
    return jax.tree.map(lambda a: a.reshape(-1, count, *a.shape[1:]), found)


def _best_start(peaks: Peak) -> Array:
    """The index of the highest peak along the last axis."""
    bonus = _TIE * (peaks.no_selection + 0.5 * (peaks.error <= CONVERGED))
    # Of the climbs that met on one peak, take the one that came closest to its top.
    bonus -= 1e-5 * _TIE * jnp.log(jnp.clip(peaks.error, 1e-30, 1))
    return jnp.argmax(peaks.loglik + bonus, axis=-1)


def explore(
    recipe: Recipe, problems: Problem, penalty: Penalty | None
) -> tuple[Peak, Array, Minimum, Starts]:
    """Every peak of a block of problems, the index of each one's best, the climbs and starts."""
    steps, places = steps_for(recipe, penalty), jnp.arange(len(problems.effort))
    used = jnp.where(problems.effort == Effort.SKIP, 0, places + 1).max()

    def ready(problem: Problem) -> tuple[Any, Starts]:
        setting = steps.prepare(problem)
        return setting, steps.starts(problem, setting)

    def described(found: Minimum, plan: Starts, setting: Any) -> tuple[Peak, Array]:
        peaks = jax.vmap(steps.describe, (0, 0, 0, None))(found, plan.lower, plan.upper, setting)
        return peaks, _best_start(peaks)

    settings, plan = map_first(ready, used, recipe.lanes, problems)
    found = _climb(steps, settings, plan, recipe, problems)
    peaks, best = map_first(described, used, recipe.lanes, found, plan, settings)
    return peaks, best, found, plan


def search(recipe: Recipe, problems: Problem, penalty: Penalty | None) -> tuple[Peak, Peak]:
    """Every peak found for a block of problems, and each problem's best."""
    peaks, best, *_ = explore(recipe, problems, penalty)
    return peaks, jax.tree.map(lambda field: field[jnp.arange(len(best)), best], peaks)
