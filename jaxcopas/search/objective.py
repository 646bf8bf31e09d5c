"""−ℓ with its gradient and Hessian in the solver's variables, N and α profiled out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.effects import U, study_terms, total
from jaxcopas.likelihood.loglik import present_studies
from jaxcopas.likelihood.marginal import Held, held_counts, marginal
from jaxcopas.likelihood.normal import density, ndtr
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.search.coordinates import INTERCEPT, SLOPE, Frame, natural, standardise
from jaxcopas.search.problem import Problem


class Setting(NamedTuple):
    """All that stays the same while one problem is solved.

    With the curve held, so do u and `counts`: the value of h1 + h3, N and α.
    """

    frame: Frame
    held: Parameters
    held_counts: Held
    conditional: Array
    u: Array | None
    counts: Array | None


def counts_held_in(values: Any) -> Held:
    """From a problem's parameters, which begin with N and α and are NaN where free."""
    return Held(~jnp.isnan(values[0]), values[0], ~jnp.isnan(values[1]), values[1])


def prepare(problem: Problem, fixed_curve: bool, profile_counts: bool = True) -> Setting:
    y, se, mask = present_studies(problem.y, problem.se, problem.mask)
    held = Parameters(*problem.held)
    frame = standardise(y, se, mask, held, fixed_curve)
    counts = counts_held_in(held)
    if profile_counts:
        counts = held_counts(counts, frame.n, problem.conditional)
        held = held._replace(N=jnp.where(counts.holds_N, counts.N, jnp.nan))
    if not fixed_curve:
        return Setting(frame, held, counts, problem.conditional, None, None)
    u = jnp.where(mask, held.gamma1 + held.gamma2 / se, 0)
    best = marginal(ndtr(-u), mask, counts, problem.conditional)
    return Setting(frame, held, counts, problem.conditional, u, jnp.stack(best[:3]))


def curve_values(curve: list[Array], setting: Setting) -> Array:
    """Each study's u, from (intercept, slope) unless the curve is held."""
    return curve[0] + curve[1] * setting.frame.reach if setting.u is None else setting.u


def objective(x: Array, setting: Setting) -> tuple[Array, Array, Array, Array]:
    """−ℓ in standard units, its gradient and Hessian, and (h1 + h3, N, α).

    A held curve makes h1 + h3 a constant, which is left out of the value.
    """
    frame, size = setting.frame, x.shape[0]
    (theta, tau2, rho, *curve), rates, bends = natural(x, frame)
    u = curve_values(curve, setting)
    value, first, second = study_terms(theta, tau2, rho, u, frame.y, frame.se)
    value = total(value, frame.mask)

    counts = setting.counts
    if counts is None:
        part = marginal(ndtr(-u), frame.mask, setting.held_counts, setting.conditional)
        counts, value = jnp.stack(part[:3]), value + part.value
        # The chance of going unpublished, Φ(−u), has derivatives −φ(u) and uφ(u).
        height = density(u)
        by_u, cross = -height * part.first, height * part.cross
        first[U] += by_u
        second[U][U] += by_u * (by_u - u)

    def summed(terms: Array, *variables: int) -> Array:
        """u moves by 1 with the intercept and by `reach` with the slope."""
        return total(terms * frame.reach ** variables.count(SLOPE), frame.mask)

    gradient = [summed(first[min(i, U)], i) for i in range(size)]

    def entry(i: int, j: int) -> Array:
        plain = summed(second[min(i, U)][min(j, U)], i, j)
        if j >= INTERCEPT:
            plain += part.coupling * summed(cross, i) * summed(cross, j)
        return plain * rates[i] * rates[j] + (gradient[i] * bends[i] if i == j else 0)

    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    hessian = jnp.stack([lower[max(i, j), min(i, j)] for i in range(size) for j in range(size)])
    scaled_gradient = jnp.stack([g * rate for g, rate in zip(gradient, rates, strict=True)])
    return -value, -scaled_gradient, -hessian.reshape(size, size), counts
