"""The posterior density of one mechanism and its derivatives: all that the average traces.

The likelihood is the conditional one, Π π·f2/q. Studies lie end to end in a table of fixed length,
so one program serves data sets of every size.

A point's coordinates are chosen to make the posterior nearly normal. The mean effect and the slopes
come first, measured from the uncorrected estimates in units that grow with τ. Then τ, on a scale
that turns from linear to logarithmic. The mechanism's own are standard normal under its prior.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, density, ndtr
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Own
from jaxcopas.likelihood.studies import log_density, log_miss
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.models.exempt import exempting, without_selection
from jaxcopas.models.prior import Backdrop
from jaxcopas.runtime.programs import Traced
from jaxcopas.solve.tiles import by_tiles

# In N, a published study stands for at most this many. Without a limit N has no posterior mean.
MOST_PER_STUDY = 100
# Below this, rounding leaves 1 − miss with too few correct digits.
_LEAST_CHANCE = 1e-12
_FARTHEST = 8.0
CAUCHY_SHARE = 0.2

# JAX arrays while traced, and NumPy arrays outside.
Column = TypeVar("Column", bound=Array | np.ndarray)
# The sums so far, and the entries to add next.
_Carry: TypeAlias = tuple[list[Array], list[Array]]


class Sets(NamedTuple, Generic[Column]):
    """One entry a data set. `centre` and `prior_scale` are for the effect and each slope."""

    first: Column
    studies: Column
    nodes: Column
    unit: Column
    least_se: Column
    most_se: Column
    typical_se: Column
    knee: Column
    centre: Column
    prior_scale: Column
    tau_scale: Column
    power: Column


class KnownTable(NamedTuple):
    """Which studies are `exempt`, and the se of unpublished ones, which lie end to end too.

    By data set: where those begin, how many they are, and the share of all the unpublished studies
    that are not among them.
    """

    exempt: Array
    unpublished_se: Array
    first: Array
    precise: Array
    unseen_share: Array


class Table(NamedTuple):
    """The studies, and nodes that stand for them in sums of smooth functions of s.

    A node has a standard error, and weights for 1, for r and for r², where r is y less the
    uncorrected effect. With moderators, each study is its own node. With a `sampling`, which is in
    the user's units, there is no use for nodes.
    """

    y: Array
    se: Array
    moderators: list[Array]
    nodes: list[Array]
    sets: Sets[Array]
    sampling: Sampling[Array] | None
    known: KnownTable | None


class Jobs(NamedTuple, Generic[Column]):
    """Points (jobs, coordinates, points) for the data set `row`, with its effects times `sign`."""

    points: Column
    row: Column
    sign: Column
    null: Column


class Values(NamedTuple, Generic[Column]):
    """Prior times likelihood, the parameters, and the moments of the number of missing studies."""

    log_density: Column
    coefficients: Column
    tau: Column
    missing: Column
    missing_variance: Column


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


def _log_cauchy(x: Array, scale: Array, jacobian: Array | int) -> Array:
    return log(jacobian * scale / (jnp.pi * (scale * scale + x * x)))


def _log_wide_normal(x: Array, scale: Array, jacobian: Array | int) -> Array:
    """Normal, but with a Cauchy part, so that the data can overrule it."""
    z = x / scale
    mixed = (1 - CAUCHY_SHARE) * density(z) + CAUCHY_SHARE / (jnp.pi * (1 + z * z))
    return log(jacobian * mixed / scale)


def _tau(x: Array, typical_se: Array, knee: Array) -> tuple[Array, Array]:
    """τ = typical_se · sinh(x), bent to stay positive for x below `knee`, and dτ/dx."""
    x = jnp.clip(x, -600 * knee, 100)
    fade = jnp.exp(-jnp.abs(x) / knee)
    growth = jnp.exp(jnp.maximum(x, 0) + knee * log(1 + fade))
    slope = jnp.where(x < 0, fade, 1) / (1 + fade)
    return typical_se / 2 * (growth - 1 / growth), typical_se / 2 * (growth + 1 / growth) * slope


def _log_normal(x: Array) -> Array:
    return -0.5 * x * x - LOG_SQRT_2PI


def _sums(
    terms: Callable[..., list[Array]],
    columns: Sequence[Array | Sampling[Array] | None],
    first: Array,
    count: Array,
    totals: list[Array],
) -> list[Array]:
    """`totals`, plus the sums of `terms` over each job's own entries of the columns."""

    def entries(index: Array | int) -> list[Array]:
        return jax.tree.map(itemgetter(first + jnp.minimum(index, count - 1)), columns)

    # XLA does not vectorise arithmetic that is fused with a gather, so each turn of the loop is
    # handed its entries by the turn before.
    def add(index: Array, carry: _Carry) -> _Carry:
        found = [jnp.where(index < count, term, 0) for term in terms(*carry[1])]
        return [(t[0] + f)[None] for t, f in zip(carry[0], found, strict=True)], entries(index + 1)

    # Nor does it vectorise a sum that it updates in place. Each total gets a first axis of length
    # 1, and removing and restoring that axis makes XLA write a new array.
    start = [t[None] for t in totals], entries(0)
    with jax.named_scope("rounds"):
        sums, _ = lax.fori_loop(0, count.max(), add, start)
    return [t[0] for t in sums]


def _in_users_units(
    method: Callable[..., Array], own: Own, unit: Array | int, *arguments: Array
) -> Array:
    """A user's formula sees one set of parameters at a time, and studies in their own unit."""
    *lengths, tau2 = arguments
    given = jnp.broadcast_arrays(*(length * unit for length in lengths), tau2 * unit**2)
    values = jnp.moveaxis(jnp.reshape(jnp.array(own), (-1, *tau2.shape)), 0, -1)
    values = jnp.broadcast_to(values, (*given[0].shape, values.shape[-1]))
    return jax.vmap(jax.vmap(method))(values, *given)


def _formulas(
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


def _by_own_likelihood(
    mechanism: Mechanism, own: Own, study: Sampling[Array], mean: Array, tau2: Array
) -> tuple[Array, Array]:
    """Each study's log-likelihood given its publication, and its chance of that."""
    published, miss = mechanism.model.averaged.published(own, study, mean, tau2)
    chance = jnp.maximum(1 - miss, _LEAST_CHANCE)
    return published - log(chance), chance


def _uniform(normals: Array) -> Array:
    return ndtr(jnp.clip(normals, -_FARTHEST, _FARTHEST))


def _stands_for(chance: Array) -> Array:
    return jnp.minimum(1 / chance, MOST_PER_STUDY)


def _values(mechanism: Mechanism, jobs: Jobs[Array], table: Table) -> Values[Array]:
    sets, slopes = table.sets, len(table.moderators)

    def of_job(values: Array) -> Array:
        return values[jobs.row].T[..., None, :]

    points, sign = jnp.moveaxis(jobs.points, 0, -1), jobs.sign
    shifts, normals = points[: 1 + slopes], points[2 + slopes :]
    typical_se, centre = of_job(sets.typical_se), of_job(sets.centre)
    tau, jacobian = _tau(points[1 + slopes], typical_se, of_job(sets.knee))
    tau2 = tau * tau
    stride = jnp.sqrt(typical_se**2 + tau2)
    coefficients = sign * centre + stride * shifts
    log_priors = _log_wide_normal(coefficients, of_job(sets.prior_scale), stride)
    # A job that holds the effect at 0 does not use its coordinate, which is left standard normal.
    idle = (jnp.arange(1 + slopes) == 0)[:, None, None] & jobs.null
    coefficients = jnp.where(idle, 0, coefficients)
    prior, has_user_code = mechanism.prior, mechanism.model.has_user_code
    unit = of_job(sets.unit) if has_user_code or table.sampling is not None else 1
    extremes = of_job(sets.least_se) * unit, of_job(sets.most_se) * unit
    backdrop = Backdrop(*extremes, effect=coefficients[0], tau2=tau2)
    own = prior.parameters(_uniform(normals), backdrop)
    log_probability, q = _formulas(mechanism, own, unit)
    log_prior = _log_cauchy(tau, of_job(sets.tau_scale), 2 * jacobian)
    log_prior += prior.log_plausibility(own, backdrop)
    log_prior += sum(jnp.where(idle, _log_normal(shifts), log_priors)) + sum(_log_normal(normals))

    def mean(x: tuple[Array, ...]) -> Array:
        return sum((column * coefficients[1 + j] for j, column in enumerate(x)), coefficients[0])

    def of_study(y: Array, se: Array, *x: Array) -> list[Array]:
        return [log_probability(sign * y, se, mean(x), tau2)]

    def of_node(se: Array, weight: Array, first: Array, second: Array, *x: Array) -> list[Array]:
        variance, shift = tau2 + se * se, sign * mean(x) - centre[0]
        squares = second - shift * (2 * first - weight * shift)
        chance = q(se, mean(x), tau2)
        each = _stands_for(chance)
        log_f2_over_q = -0.5 * (weight * log(variance * chance**2) + squares / variance)
        return [log_f2_over_q, weight * (each - 1), weight * each * (each - 1)]

    def of_figures(study: Sampling[Array], *x: Array) -> list[Array]:
        at = study.turned(sign), unit * mean(x), unit**2 * tau2
        loglik, chance = _by_own_likelihood(mechanism, own, *at)
        each = _stands_for(chance)
        return [loglik, each - 1, each * (each - 1)]

    def of_seen(log_chance: Array, miss: Array) -> list[Array]:
        assert table.known is not None
        seen = jnp.maximum(1 - of_job(table.known.unseen_share) * miss, _LEAST_CHANCE)
        each = _stands_for(seen)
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

    start, zeros, x = of_job(sets.first), [jnp.zeros_like(tau)] * 3, table.moderators
    studies, known = of_job(sets.studies), table.known
    if known is not None and mechanism.model.selects:
        columns = [known.exempt, table.sampling, table.y, table.se, *x]
        sums = _sums(of_published, columns, start, studies, zeros)
        lost = of_job(known.first), of_job(known.precise)
        loglik, *missing = _sums(of_unpublished, [known.unpublished_se], *lost, sums)
    elif table.sampling is not None:
        loglik, *missing = _sums(of_figures, [table.sampling, *x], start, studies, zeros)
    else:
        loglik, *missing = _sums(of_node, [*table.nodes, *x], start, of_job(sets.nodes), zeros)
        if prior.size or has_user_code:
            (loglik,) = _sums(of_study, [table.y, table.se, *x], start, studies, [loglik])
    found = log_prior + of_job(sets.power) * loglik, coefficients, tau, *missing
    return Values(*(jnp.moveaxis(values, -1, 0) for values in found))


def posterior(
    settings: tuple[Mechanism, int], block: tuple[Jobs[Array], Array], table: Table
) -> Values[Array]:
    """The values of a block: its jobs, and which of them are real and not padding."""
    (mechanism, tile), (jobs, wanted) = settings, block
    return by_tiles(lambda some: _values(mechanism, some, table), wanted.sum(), tile, jobs)


def traced(mechanism: Mechanism, tile: int) -> Traced:
    return Traced(posterior, (mechanism, tile), fingerprint=mechanism.model.fingerprint)


def _terms(
    mechanism: Mechanism, draws: Draws[Array], at: Excerpt[Array], log_unit: Array | float = 0.0
) -> Terms[Array]:
    """What `_values` sums, written plainly: one row a draw and one column a study."""
    y, se = draws.sign[:, None] * at.y, at.se
    effect, tau2 = draws.coefficients[:, :1], draws.tau[:, None] ** 2
    mean = effect + (draws.coefficients[:, None, 1:] * at.moderators).sum(axis=2)
    unit = at.unit if mechanism.model.has_user_code or at.sampling is not None else 1
    shrink = jnp.exp(-log_unit)
    backdrop = Backdrop(at.least_se * unit, at.most_se * unit, effect * shrink, tau2 * shrink**2)
    own = mechanism.prior.parameters(_uniform(draws.normals.T[..., None]), backdrop)
    if at.sampling is None:
        log_probability, q = _formulas(mechanism, own, unit)
        chance = q(se, mean, tau2)
        loglik = log_probability(y, se, mean, tau2) + log_density(mean, tau2, y, se) - log(chance)
    else:
        # The step is 0, but it passes on the derivative in y.
        study = at.sampling.moved(unit * (at.y - lax.stop_gradient(at.y)))
        study = study.turned(draws.sign[:, None])
        loglik, chance = _by_own_likelihood(mechanism, own, study, unit * mean, unit**2 * tau2)
    log_plausibility = jnp.zeros_like(tau2) + mechanism.prior.log_plausibility(own, backdrop)
    return Terms(log_plausibility[:, 0], loglik, _stands_for(jnp.broadcast_to(chance, y.shape)))


def scores(mechanism: Mechanism, draws: Draws[Array], at: Excerpt[Array]) -> Scores[Array]:
    terms = partial(_terms, mechanism, draws)

    def derivative(function: Callable[[Array], Terms[Array]], value: Array) -> Terms[Array]:
        # A term depends on no other study's y or se, so all the studies can move at once.
        return jax.jvp(function, (value,), (jnp.ones_like(value),))[1]

    def of_scale(log_prior: Callable[..., Array], x: Array, scale: Array) -> Array:
        return jax.jvp(lambda s: log_prior(x, s, 1), (scale,), (jnp.ones_like(scale),))[1]

    coefficients = of_scale(_log_wide_normal, draws.coefficients, at.prior_scale)
    scales = [
        jnp.where(draws.null, 0, coefficients[:, 0]),
        of_scale(_log_cauchy, draws.tau, at.tau_scale),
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
