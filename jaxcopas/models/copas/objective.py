"""−ℓ with its gradient and Hessian in the solver's variables, N and α profiled out."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import (
    RHO,
    TAU2,
    THETA,
    StudyTerms,
    U,
    propensity_by_score,
    study_terms,
)
from jaxcopas.likelihood.marginal import counts_given, held_counts, marginal
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.special import density, log, log_ndtr, ndtr
from jaxcopas.likelihood.studies import (
    end_to_end,
    log_miss,
    present_studies,
    total,
    unpublished_studies,
)
from jaxcopas.models.copas.coordinates import (
    INTERCEPT,
    NAMES,
    CopasSetting,
    CurveAxis,
    certain_if_exempt,
    curve_values,
    natural,
    papers_parameters,
)
from jaxcopas.optimize.derivatives import Move, as_loss, second_order, summed
from jaxcopas.optimize.problem import Problem
from jaxcopas.optimize.starts import Attempt
from jaxcopas.optimize.variables import median, standardise, times
from jaxcopas.runtime.device import own_kernel


def prepare(problem: Problem, fixed_curve: bool, profile_counts: bool = True) -> CopasSetting:
    sample = present_studies(problem.y, problem.se, problem.mask, problem.moderators)
    se, mask, held = sample.se, sample.mask, papers_parameters(problem.held)
    held_means = None if problem.moderators is None else split(NAMES, problem.held).means
    frame = standardise(sample, held_means)
    middle, anchor = frame.unit, 1 / jnp.where(mask, se, 0).max()
    if not fixed_curve:
        # A held γ1 is the intercept at 1/s = 0.
        middle, anchor = median(se, mask), jnp.where(jnp.isnan(held.gamma1), anchor, 0)
    axis = CurveAxis(jnp.where(mask, middle * (1 / se - anchor), 0), middle, anchor)
    counts = counts_given(held.N, held.alpha, problem.known.total)
    if profile_counts:
        counts = held_counts(counts, frame.n, problem.conditional)
        held = held._replace(N=jnp.where(counts.holds_N, counts.N, jnp.nan))
    setting = CopasSetting(frame, axis, held, counts, problem.conditional, problem.sampling)
    setting = setting._replace(known=problem.known)
    if not fixed_curve:
        return setting
    u = jnp.where(mask, certain_if_exempt(held.gamma1 + held.gamma2 / se, problem.known), 0)
    miss, seen, of_unpublished = ndtr(-u), mask, jnp.zeros(())
    if problem.known.unpublished_se is not None:
        se, real = unpublished_studies(problem.known.unpublished_se)
        lost = ndtr(-held.gamma1 - held.gamma2 / se)
        miss, seen = end_to_end((miss, seen), (lost, real))
        of_unpublished = total(log_miss(lost), real)
    best = marginal(miss, seen, counts, problem.conditional)
    return setting._replace(
        u=u, counts=jnp.stack([best.value + of_unpublished, best.N, best.alpha])
    )


def _each_unpublished(u: Array) -> StudyTerms:
    """log Φ(−u), in the variables of `each_study`."""

    def of_one(u: Array) -> StudyTerms:
        return second_order(lambda *at: [log_ndtr(-at[U])], [u] * 4)[0]

    return jax.vmap(of_one)(u)


def each_study(
    theta: Array, tau2: Array, rho: Array, u: Array, setting: CopasSetting
) -> StudyTerms:
    """The terms of h2, in the frame's units. Only the normal ones have derivatives by hand."""
    frame = setting.frame
    if setting.sampling is None:
        return study_terms(theta, tau2, rho, u, frame.y, frame.se)

    def of_one(study: Sampling[Array], centre: Array, shift: Array, u: Array) -> StudyTerms:
        def term(shift: Array, tau2: Array, rho: Array, u: Array) -> list[Array]:
            outcome = study.given(centre + frame.unit * shift, frame.unit**2 * tau2)
            log_chance = log_ndtr(propensity_by_score(rho, u, outcome))
            return [log_chance + outcome.log_density + log(frame.unit)]

        return second_order(term, [shift, tau2, rho, u])[0]

    centre = frame.centre if frame.regression is None else frame.regression.fitted
    return own_kernel(jax.vmap(of_one)(setting.sampling, *jnp.broadcast_arrays(centre, theta, u)))


def objective(x: Array, setting: CopasSetting, one_pass: bool = False) -> Attempt:
    """−ℓ in standard units, its gradient and Hessian, and (h1 + h3, N, α); and its searches.

    A held curve makes h1 + h3 a constant, which is left out of the value.
    """
    frame, size, slopes = setting.frame, x.shape[0], setting.frame.slopes
    (theta, tau2, rho, *curve), rates, bends = natural(x[slopes:], frame)
    moves: list[Move] = [(THETA, 1), (TAU2, 1), (RHO, 1), (U, 1), (U, setting.axis.reach)]
    if frame.regression is not None:
        basis = jnp.roll(frame.regression.basis, -1, axis=1)
        theta = frame.theta_step * times(basis, x[: slopes + 1])
        moves[:1] = [(THETA, column) for column in basis.T]
        rates, bends = rates[:1] * slopes + rates, bends[:1] * slopes + bends
    u = curve_values(curve, setting)
    study = each_study(theta, tau2, rho, u, setting)
    if setting.counts is not None:
        sums, _ = summed(study, moves[:size], frame.mask, one_pass, [])
        return (*as_loss(sums, rates, bends), setting.counts), ()

    seen, reach = frame.mask, setting.axis.reach
    if setting.known.unpublished_se is not None:
        se, real = unpublished_studies(setting.known.unpublished_se)
        further = jnp.where(real, setting.axis.median * (1 / se - setting.axis.anchor), 0)
        lower = curve[0] + curve[1] * further
        more = _each_unpublished(lower), lower, real, further
        study, u, seen, reach = end_to_end((study, u, seen, reach), more)
        moves[-1] = U, reach
    part = marginal(ndtr(-u), seen, setting.held_counts, setting.conditional, one_pass)
    # The chance of going unpublished, Φ(−u), has derivatives −φ(u) and uφ(u).
    height = density(-u)
    by_u, cross = -height * part.first, height * part.cross
    study.first[U] += by_u
    study.second[U][U] += by_u * (by_u - u)
    apart = slopes + INTERCEPT if setting.sampling is None else 0
    sums, crosses = summed(study, moves, seen, one_pass, [cross, cross * reach], apart)
    # h1 + h3 couples the studies, through the curve's two variables.
    for i, j in (0, 0), (1, 0), (1, 1):
        sums.second[size - 2 + i][size - 2 + j] += part.coupling * crosses[i] * crosses[j]
    sums = sums._replace(value=sums.value + part.value)
    kept = jnp.stack([part.value, part.N, part.alpha])
    return (*as_loss(sums, rates, bends), kept), part.searches
