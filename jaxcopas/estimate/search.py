"""The global search: the one traced program behind fits, batches, profiles and tests."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.estimate.coordinates import INTERCEPT, RHO, SLOPE, TAU, to_gamma
from jaxcopas.estimate.objective import Setting, objective, prepare
from jaxcopas.estimate.problem import CONVERGED, Bound, Peak, Problem
from jaxcopas.estimate.starts import CERTAIN, Starts, starts
from jaxcopas.solve.newton import BoundedNewton
from jaxcopas.solve.queue import Minimum, Task, run_queue

# Differences in ℓ below this are ties: the simpler model wins them, then a converged climb.
_TIE = 1e-7
# A held curve above this loses one study in ten million, and says nothing about ρ.
_NEARLY_CERTAIN = 5.2


def _on_plateau(x: Array, counts: Array, setting: Setting) -> Array:
    """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
    if setting.u is not None:
        return jnp.zeros((), bool)
    limit_is_searched = jnp.isnan(setting.held.alpha) & jnp.isnan(setting.held.gamma1)
    return limit_is_searched & (counts[1] <= setting.frame.n) & (x[INTERCEPT] < CERTAIN)


def climb(settings: Setting, plan: Starts, lanes: int) -> Minimum:
    """Run every wanted start of a block of problems. Results have shape (problems, starts)."""
    count = plan.wanted.shape[1]
    rows = jnp.stack([plan.x, plan.lower, plan.upper], axis=2).reshape(-1, 3, plan.x.shape[-1])

    def task(index: Array) -> Task:
        start, lower, upper = rows[index]
        return start, (lower, upper), jax.tree.map(lambda a: a[index // count], settings)

    solver = BoundedNewton(objective, has_derivatives=True)
    found = run_queue(solver, task, plan.wanted.ravel(), lanes, _on_plateau)
    return jax.tree.map(lambda a: a.reshape(-1, count, *a.shape[1:]), found)


def describe(found: Minimum, lower: Array, upper: Array, setting: Setting) -> Peak:
    """The end of one climb, in the user's units."""
    x, frame, held = found.x, setting.frame, setting.held
    marginal_value, N, alpha = found.aux
    loglik = -found.value - frame.n * jnp.log(frame.unit)
    low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
    active = {Bound.max_rho: low[RHO] | high[RHO]}
    if setting.u is None:
        no_selection = x[INTERCEPT] >= CERTAIN
        raised = lower[SLOPE] > 0
        active[Bound.min_probability] = low[INTERCEPT] | (low[SLOPE] & raised)
        active[Bound.min_slope] = low[SLOPE] & ~raised
        active[Bound.max_slope] = high[SLOPE]
    else:
        no_selection = jnp.where(frame.mask, setting.u, jnp.inf).min() > _NEARLY_CERTAIN
        loglik += marginal_value
    active[Bound.min_N] = (N <= frame.n) & jnp.isnan(held.N)
    flags = sum(jnp.where(on & ~no_selection, int(bound), 0) for bound, on in active.items())
    flags += jnp.where(low[TAU], int(Bound.min_tau), 0)

    gamma = to_gamma(x, frame, held)
    curve_missing = no_selection & (setting.u is None)
    selection = [jnp.where(curve_missing, jnp.nan, value) for value in gamma[:2]]
    selection.append(jnp.where(no_selection, jnp.nan, gamma.rho))
    parameters = jnp.stack([N, alpha, *selection, gamma.tau, gamma.theta])
    loglik = jnp.where(jnp.isfinite(found.value), loglik, -jnp.inf)
    return Peak(parameters, loglik, found.error, flags, no_selection, found.steps)


def best_start(peaks: Peak) -> Array:
    """The index of the highest peak along the last axis."""
    bonus = _TIE * (peaks.no_selection + 0.5 * (peaks.error <= CONVERGED))
    return jnp.argmax(peaks.loglik + bonus, axis=-1)


def explore(problems: Problem, fixed_curve: bool, lanes: int) -> tuple[Peak, Minimum, Starts]:
    """Every peak found for a block of problems, with the climbs and starts behind them."""
    settings = jax.vmap(partial(prepare, fixed_curve=fixed_curve))(problems)
    plan = jax.vmap(partial(starts, fixed_curve=fixed_curve))(problems, settings)
    found = climb(settings, plan, lanes)
    each_start = jax.vmap(describe, in_axes=(0, 0, 0, None))
    return jax.vmap(each_start)(found, plan.lower, plan.upper, settings), found, plan


def search(problems: Problem, fixed_curve: bool, lanes: int) -> tuple[Peak, Array]:
    """Every peak found for a block of problems, and the index of each problem's best."""
    peaks = explore(problems, fixed_curve, lanes)[0]
    return peaks, best_start(peaks)
