"""The arguments of the pure functions, any of which may be traced, as one `Problem`."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import FEWEST_STUDIES, LEAST_PROBABILITY, InputError
from jaxcopas.data.inputs import is_traced
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.inference.batching import SHORTFALL
from jaxcopas.inference.options import (
    Curve,
    Options,
    ValuesByName,
    checked_options,
    default_method,
    region_for,
    to_hold,
)
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.studies import Sample
from jaxcopas.methods.likelihoods import ENABLE_FLOAT64
from jaxcopas.models.base import Model
from jaxcopas.models.recipe import Recipe
from jaxcopas.search.penalty import PenaltyFunction
from jaxcopas.search.problem import Bound, Effort, Peak, Problem, Region
from jaxcopas.search.regression import regress, times
from jaxcopas.solve.types import Solver


def _if_known(value: ArrayLike | None) -> ArrayLike | None:
    return None if is_traced(value) else value


def posed(
    caller: str,
    sample: Sample,
    *,
    model: Model | None,
    effects: Effects | None,
    method: str | None,
    selection: Curve | None,
    hold: ValuesByName | None,
    solver: Solver,
    penalty: PenaltyFunction | None,
    **limits: ArrayLike | None,
) -> tuple[Recipe, Problem, Options]:
    """The options say which parameters are held. Only the problem has the values and the region."""
    if sample.y.dtype != jnp.float64:
        raise InputError(
            f"{caller} needs float64: float32 is too coarse to tell the peaks of this flat "
            f"likelihood apart. Use fit, which is always in float64, or {ENABLE_FLOAT64}."
        )
    model = joined(model, effects)
    region, values = region_for(model, limits), to_hold(model, selection, hold)
    is_default, method = method is None, default_method(model, values) if method is None else method
    one_of(method, "method", ("full", "conditional"))
    curve = model.curve if values.keys() >= set(model.curve) else ()
    known = {k: v for k, v in values.items() if k not in curve and not is_traced(v)}
    columns = 0 if sample.moderators is None else sample.moderators.shape[1]
    options = checked_options(
        1,
        tuple(f"x{column + 1}" for column in range(columns)),
        model=model,
        method=method,
        # What is traced cannot be checked, nor can a value against a bound that is.
        hold=None if is_traced(region) else known,
        solver=solver,
        penalty=penalty,
        min_probability=_if_known(limits["min_probability"]),
        max_slope=_if_known(limits["max_slope"]),
        max_rho=_if_known(limits["max_rho"]),
    )
    held = nothing = jnp.full(len(options.names), jnp.nan, float)
    for name, given in values.items():
        one_of(name, "the parameter", options.names)
        value = jnp.asarray(given, float)
        held = held.at[options.names.index(name)].set(value)
    problem = Problem(
        **sample._asdict(),
        held=held,
        warm=nothing,
        region=Region(*(jnp.asarray(bound, float) for bound in region)),
        conditional=jnp.array(method == "conditional"),
        effort=jnp.array(Effort.ALL),
    )
    recipe = Recipe.for_search(model, len(sample.y), bool(curve), options.solver, options.penalty)
    stand_ins = dict.fromkeys(values, np.full(1, np.nan))
    return recipe, problem, replace(options, hold=stand_ins, method_is_default=is_default)


def _is_possible(model: Model, problem: Problem) -> Array:
    """The checks of `fit` on values that may have been traced. NaN is a parameter left free."""
    held, (least, slope, rho) = split(model.names, problem.held), problem.region
    wrong = [held.tau < 0, held.alpha <= 0, held.alpha > 1, jnp.isinf(problem.held).any()]
    own, whole_curve = dict(zip(model.names, held.own, strict=True)), jnp.array(bool(model.curve))
    for name in model.curve:
        whole_curve &= ~jnp.isnan(own[name])
    for name, (lowest, highest) in zip(model.names, model.limits(problem.region), strict=True):
        outside = (own[name] < lowest) | (own[name] > highest)
        wrong.append(outside & ~(whole_curve & (name in model.curve)))
    has_region = (least >= LEAST_PROBABILITY) & (least < 1) & (slope >= 0) & (rho > 0) & (rho < 1)
    return ~jnp.stack(wrong).any() & has_region


def _has_enough_studies(problem: Problem) -> Array:
    """And no moderator that is constant, or a combination of the others."""
    n, moderators = problem.mask.sum(), problem.moderators
    if moderators is None:
        return n >= FEWEST_STUDIES
    slopes, weight = moderators.shape[1], problem.mask / n
    mixing = regress(problem.y, moderators, weight, jnp.full(1 + slopes, jnp.nan)).mixing
    # One over this diagonal is what is left of each moderator after the ones before it.
    inflation = jnp.diag(mixing)[1:] * jnp.sqrt(times(moderators.T**2, weight))
    return (n >= FEWEST_STUDIES + slopes) & (inflation < 1e9).all()


def is_usable(model: Model, problem: Problem, peak: Peak[Array]) -> Array:
    """Whether `fit` would have given estimates, where the search found this peak."""
    short = split(model.names, peak.parameters).alpha < problem.region.min_probability - SHORTFALL
    outside = short & (peak.bounds & int(Bound.min_probability) != 0)
    return (
        jnp.isfinite(peak.loglik)
        & (problem.sampling is None or (problem.sampling.is_interior & problem.mask).any())
        & _has_enough_studies(problem)
        & _is_possible(model, problem)
        & ~outside
    )
