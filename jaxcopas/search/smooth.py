"""The best peak as a differentiable function of the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.search.climbs import explore, steps_for
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Peak, Problem, Recipe
from jaxcopas.solve.implicit import as_function_of_inputs
from jaxcopas.solve.step import FLAT


def smooth_peak(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> Peak:
    """The best peak of one problem, as a differentiable function of the data and the penalty."""
    alone = jax.tree.map(lambda a: lax.stop_gradient(a)[None], problem)
    _, (best,), found, plan = explore(recipe, alone, lax.stop_gradient(penalty))
    found, plan = jax.tree.map(lambda a: a[0, best], (found, plan))

    steps = steps_for(recipe, penalty)
    setting = steps.prepare(problem)

    @partial(jax.jit, static_argnames="exact")
    def evaluate(
        penalty: Penalty | None, x: Array, setting: Any, exact: bool = True
    ) -> tuple[Array, ...]:
        return steps_for(recipe, penalty, exact).objective(x, setting)

    at_peak = lax.stop_gradient((penalty, found.x, setting))
    curvature = jnp.diag(evaluate(*at_peak, exact=recipe.model is None)[2])
    # A variable that ℓ does not depend on, such as ρ under no selection, has no derivative.
    free = (found.x > plan.lower) & (found.x < plan.upper) & (jnp.abs(curvature) > FLAT)
    x = as_function_of_inputs(lambda x: evaluate(penalty, x, setting)[1], found.x, free)
    value, _, _, counts = evaluate(penalty, x, setting)
    value = jnp.where(jnp.isfinite(found.value), value, jnp.inf)
    return steps.describe(
        found._replace(x=x, value=value, aux=counts), plan.lower, plan.upper, setting
    )
