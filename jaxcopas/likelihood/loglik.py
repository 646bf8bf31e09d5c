"""ℓ(N, α, γ) of Li, Liu, Li and Qin, for any selection model, and the likelihoods of γ alone."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Own, Split
from jaxcopas.likelihood.studies import Sample, log_density, real_padding, study_means, total


class Selection(Protocol):
    """What the likelihood asks of a model; `models.base.Model` explains each method."""

    def probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array: ...

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array: ...

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array: ...

    def log_q(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array: ...

    def published(
        self, own: Own, study: Sampling[Array], mean: Array, tau2: Array
    ) -> tuple[Array, Array]: ...


def _setting(at: Split[Array], sample: Sample) -> tuple[Array, Array, Array]:
    """Each study's standard error, its mean and τ²."""
    return real_padding(sample.se, sample.mask), study_means(at.means, sample.moderators), at.tau**2


def h2(model: Selection, at: Split[Array], sample: Sample) -> Array:
    """Σ [log π + log f2]: the effects, and their being published."""
    y, (se, mean, tau2) = real_padding(sample.y, sample.mask), _setting(at, sample)
    if sample.sampling is not None:
        return total(model.published(at.own, sample.sampling, mean, tau2)[0], sample.mask)
    each = model.log_probability(at.own, y, se, mean, tau2) + log_density(mean, tau2, y, se)
    return total(each, sample.mask)


def misses(model: Selection, at: Split[Array], sample: Sample) -> Array:
    """Each study's chance 1 − q of going unpublished, given its standard error."""
    se, mean, tau2 = _setting(at, sample)
    if sample.sampling is not None:
        return model.published(at.own, sample.sampling, mean, tau2)[1]
    return model.miss(at.own, se, mean, tau2)


def full_loglik(model: Selection, at: Split[Array], sample: Sample) -> Array:
    """ℓ = h1(N, α) + h2(γ) + h3(α, γ)."""
    counts = Held(holds_N=True, N=at.N, holds_alpha=True, alpha=at.alpha)
    h1_and_h3 = marginal(misses(model, at, sample), sample.mask, counts).value
    return jnp.where(jnp.isnan(at.N + at.alpha), jnp.nan, h2(model, at, sample) + h1_and_h3)


def profile_loglik(model: Selection, at: Split[Array], sample: Sample) -> Array:
    """The maximum of ℓ over N and α."""
    return h2(model, at, sample) + _best_marginal(misses(model, at, sample), sample.mask)


def conditional_loglik(model: Selection, at: Split[Array], sample: Sample) -> Array:
    """The log-likelihood of the effects given their standard errors and their publication."""
    if sample.sampling is None:
        log_q = model.log_q(at.own, *_setting(at, sample))
    else:
        log_q = jnp.log1p(-misses(model, at, sample))
    return h2(model, at, sample) - total(log_q, sample.mask)


# `marginal` gives two derivatives in closed form. They stay finite as the chances of going
# unpublished vanish, where differentiating its steps would multiply 0 by ∞.
@jax.custom_jvp
def _best_marginal(miss: Array, mask: Array) -> Array:
    return marginal(miss, mask, Held()).value


@jax.custom_jvp
def _slopes(miss: Array, mask: Array) -> Array:
    return marginal(miss, mask, Held()).first


@_best_marginal.defjvp
def _best_marginal_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _best_marginal(*primals), _slopes(*primals) @ tangents[0]


@_slopes.defjvp
def _slopes_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (miss, mask), move = primals, tangents[0]
    best = marginal(miss, mask, Held())
    return best.first, best.first**2 * move + best.coupling * best.cross * (best.cross @ move)
