"""The best peak as a differentiable function of the data."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcopas.search.climbs import best_start, describe, explore
from jaxcopas.search.objective import prepare
from jaxcopas.search.penalised import penalised_objective
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Peak, Problem, Recipe
from jaxcopas.solve.implicit import as_function_of_inputs
from jaxcopas.solve.step import FLAT


def smooth_peak(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> Peak:
    """The best peak of one problem, as a differentiable function of the data and the penalty."""
    alone = jax.tree.map(lambda a: lax.stop_gradient(a)[None], problem)
    peaks, found, plan = explore(recipe, alone, lax.stop_gradient(penalty))
    best = best_start(peaks)[0]
    found, plan = jax.tree.map(lambda a: a[0, best], (found, plan))

    setting = prepare(problem, recipe.fixed_curve)
    evaluate = jax.jit(penalised_objective)
    curvature = jnp.diag(evaluate(*lax.stop_gradient((penalty, found.x, setting)))[2])
    # A variable that ℓ does not depend on, such as ρ under no selection, has no derivative.
    free = (found.x > plan.lower) & (found.x < plan.upper) & (jnp.abs(curvature) > FLAT)
    x = as_function_of_inputs(lambda x: evaluate(penalty, x, setting)[1], found.x, free)
    value, _, _, counts = evaluate(penalty, x, setting)
    value = jnp.where(jnp.isfinite(found.value), value, jnp.inf)
    return describe(found._replace(x=x, value=value, aux=counts), plan.lower, plan.upper, setting)
