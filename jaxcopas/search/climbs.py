"""The global search: the one traced program behind fits, batches, profiles and tests."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.search.coordinates import INTERCEPT, RHO, SLOPE, TAU, to_gamma
from jaxcopas.search.objective import Setting, prepare
from jaxcopas.search.penalised import penalised_objective, with_count_variables
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import CERTAIN, CONVERGED, Bound, Peak, Problem, Recipe
from jaxcopas.search.starts import Starts, starts
from jaxcopas.solve.newton import BoundedNewton
from jaxcopas.solve.others import run_each
from jaxcopas.solve.queue import Minimum, Task, run_queue

# Differences in ℓ below this are ties: the simpler model wins them, then a converged climb.
_TIE = 1e-7
# A held curve above this loses one study in ten million, and says nothing about ρ.
_NEARLY_CERTAIN = 5.2
# The conditional N never reaches n, but it can beat no selection by no more than N − n.
_SLIVER = 2e-4


def _on_plateau(x: Array, counts: Array, setting: Setting) -> Array:
    """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
    limit_is_searched = jnp.isnan(setting.held.alpha) & jnp.isnan(setting.held.gamma1)
    unpublished = counts[1] - setting.frame.n
    arrived = unpublished <= jnp.where(setting.conditional & jnp.isnan(setting.held.N), _SLIVER, 0)
    return limit_is_searched & arrived & (x[INTERCEPT] < CERTAIN)


def _climb(settings: Setting, plan: Starts, penalty: Penalty | None, recipe: Recipe) -> Minimum:
    """Run every wanted start of a block of problems. Results have shape (problems, starts)."""
    count, wanted = plan.wanted.shape[1], plan.wanted.ravel()
    rows = jnp.stack([plan.x, plan.lower, plan.upper], axis=2).reshape(-1, 3, plan.x.shape[-1])

    def task(index: Array) -> Task:
        start, lower, upper = rows[index]
        return start, (lower, upper), jax.tree.map(lambda a: a[index // count], settings)

    evaluate = partial(penalised_objective, penalty)
    if recipe.solver is None:
        hopeless = None if recipe.fixed_curve or penalty else _on_plateau
        solver = BoundedNewton(evaluate, has_derivatives=True)
        found = run_queue(solver, task, wanted, recipe.lanes, hopeless)
    else:
        found = run_each(recipe.solver, jax.jit(evaluate), task, wanted, recipe.lanes)
    return jax.tree.map(lambda a: a.reshape(-1, count, *a.shape[1:]), found)


def describe(found: Minimum, lower: Array, upper: Array, setting: Setting) -> Peak:
    """The end of one climb, in the user's units."""
    x, frame, held = found.x, setting.frame, setting.held
    marginal_value, N, alpha = found.aux
    loglik = -found.value - frame.n * jnp.log(frame.unit)
    low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
    active = {Bound.max_rho: low[RHO] | high[RHO]}
    if setting.u is None:
        gamma = to_gamma(x[: SLOPE + 1], frame, held)
        no_selection = x[INTERCEPT] >= CERTAIN
        curve = [jnp.where(no_selection, jnp.nan, value) for value in gamma[:2]]
        raised = lower[SLOPE] > 0
        active[Bound.min_probability] = low[INTERCEPT] | (low[SLOPE] & raised)
        active[Bound.min_slope] = low[SLOPE] & ~raised
        active[Bound.max_slope] = high[SLOPE]
    else:
        gamma = to_gamma(x[:INTERCEPT], frame, held)
        no_selection = jnp.where(frame.mask, setting.u, jnp.inf).min() > _NEARLY_CERTAIN
        curve = list(gamma[:2])
        loglik += marginal_value
    active[Bound.min_N] = (N <= frame.n) & jnp.isnan(held.N)
    flags = sum(jnp.where(on & ~no_selection, int(bound), 0) for bound, on in active.items())
    flags += jnp.where(low[TAU], int(Bound.min_tau), 0)

    rho = jnp.where(no_selection, jnp.nan, gamma.rho)
    parameters = jnp.stack([N, alpha, *curve, rho, gamma.tau, gamma.theta])
    loglik = jnp.where(jnp.isfinite(found.value), loglik, -jnp.inf)
    return Peak(parameters, loglik, found.error, flags, no_selection, found.steps)


def best_start(peaks: Peak) -> Array:
    """The index of the highest peak along the last axis."""
    bonus = _TIE * (peaks.no_selection + 0.5 * (peaks.error <= CONVERGED))
    return jnp.argmax(peaks.loglik + bonus, axis=-1)


def explore(
    recipe: Recipe, problems: Problem, penalty: Penalty | None
) -> tuple[Peak, Minimum, Starts]:
    """Every peak found for a block of problems, with the climbs and starts behind them."""
    fixed, with_counts = recipe.fixed_curve, bool(penalty and penalty.uses_counts)
    settings = jax.vmap(lambda problem: prepare(problem, fixed, not with_counts))(problems)
    plan = jax.vmap(lambda p, s: starts(p, s, every=penalty is not None))(problems, settings)
    if with_counts:
        plan = jax.vmap(with_count_variables)(plan, settings)
    found = _climb(settings, plan, penalty, recipe)
    each_start = jax.vmap(describe, in_axes=(0, 0, 0, None))
    return jax.vmap(each_start)(found, plan.lower, plan.upper, settings), found, plan


def search(recipe: Recipe, problems: Problem, penalty: Penalty | None) -> tuple[Peak, Array]:
    """Every peak found for a block of problems, and the index of each problem's best."""
    peaks = explore(recipe, problems, penalty)[0]
    return peaks, best_start(peaks)
