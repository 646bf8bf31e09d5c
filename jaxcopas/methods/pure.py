"""`estimate`: the fit as a pure, differentiable function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.inference.options import (
    check_extensions,
    checked_penalty,
    checked_region,
    checked_solver,
    curve_pair,
    region_for,
)
from jaxcopas.likelihood.general import present_moderators, split_parameters
from jaxcopas.likelihood.loglik import ENABLE_FLOAT64, present_studies
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.models import Copas
from jaxcopas.models.base import GeneralModel, Model, checked_model
from jaxcopas.runtime.programs import layout
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Bound, Effort, Problem, Recipe, Region
from jaxcopas.search.smooth import smooth_peak
from jaxcopas.solve.step import CONVERGED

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


class ModelEstimate(NamedTuple):
    """`Estimate` for any other model, or with moderators. `selection` has the model's own."""

    N: Array
    alpha: Array
    selection: dict[str, Array]
    tau: Array
    theta: Array
    beta: Array
    loglik: Array
    converged: Array
    no_selection: Array
    active_bounds: dict[str, Array]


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
    model: Model | None = None,
    moderators: Any = None,
    method: str = "full",
    selection: Any = None,
    min_probability: Any = None,
    max_slope: Any = None,
    max_rho: Any = None,
    solver: Any = "newton",
    penalty: Any = None,
) -> Any:
    """The maximum that `fit` finds, as a pure function for jit, vmap and differentiation.

    Derivatives with respect to `y`, `se`, `moderators`, `selection` and what `penalty` closes
    over come from the implicit function theorem at the maximum; a parameter on a bound stays on
    it. The arguments are those of `fit`, with `moderators` an array of numbers. Traced data cannot
    be checked, so unusable data give NaN and ``converged=False``. The result is an `Estimate`, or
    with another model or moderators a `ModelEstimate`.
    """
    y, se, mask = present_studies(y, se, mask)
    if y.dtype != jnp.float64:
        raise InputError(
            "estimate needs float64: float32 is too coarse to tell the peaks of this flat "
            f"likelihood apart. Use fit, which is always in float64, or {ENABLE_FLOAT64}."
        )
    one_of(method, "method", ("full", "conditional"))
    model = Copas() if model is None else checked_model(model)
    moderators = present_moderators(moderators, mask)
    slopes = () if moderators is None else ("",) * moderators.shape[1]
    check_extensions(model, slopes, selection=selection is not None, penalty=penalty is not None)
    region = region_for(model, Region(min_probability, max_slope, max_rho))
    known = (
        d if isinstance(v, jax.core.Tracer) else v for v, d in zip(region, _DEFAULT, strict=True)
    )
    checked_region(Region(*known), 1)
    nothing = jnp.full(4 + len(model.names) + len(slopes), jnp.nan)
    held = nothing
    if selection is not None:
        held = held.at[2:4].set(jnp.asarray(curve_pair(selection), float))
    region = Region(*(_constant(jnp.asarray(bound, float)) for bound in region))
    problem = Problem(
        y, se, mask, held, nothing, region, method == "conditional", Effort.ALL, moderators
    )
    lanes = layout(len(y), jax.default_backend()).lanes
    recipe = Recipe(
        selection is not None,
        lanes,
        checked_solver(solver),
        model=model if isinstance(model, GeneralModel) else None,
    )
    return _estimate(recipe, problem, checked_penalty(penalty, method))


@partial(jax.jit, static_argnums=0)
def _estimate(
    recipe: Recipe, problem: Problem, penalty: Penalty | None
) -> Estimate | ModelEstimate:
    peak = smooth_peak(recipe, problem, penalty)
    usable = jnp.isfinite(peak.loglik) & (problem.mask.sum() >= FEWEST_STUDIES)
    numbers = jnp.where(usable, 1, jnp.nan) * jnp.append(peak.parameters, peak.loglik)
    bounds = {str(bound.name): usable & (peak.bounds & int(bound) != 0) for bound in Bound}
    converged = usable & (peak.error <= CONVERGED)
    verdicts = converged, usable & peak.no_selection, bounds
    if recipe.model is None and problem.moderators is None:
        return Estimate._make([*numbers, *verdicts])
    model = recipe.model or Copas()
    own, tau, means = split_parameters(model, numbers[:-1])
    selection = dict(zip(model.names, own, strict=True))
    N, alpha, loglik = numbers[0], numbers[1], numbers[-1]
    return ModelEstimate(N, alpha, selection, tau, means[0], means[1:], loglik, *verdicts)
