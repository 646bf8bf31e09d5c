"""−ℓ with its gradient and Hessian in the solver's variables, N and α profiled out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.estimate.coordinates import INTERCEPT, SLOPE, Frame, natural, standardise
from jaxcopas.estimate.problem import Problem
from jaxcopas.model.effects import U, study_terms, total
from jaxcopas.model.likelihood import present_studies
from jaxcopas.model.marginal import best_count, marginal
from jaxcopas.model.parameters import Parameters


class Setting(NamedTuple):
    """All that stays the same while one problem is solved.

    With the curve held, so do u and `counts`: the value of h1 + h3, N and α.
    """

    frame: Frame
    held: Parameters
    conditional: Array
    u: Array | None
    counts: Array | None


def prepare(problem: Problem, fixed_curve: bool, profile_counts: bool = True) -> Setting:
    y, se, mask = present_studies(problem.y, problem.se, problem.mask)
    held = Parameters(*problem.held)
    frame = standardise(y, se, mask, held, fixed_curve)
    only_alpha = jnp.isnan(held.N) & ~jnp.isnan(held.alpha) & profile_counts
    count = best_count(jnp.where(only_alpha, held.alpha, 1), frame.n)
    count = jnp.where(problem.conditional, frame.n / jnp.where(only_alpha, held.alpha, 1), count)
    held = held._replace(N=jnp.where(only_alpha, count, held.N))
    if not fixed_curve:
        return Setting(frame, held, problem.conditional, None, None)
    u = jnp.where(mask, held.gamma1 + held.gamma2 / se, 0)
    counts = jnp.stack(marginal(u, mask, held.N, held.alpha, problem.conditional)[:3])
    return Setting(frame, held, problem.conditional, u, counts)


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
        part = marginal(u, frame.mask, setting.held.N, setting.held.alpha, setting.conditional)
        counts, value = jnp.stack(part[:3]), value + part.value
        first[U] += part.first
        second[U][U] += part.second

    def summed(terms: Array, *variables: int) -> Array:
        """u moves by 1 with the intercept and by `reach` with the slope."""
        return total(terms * frame.reach ** variables.count(SLOPE), frame.mask)

    gradient = [summed(first[min(i, U)], i) for i in range(size)]

    def entry(i: int, j: int) -> Array:
        plain = summed(second[min(i, U)][min(j, U)], i, j)
        if j >= INTERCEPT:
            plain += part.coupling * summed(part.cross, i) * summed(part.cross, j)
        return plain * rates[i] * rates[j] + (gradient[i] * bends[i] if i == j else 0)

    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    hessian = jnp.stack([lower[max(i, j), min(i, j)] for i in range(size) for j in range(size)])
    scaled_gradient = jnp.stack([g * rate for g, rate in zip(gradient, rates, strict=True)])
    return -value, -scaled_gradient, -hessian.reshape(size, size), counts
