"""`estimate`: the fit as a pure, differentiable function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.inference.options import checked_penalty, checked_region, checked_solver, curve_pair
from jaxcopas.likelihood.loglik import ENABLE_FLOAT64, present_studies
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.runtime.programs import layout
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import CONVERGED, Bound, Effort, Problem, Recipe, Region
from jaxcopas.search.smooth import smooth_peak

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


@jax.custom_jvp
def _constant(bound: Array) -> Array:
    """Refuses a derivative that would silently come out as 0."""
    return bound


@_constant.defjvp
def _constant_jvp(primals: Any, tangents: Any) -> Any:
    raise InputError("estimate has no derivative with respect to the bounds of its region")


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
    solver: Any = "newton",
    penalty: Any = None,
) -> Estimate:
    """The maximum that `fit` finds, as a pure function for jit, vmap and differentiation.

    Derivatives with respect to `y`, `se`, `selection` and what `penalty` closes over come from
    the implicit function
    theorem at the maximum; a parameter on a bound stays on it. The arguments are those of
    `fit`. Traced data cannot be checked, so unusable data give NaN and ``converged=False``.
    """
    y, se, mask = present_studies(y, se, mask)
    if y.dtype != jnp.float64:
        raise InputError(
            "estimate needs float64: float32 is too coarse to tell the peaks of this flat "
            f"likelihood apart. Use fit, which is always in float64, or {ENABLE_FLOAT64}."
        )
    one_of(method, "method", ("full", "conditional"))
    region = Region(min_probability, max_slope, max_rho)
    known = (
        d if isinstance(v, jax.core.Tracer) else v for v, d in zip(region, _DEFAULT, strict=True)
    )
    checked_region(Region(*known), 1)
    nothing = jnp.full(7, jnp.nan)
    held = nothing
    if selection is not None:
        held = held.at[2:4].set(jnp.asarray(curve_pair(selection), float))
    region = Region(*(_constant(jnp.asarray(bound, float)) for bound in region))
    problem = Problem(y, se, mask, held, nothing, region, method == "conditional", Effort.ALL)
    lanes = layout(len(y), jax.default_backend()).lanes
    recipe = Recipe(selection is not None, lanes, checked_solver(solver))
    return _estimate(recipe, problem, checked_penalty(penalty, method))


@partial(jax.jit, static_argnums=0)
def _estimate(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> Estimate:
    peak = smooth_peak(recipe, problem, penalty)
    usable = jnp.isfinite(peak.loglik) & (problem.mask.sum() >= FEWEST_STUDIES)
    numbers = jnp.where(usable, 1, jnp.nan) * jnp.append(peak.parameters, peak.loglik)
    bounds = {str(bound.name): usable & (peak.bounds & int(bound) != 0) for bound in Bound}
    converged = usable & (peak.error <= CONVERGED)
    return Estimate._make([*numbers, converged, usable & peak.no_selection, bounds])
