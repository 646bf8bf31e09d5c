"""The derivatives of one mechanism's log density in the data, at draws from its posterior."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.studies import log_density
from jaxcopas.methods.average.density.coordinates import log_cauchy, log_wide_normal, to_uniform
from jaxcopas.methods.average.density.likelihood import by_own_likelihood, formulas, stands_for
from jaxcopas.methods.average.density.table import Column
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.models.prior import Backdrop
from jaxcopas.runtime.programs import Traced


class Draws(NamedTuple, Generic[Column]):
    """One row a draw. `coefficients` are for effects times `sign`, as the mechanism sees them."""

    coefficients: Column
    tau: Column
    normals: Column
    sign: Column
    null: Column


class Excerpt(NamedTuple, Generic[Column]):
    """Some studies of a data set, and those entries of its `Sets` that the density depends on."""

    y: Column
    se: Column
    moderators: Column
    unit: Column
    least_se: Column
    most_se: Column
    prior_scale: Column
    tau_scale: Column
    sampling: Sampling | None


class Terms(NamedTuple, Generic[Column]):
    """The prior's cut, by draw. Each study's log-likelihood and part in N, by draw and study."""

    log_plausibility: Column
    loglik: Column
    stands_for: Column


class Scores(NamedTuple, Generic[Column]):
    """At each draw, the derivatives of `Terms` and of the log prior, with the parameters fixed.

    `log_unit` is for the unit as a prior's backdrop sees it. `scales` are for θ, τ and a slope.
    """

    loglik: Column
    y: Terms[Column]
    se: Terms[Column]
    least_se: Terms[Column]
    most_se: Terms[Column]
    log_unit: Terms[Column]
    scales: Column


def _terms(
    mechanism: Mechanism, draws: Draws[Array], at: Excerpt[Array], log_unit: Array | float = 0.0
) -> Terms[Array]:
    """What `selection` sums, written plainly: one row a draw and one column a study."""
    y, se = draws.sign[:, None] * at.y, at.se
    effect, tau2 = draws.coefficients[:, :1], draws.tau[:, None] ** 2
    mean = effect + (draws.coefficients[:, None, 1:] * at.moderators).sum(axis=2)
    unit = at.unit if mechanism.model.has_user_code or at.sampling is not None else 1
    shrink = jnp.exp(-log_unit)
    backdrop = Backdrop(at.least_se * unit, at.most_se * unit, effect * shrink, tau2 * shrink**2)
    own = mechanism.prior.parameters(to_uniform(draws.normals.T[..., None]), backdrop)
    if at.sampling is None:
        log_probability, q = formulas(mechanism, own, unit)
        chance = q(se, mean, tau2)
        loglik = log_probability(y, se, mean, tau2) + log_density(mean, tau2, y, se) - log(chance)
    else:
        # The step is 0, but it passes on the derivative in y.
        study = at.sampling.moved(unit * (at.y - lax.stop_gradient(at.y)))
        study = study.turned(draws.sign[:, None])
        loglik, chance = by_own_likelihood(mechanism, own, study, unit * mean, unit**2 * tau2)
    log_plausibility = jnp.zeros_like(tau2) + mechanism.prior.log_plausibility(own, backdrop)
    return Terms(log_plausibility[:, 0], loglik, stands_for(jnp.broadcast_to(chance, y.shape)))


def scores(mechanism: Mechanism, draws: Draws[Array], at: Excerpt[Array]) -> Scores[Array]:
    mechanism.model.require_unchanged()
    terms = partial(_terms, mechanism, draws)

    def derivative(function: Callable[[Array], Terms[Array]], value: Array) -> Terms[Array]:
        # A term depends on no other study's y or se, so all the studies can move at once.
        return jax.jvp(function, (value,), (jnp.ones_like(value),))[1]

    def of_scale(log_prior: Callable[..., Array], x: Array, scale: Array) -> Array:
        return jax.jvp(lambda s: log_prior(x, s, 1), (scale,), (jnp.ones_like(scale),))[1]

    coefficients = of_scale(log_wide_normal, draws.coefficients, at.prior_scale)
    scales = [
        jnp.where(draws.null, 0, coefficients[:, 0]),
        of_scale(log_cauchy, draws.tau, at.tau_scale),
        coefficients[:, 1:].sum(axis=1),
    ]
    return Scores(
        loglik=terms(at).loglik,
        y=derivative(lambda y: terms(at._replace(y=y)), at.y),
        se=derivative(lambda se: terms(at._replace(se=se)), at.se),
        least_se=derivative(lambda se: terms(at._replace(least_se=se)), at.least_se),
        most_se=derivative(lambda se: terms(at._replace(most_se=se)), at.most_se),
        log_unit=derivative(partial(terms, at), jnp.zeros(())),
        scales=jnp.stack(scales, axis=1),
    )


def traced_scores(mechanism: Mechanism) -> Traced[Scores[Array]]:
    return Traced(scores, mechanism, fingerprint=mechanism.model.fingerprint)
