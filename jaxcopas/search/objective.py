"""−ℓ with its gradient and Hessian in the solver's variables, N and α profiled out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.effects import RHO, TAU2, THETA, U, study_terms
from jaxcopas.likelihood.loglik import present_studies
from jaxcopas.likelihood.marginal import Held, held_counts, marginal
from jaxcopas.likelihood.normal import density, ndtr
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.search.chain import Move, as_loss, summed
from jaxcopas.search.coordinates import Frame, natural, standardise
from jaxcopas.search.problem import Problem
from jaxcopas.search.regression import times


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
    held = Parameters(*problem.held[:7])
    held_means = None if problem.moderators is None else problem.held[6:]
    frame = standardise(y, se, mask, None if fixed_curve else held, problem.moderators, held_means)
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


def objective(
    x: Array, setting: Setting, one_pass: bool = False
) -> tuple[Array, Array, Array, Array]:
    """−ℓ in standard units, its gradient and Hessian, and (h1 + h3, N, α).

    A held curve makes h1 + h3 a constant, which is left out of the value.
    """
    frame, size, slopes = setting.frame, x.shape[0], setting.frame.slopes
    (theta, tau2, rho, *curve), rates, bends = natural(x[slopes:], frame)
    moves: list[Move] = [(THETA, 1), (TAU2, 1), (RHO, 1), (U, 1), (U, frame.reach)]
    if frame.regression is not None:
        basis = jnp.roll(frame.regression.basis, -1, axis=1)
        theta = frame.theta_step * times(basis, x[: slopes + 1])
        moves[:1] = [(THETA, column) for column in basis.T]
        rates, bends = rates[:1] * slopes + rates, bends[:1] * slopes + bends
    u = curve_values(curve, setting)
    study = study_terms(theta, tau2, rho, u, frame.y, frame.se)
    if setting.counts is not None:
        sums, _ = summed(study, moves[:size], frame.mask, one_pass, [])
        return *as_loss(sums, rates, bends), setting.counts

    part = marginal(ndtr(-u), frame.mask, setting.held_counts, setting.conditional)
    # The chance of going unpublished, Φ(−u), has derivatives −φ(u) and uφ(u).
    height = density(u)
    by_u, cross = -height * part.first, height * part.cross
    study.first[U] += by_u
    study.second[U][U] += by_u * (by_u - u)
    sums, crosses = summed(study, moves, frame.mask, one_pass, [cross, cross * frame.reach])
    # h1 + h3 couples the studies, through the curve's two variables.
    for i, j in (0, 0), (1, 0), (1, 1):
        sums.second[size - 2 + i][size - 2 + j] += part.coupling * crosses[i] * crosses[j]
    sums = sums._replace(value=sums.value + part.value)
    return *as_loss(sums, rates, bends), jnp.stack(part[:3])
