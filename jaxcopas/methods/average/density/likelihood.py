"""One mechanism's conditional likelihood, Π π·f2/q, at many points of many data sets.

Arrays over points have one row a job, and each job belongs to one data set.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.elementary import decay, log
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Component, Own
from jaxcopas.likelihood.studies import log_density, log_miss
from jaxcopas.methods.average.density.table import Sets, Table
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.models.exempt import exempting, without_selection
from jaxcopas.solve.barriers import stored

# In N, a published study stands for at most this many. Without a limit N has no posterior mean.
MOST_PER_STUDY = 100
# Below this, rounding leaves 1 − miss with too few correct digits.
_LEAST_CHANCE = 1e-12


class Points(NamedTuple):
    """The effect and the slopes, for studies times `sign`, and τ². `sets` has one row a job."""

    coefficients: list[Array]
    tau2: Array
    sign: Array
    row: Array
    sets: Sets[Array]


def _added(total: Array, term: Array) -> Array:
    """`total` has a first axis of length 1.

    Before JAX 0.12, a sum that is updated in place is not vectorised. Removing and restoring that
    axis makes XLA write a new array.
    """
    return total + term if jax.__version_info__ >= (0, 12) else (total[0] + term)[None]


def _sums(
    terms: Callable[..., list[Array]],
    columns: Sequence[Array | Sampling[Array] | None],
    first: Array,
    count: Array,
    totals: list[Array],
) -> list[Array]:
    """`totals`, plus the sums of `terms` over each job's own entries of the columns."""

    def add(index: Array, sums: list[Array]) -> list[Array]:
        entries = stored(jax.tree.map(itemgetter(first + jnp.minimum(index, count - 1)), columns))
        found = [jnp.where(index < count, term, 0) for term in terms(*entries)]
        return [_added(total, term) for total, term in zip(sums, found, strict=True)]

    with jax.named_scope("rounds"):
        sums = lax.fori_loop(0, count.max(), add, [total[None] for total in totals])
    return [total[0] for total in sums]


def _in_users_units(
    method: Callable[..., Array], own: Own, unit: Array | int, *arguments: Array
) -> Array:
    """A user's formula sees one set of parameters at a time, and studies in their own unit."""
    *lengths, tau2 = arguments
    given = jnp.broadcast_arrays(*(length * unit for length in lengths), tau2 * unit**2)
    values = jnp.moveaxis(jnp.reshape(jnp.array(own), (-1, *tau2.shape)), 0, -1)
    values = jnp.broadcast_to(values, (*given[0].shape, values.shape[-1]))
    return jax.vmap(jax.vmap(method))(values, *given)


def formulas(
    mechanism: Mechanism, own: Own, unit: Array | int
) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """log π of (y, se, mean, τ²), and q of (se, mean, τ²)."""
    model = mechanism.model.averaged
    log_probability: Callable[..., Array]
    if mechanism.model.has_user_code:
        log_probability = partial(_in_users_units, model.log_probability, own, unit)
        miss = partial(_in_users_units, model.miss, own, unit)
    else:
        log_probability, miss = model.given(own), partial(model.miss, own)
    return log_probability, lambda *at: jnp.maximum(1 - miss(*at), _LEAST_CHANCE)


def by_own_likelihood(
    mechanism: Mechanism, own: Own, study: Sampling[Array], mean: Array, tau2: Array
) -> tuple[Array, Array]:
    """Each study's log-likelihood given its publication, and its chance of that."""
    published, miss = mechanism.model.averaged.published(own, study, mean, tau2)
    chance = jnp.maximum(1 - miss, _LEAST_CHANCE)
    return published - log(chance), chance


def stands_for(chance: Array) -> Array:
    return jnp.minimum(1 / chance, MOST_PER_STUDY)


def _log_mixture(
    components: Sequence[Component[Array]], gap: Array, se: Array, tau: Array
) -> Array:
    """The log density, without its 2π, of a study's `gap` from the mean of mixed normal effects."""

    def normal(component: Component[Array]) -> tuple[Array, Array]:
        share, shift, part = component
        scale = lax.rsqrt(part * (tau * tau) + se * se)
        return share * scale, -0.5 * ((gap - shift * tau) * scale) ** 2

    (height, top), *others = stored([normal(component) for component in components])
    for other, exponent in others:
        ratio = decay(jnp.minimum(jnp.abs(top - exponent), 1000))
        height = jnp.where(top > exponent, height + other * ratio, height * ratio + other)
        top = jnp.maximum(top, exponent)
    return top + log(stored(height))


def selection(
    mechanism: Mechanism, own: Own, unit: Array | int, at: Points, table: Table
) -> list[Array]:
    """The log-likelihood, and the mean and the variance of the number of missing studies."""
    coefficients, tau2, sign, row, sets = at
    log_probability, q = formulas(mechanism, own, unit)
    has_user_code, known = mechanism.model.has_user_code, table.known

    def of_job(values: Array) -> Array:
        return values[row, None]

    def mean(x: tuple[Array, ...]) -> Array:
        return sum((column * coefficients[1 + j] for j, column in enumerate(x)), coefficients[0])

    def of_study(y: Array, se: Array, *x: Array) -> list[Array]:
        return [log_probability(sign * y, se, mean(x), tau2)]

    def of_node(se: Array, weight: Array, first: Array, second: Array, *x: Array) -> list[Array]:
        variance, shift = tau2 + se * se, sign * mean(x) - sets.centre[..., 0]
        squares = second - shift * (2 * first - weight * shift)
        chance = stored(q(se, mean(x), tau2))
        each = stands_for(chance)
        log_f2_over_q = -0.5 * (weight * log(variance * chance**2) + squares / variance)
        return [log_f2_over_q, weight * (each - 1), weight * each * (each - 1)]

    def of_figures(study: Sampling[Array], *x: Array) -> list[Array]:
        at = study.turned(sign), unit * mean(x), unit**2 * tau2
        loglik, chance = by_own_likelihood(mechanism, own, *at)
        each = stands_for(chance)
        return [loglik, each - 1, each * (each - 1)]

    def of_seen(log_chance: Array, miss: Array) -> list[Array]:
        assert known is not None
        seen = jnp.maximum(1 - of_job(known.unseen_share) * miss, _LEAST_CHANCE)
        each = stands_for(seen)
        return [log_chance - log(seen), each - 1, each * (each - 1)]

    def of_published(
        exempt: Array, study: Sampling[Array] | None, y: Array, se: Array, *x: Array
    ) -> list[Array]:
        model = mechanism.model.averaged
        if study is not None:
            at = study.turned(sign), unit * mean(x), unit**2 * tau2
            return of_seen(*exempting(model, exempt).published(own, *at))
        result = sign * y, se, mean(x), tau2
        certain, of_effects = without_selection(model, own)
        if_exempt = certain.log_probability(of_effects, *result)
        log_chance = jnp.where(exempt, if_exempt, log_probability(*result))
        miss = jnp.where(exempt, 0, 1 - q(se, mean(x), tau2))
        return of_seen(log_chance + log_density(mean(x), tau2, sign * y, se), miss)

    def of_unpublished(se: Array) -> list[Array]:
        # With a `sampling`, a built-in model's formulas are given lengths in the user's unit.
        if table.sampling is None or has_user_code:
            miss = 1 - q(se, mean(()), tau2)
        else:
            miss = 1 - q(unit * se, unit * mean(()), unit**2 * tau2)
        return of_seen(log_miss(miss), miss)

    zeros, x = [jnp.zeros_like(tau2)] * 3, table.moderators
    if known is not None and mechanism.model.selects:
        columns = [known.exempt, table.sampling, table.y, table.se, *x]
        sums = _sums(of_published, columns, sets.first, sets.studies, zeros)
        lost = of_job(known.first), of_job(known.precise)
        return _sums(of_unpublished, [known.unpublished_se], *lost, sums)
    if table.sampling is not None:
        return _sums(of_figures, [table.sampling, *x], sets.first, sets.studies, zeros)
    components = mechanism.components(own)
    if len(components) > 1 and not (mechanism.model.selects or has_user_code):
        # Without selection q is 1, and the mixture's own density is quicker than π·f2.
        tau = jnp.sqrt(tau2)

        def of_mixture(y: Array, se: Array, *x: Array) -> list[Array]:
            return [_log_mixture(components, sign * y - mean(x), se, tau)]

        columns = [table.y, table.se, *x]
        return [*_sums(of_mixture, columns, sets.first, sets.studies, zeros[:1]), *zeros[1:]]
    loglik, *missing = _sums(of_node, [*table.nodes, *x], sets.first, sets.nodes, zeros)
    if mechanism.model.selects or has_user_code:
        (loglik,) = _sums(of_study, [table.y, table.se, *x], sets.first, sets.studies, [loglik])
    return [loglik, *missing]
