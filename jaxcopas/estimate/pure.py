"""`estimate`: the fit as a pure, differentiable function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.estimate.objective import objective, prepare
from jaxcopas.estimate.options import METHODS, checked_region, curve_pair, one_of
from jaxcopas.estimate.problem import CONVERGED, Bound, Effort, Problem, Region
from jaxcopas.estimate.programs import layout
from jaxcopas.estimate.search import best_start, describe, explore
from jaxcopas.model.likelihood import ENABLE_FLOAT64, present_studies
from jaxcopas.model.parameters import Gamma
from jaxcopas.solve.implicit import as_function_of_inputs
from jaxcopas.solve.step import FLAT

_DEFAULT = Region()


class Estimate(NamedTuple):
    """The estimates, as JAX arrays. They are NaN if the data were unusable."""

    N: Array
    alpha: Array
    gamma1: Array
    gamma2: Array
    rho: Array
    tau: Array
    theta: Array
    loglik: Array
    converged: Array
    no_selection: Array
    active_bounds: dict[str, Array]

    @property
    def gamma(self) -> Gamma:
        return Gamma(*self[2:7])


def estimate(
    y: Any,
    se: Any,
    mask: Any = None,
    *,
    method: str = "full",
    selection: Any = None,
    min_probability: Any = _DEFAULT.min_probability,
    max_slope: Any = _DEFAULT.max_slope,
    max_rho: Any = _DEFAULT.max_rho,
) -> Estimate:
    """The maximum that `fit` finds, as a pure function for jit, vmap and differentiation.

    Derivatives with respect to `y`, `se` and `selection` come from the implicit function
    theorem at the maximum; a parameter on a bound stays on it. The arguments are those of
    `fit`. Traced data cannot be checked, so unusable data give NaN and ``converged=False``.
    """
    y, se, mask = present_studies(y, se, mask)
    if y.dtype != jnp.float64:
        raise InputError(
            "estimate needs float64: float32 is too coarse to tell the peaks of this flat "
            f"likelihood apart. Use fit, which is always in float64, or {ENABLE_FLOAT64}."
        )
    one_of(method, "method", METHODS)
    region = Region(min_probability, max_slope, max_rho)
    known = (
        d if isinstance(v, jax.core.Tracer) else v for v, d in zip(region, _DEFAULT, strict=True)
    )
    checked_region(Region(*known), 1)
    nothing = jnp.full(7, jnp.nan)
    held = nothing
    if selection is not None:
        held = held.at[2:4].set(jnp.asarray(curve_pair(selection), float))
    region = Region(*(jnp.asarray(bound, float) for bound in region))
    problem = Problem(y, se, mask, held, nothing, region, method == "conditional", Effort.ALL)
    return _estimate(problem, selection is not None)


@partial(jax.jit, static_argnames="fixed_curve")
def _estimate(problem: Problem, fixed_curve: bool) -> Estimate:
    alone = jax.tree.map(lambda a: lax.stop_gradient(a)[None], problem)
    lanes = layout(len(problem.y), jax.default_backend()).lanes
    peaks, found, plan = explore(alone, fixed_curve, lanes)
    best = best_start(peaks)[0]
    found, plan = jax.tree.map(lambda a: a[0, best], (found, plan))

    setting = prepare(problem, fixed_curve)
    curvature = jnp.diag(objective(found.x, lax.stop_gradient(setting))[2])
    # A variable that ℓ does not depend on, such as ρ under no selection, has no derivative.
    free = (found.x > plan.lower) & (found.x < plan.upper) & (jnp.abs(curvature) > FLAT)
    x = as_function_of_inputs(lambda x: objective(x, setting)[1], found.x, free)
    value, _, _, counts = objective(x, setting)
    peak = describe(found._replace(x=x, value=value, aux=counts), plan.lower, plan.upper, setting)

    usable = jnp.isfinite(peak.loglik) & (problem.mask.sum() >= FEWEST_STUDIES)
    numbers = jnp.where(usable, 1, jnp.nan) * jnp.append(peak.parameters, peak.loglik)
    bounds = {str(bound.name): usable & (peak.bounds & int(bound) != 0) for bound in Bound}
    converged = usable & (peak.error <= CONVERGED)
    return Estimate._make([*numbers, converged, usable & peak.no_selection, bounds])
