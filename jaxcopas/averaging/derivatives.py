"""The derivatives of the posterior means in the data and in the scales of the priors.

For a posterior mean E f and anything x that the density p depends on,

    ∂(E f)/∂x = Cov(f, ∂ log p/∂x) + E ∂f/∂x.

The covariance is over all mechanisms together, so it includes the change in their weights. Only N
has the last term. Everything is worked out in the unit of a `Pack`.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import softmax

from jaxcopas.averaging.density import (
    Proposals,
    chance_of,
    log_cauchy,
    log_wide_normal,
    stands_for,
    term_of,
    to_uniform,
)
from jaxcopas.averaging.importance import NEGLIGIBLE, Sampler
from jaxcopas.averaging.mixing import summary_rows
from jaxcopas.averaging.pack import Pack, pack_of, pack_rows
from jaxcopas.averaging.points import JOB_POINTS, WIDER, log_proposal, student
from jaxcopas.averaging.priors import SCALES, Mechanism, Priors
from jaxcopas.averaging.proposals import Posteriors, log_volume
from jaxcopas.averaging.table import MISSING, TAU, Column
from jaxcopas.classical.clusters import sandwich
from jaxcopas.classical.least_squares import heterogeneity, regress
from jaxcopas.data.batch import SLAB_STUDIES, Batch, pieces
from jaxcopas.inputs.sampled import sampling_of
from jaxcopas.likelihood.loglik import StudyData
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.special import log
from jaxcopas.models.priors import PriorContext
from jaxcopas.runtime.blocks import filled, run_blocks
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

    `log_unit` is for the unit as a prior's context sees it. `scales` are for θ, τ and a slope.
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
    """What the posterior density sums, with one row a draw and one column a study."""
    y, se = draws.sign[:, None] * at.y, at.se
    effect, tau2 = draws.coefficients[:, :1], draws.tau[:, None] ** 2
    mean = effect + (draws.coefficients[:, None, 1:] * at.moderators).sum(axis=2)
    unit = at.unit if mechanism.model.has_user_code or at.sampling is not None else 1
    shrink = jnp.exp(-log_unit)
    context = PriorContext(at.least_se * unit, at.most_se * unit, effect * shrink, tau2 * shrink**2)
    params = mechanism.prior.parameters(to_uniform(draws.normals.T[..., None]), context)
    sampling = at.sampling
    if sampling is not None:
        # The step is 0, but it passes on the derivative in y.
        sampling = sampling.moved(unit * (at.y - lax.stop_gradient(at.y)))
        sampling = sampling.turned(draws.sign[:, None])
    term = term_of(mechanism, params, unit, StudyData(y, se, sampling), mean, tau2)
    chance = chance_of(term.miss)
    loglik = term.log_density - log(chance)
    log_plausibility = jnp.zeros_like(tau2) + mechanism.prior.log_plausibility(params, context)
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


_FEWEST_DRAWS = 64
_WEIGHTLESS = 1e-30
# Each task's draws are cut into this many runs, whose scatter gives the error.
RUNS = 8


class _Weighted(NamedTuple):
    """Draws whose weights sum to their task's evidence, and the mean of N − n at each.

    `progress` runs from 0 to 1 through each proposal's points. Any stretch of them is well spread.
    """

    draws: Draws[np.ndarray]
    log_weight: np.ndarray
    missing: np.ndarray
    progress: np.ndarray


class PosteriorDraws(NamedTuple):
    """A data set's draws, end to end. `values` has the rows of a summary."""

    by_mechanism: list[tuple[Mechanism, Draws[np.ndarray]]]
    weights: np.ndarray
    values: np.ndarray
    run: np.ndarray


def _common_effect(y: np.ndarray, se: np.ndarray, x: np.ndarray) -> np.ndarray:
    block = y[None], se[None], np.ones((1, len(y)), bool)
    return regress(block, x[None], np.zeros(1)).coefficients[0]


def _near_common_effect(
    pack: Pack, tasks: Proposals[np.ndarray], common: np.ndarray
) -> Proposals[np.ndarray]:
    """Wide proposals about a small τ and the common-effect estimates of the coefficients."""
    sets, columns = jax.tree.map(itemgetter(tasks.row[0]), pack.sets), len(common)
    shifts = tasks.sign[:, None] * (common - sets.centre) / sets.typical_se
    centre, sd = np.zeros_like(tasks.centre), np.ones_like(tasks.centre)
    # A shift is measured in a unit that grows with τ, so a long one is the less sure.
    centre[:, :columns] = 0.9 * shifts
    sd[:, :columns] = np.hypot((sets.studies * sets.power) ** -0.5, 0.1 * shifts)
    centre[:, columns] = sd[:, columns] = 2 * sets.knee
    centre[tasks.null, 0], sd[tasks.null, 0] = 0, 1
    return tasks._replace(centre=centre, root=sd[:, None] * np.eye(sd.shape[1]))


def _from_two(posteriors: Posteriors, pair: Proposals[np.ndarray], count: int) -> _Weighted:
    """`count` new draws from a task's first proposal, and a quarter as many from its second."""
    size, counts = int(posteriors.sizes[pair.mechanism[0]]), (count, count // 4)
    both = list(zip(pair.centre[:, :size, None], pair.root[:, :size, :size], counts, strict=True))
    points = np.hstack(
        [centre + root @ student(size, posteriors.width, n)[:size] for centre, root, n in both]
    )
    log_intensities = [
        log_proposal(np.einsum("ij,jd->id", np.linalg.inv(WIDER * root), points - centre))
        + (np.log(n) - log_volume(root))
        for centre, root, n in both
    ]
    places, blocks = zip(
        *posteriors.at(student, pair, -(-np.array(counts) // JOB_POINTS)), strict=True
    )
    jobs, total = np.unique(np.concatenate(places), return_index=True)[1], sum(counts)

    def by_draw(parts: Iterable[np.ndarray]) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(list(parts))[jobs], -1, 1)
        return whole.reshape(-1, *whole.shape[2:])[:total]

    coefficients = by_draw(block.coefficients for block in blocks)
    draws = Draws(
        coefficients=coefficients,
        tau=by_draw(block.rows[:, TAU] for block in blocks),
        normals=points[coefficients.shape[1] + 1 :].T,
        sign=np.full(total, pair.sign[0]),
        null=np.full(total, pair.null[0]),
    )
    log_density = np.fmax(by_draw(block.log_density for block in blocks), -np.inf)
    return _Weighted(
        draws=draws,
        log_weight=log_density - np.logaddexp(*log_intensities),
        missing=by_draw(block.missing for block in blocks),
        progress=np.concatenate([np.arange(n) / n for n in counts]),
    )


def new_sample(sampler: Sampler, place: int, wanted: np.ndarray) -> PosteriorDraws:
    """New draws for one data set, about `wanted` for each task, from two proposals each.

    Near τ = 0 a precise study's derivative is huge, so a tail there can be too light to move the
    means and still move their derivatives.
    """
    pack, by_mechanism, parts = sampler.pack, [], []
    fitted = sampler.proposals(place * len(wanted) + np.arange(len(wanted)))
    wide = _near_common_effect(pack, fitted, _common_effect(*studies_of(pack, place)))
    pairs = jax.tree.map(lambda *each: np.stack(each, axis=1), fitted, wide)
    for index, mechanism in enumerate(sampler.posteriors.mechanisms):
        of_tasks = []
        for task in np.flatnonzero((sampler.mechanism == index) & (wanted > 0)).tolist():
            count = 2 ** round(math.log2(max(wanted[task], _FEWEST_DRAWS)))
            found = _from_two(sampler.posteriors, jax.tree.map(itemgetter(task), pairs), count)
            of_tasks.append(found._replace(log_weight=found.log_weight + sampler.log_prior[task]))
        if of_tasks:
            parts.append(jax.tree.map(lambda *each: np.concatenate(each), *of_tasks))
            by_mechanism.append((mechanism, parts[-1].draws))
    coefficients = np.hstack([part.draws.sign * part.draws.coefficients.T for part in parts])
    tau = np.concatenate([part.draws.tau for part in parts])
    missing = np.concatenate([part.missing for part in parts])
    weights = softmax(np.concatenate([part.log_weight for part in parts]))
    # A new study's true effect has the mean effect as its mean.
    values = [missing, coefficients[0], tau, *pack.sets.contrasts[place] @ coefficients]
    return PosteriorDraws(
        by_mechanism=by_mechanism,
        weights=np.where(weights < _WEIGHTLESS, 0, weights),
        values=np.array(values),
        run=(RUNS * np.concatenate([part.progress for part in parts])).astype(int),
    )


def studies_of(pack: Pack, place: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y, se and the standardised moderators of one data set."""
    first, table = pack.sets.first[place], pack.table
    rows = slice(first, first + pack.sets.studies[place])
    columns = np.stack(
        [np.asarray(c)[rows] for c in (table.y, table.se, *table.moderators)], axis=1
    )
    return columns[:, 0], columns[:, 1], columns[:, 2:]


# Errors, as a share of the largest derivative, at which drawing stops and a result is flagged.
_ENOUGH = 0.08
DOUBTFUL = 0.1
# A covariance gets this many times the draws of a mean: the second if the first is not enough.
_MORE_DRAWS = 4, 32
# The most that a task's mean counts for, as a multiple of `draws`.
_MOST_DRAWS = 5
_BLOCK_DRAWS, _BLOCK_STUDIES = 512, 16
# Standard errors that differ by less than this share are equal, as in the Copas prior.
_EQUAL = 1e-6
_STEP = 1e-5


class PosteriorDerivatives(NamedTuple):
    """By data set and row of a summary; then by study, or by scale."""

    y: np.ndarray
    se: np.ndarray
    scales: np.ndarray
    error: np.ndarray


def _scores(
    sample: PosteriorDraws, excerpt: Excerpt[np.ndarray], has_user_likelihood: bool
) -> Scores[np.ndarray]:
    """At every draw, and 0 at those without weight, where the density may be undefined."""

    def of_mechanism(mechanism: Mechanism, draws: Draws[np.ndarray]) -> list[Scores[np.ndarray]]:
        def some(piece: np.ndarray, block: int) -> Draws[np.ndarray]:
            return filled(jax.tree.map(itemgetter(piece), draws), block)

        places = np.arange(len(draws.tau))
        fingerprint = None if has_user_likelihood else mechanism.model.fingerprint
        traced = Traced(scores, mechanism, fingerprint=fingerprint)
        blocks = run_blocks(traced, places, _BLOCK_DRAWS, some, excerpt)
        return [jax.tree.map(np.asarray, found) for _, found in blocks]

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts)
        whole[sample.weights == 0] = 0
        return whole

    blocks = [block for part in sample.by_mechanism for block in of_mechanism(*part)]
    return jax.tree.map(joined, *blocks)


class _Covariances:
    """Each run's part in the derivatives of the means, as (runs, means, anything).

    The products are by `einsum`: at these shapes, BLAS's threads can take a hundred times as long.
    """

    def __init__(self, sample: PosteriorDraws) -> None:
        self._weights = sample.weights
        self._runs = [np.flatnonzero(sample.run == run) for run in range(RUNS)]
        means = np.einsum("md,d->m", sample.values, sample.weights)
        self._pulls = sample.weights * (sample.values - means[:, None])

    def __call__(self, of_density: np.ndarray, of_count: np.ndarray | None = None) -> np.ndarray:
        """From the derivatives of log p and of N, with one row a draw."""
        centred = of_density - np.einsum("d,dx->x", self._weights, of_density)
        parts = np.stack(
            [np.einsum("md,dx->mx", self._pulls[:, r], centred[r]) for r in self._runs]
        )
        if of_count is not None:
            parts[:, MISSING] += [
                np.einsum("d,dx->x", self._weights[r], of_count[r]) for r in self._runs
            ]
        return parts

    def total(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives, and each mean's largest standard error over its largest derivative."""
        total = parts.sum(axis=0)
        shares = np.array([self._weights[run].sum() for run in self._runs])
        residuals = parts - shares[:, None, None] * total
        errors = np.sqrt((residuals**2).sum(axis=0) * RUNS / (RUNS - 1))
        # Without selection N is n, whose derivatives are 0 but for rounding.
        return total, errors.max(axis=1) / np.maximum(np.abs(total).max(axis=1), 1e-9)


def _power_derivatives(
    y: np.ndarray, se: np.ndarray, x: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Of one over the design effect, in each y and then each se, by central differences."""
    n, effect = len(y), np.eye(1 + x.shape[1])[0]

    def power(places: np.ndarray, step: float) -> np.ndarray:
        count = len(places)
        both = np.tile(np.r_[y, se], (count, 1))
        both[np.arange(count), places] += step * se[places % n]
        block = both[:, :n], both[:, n:], np.ones((count, n), bool)
        xs = np.tile(x, (count, 1, 1))
        fit = regress(block, xs, heterogeneity(block, xs, "ML").tau2)
        return 1 / sandwich(fit, np.tile(codes, (count, 1)), np.tile(effect, (count, 1))).ratio

    slabs = pieces(np.arange(2 * n), max(SLAB_STUDIES // n, 1))
    rises = np.concatenate([power(places, _STEP) - power(places, -_STEP) for places in slabs])
    return rises.reshape(2, n) / (2 * _STEP * se)


def _of_data_set(
    data: Batch, priors: Priors, pack: Pack, place: int, sample: PosteriorDraws
) -> PosteriorDerivatives:
    sets = jax.tree.map(itemgetter(place), pack.sets)
    (y, se, x), covariances = studies_of(pack, place), _Covariances(sample)
    row = pack.rows[place : place + 1]
    sampling = sampling_of(data, row) if data.uses_raw_data[row[0]] else None
    by_y, by_se = np.zeros((2, RUNS, len(sample.values), len(y)))
    # By draw: the log-likelihood, and the derivatives in what all the studies share.
    loglik = np.zeros((len(sample.weights), 1))
    shared_loglik, shared_count = np.zeros((2, len(sample.weights), 3))
    for some in pieces(np.arange(len(y)), _BLOCK_STUDIES):
        excerpt = Excerpt(
            *filled((y[some], se[some], x[some]), _BLOCK_STUDIES),
            unit=sets.unit,
            least_se=sets.least_se,
            most_se=sets.most_se,
            prior_scale=sets.prior_scale,
            tau_scale=sets.tau_scale,
            sampling=filled(jax.tree.map(itemgetter(some), sampling), _BLOCK_STUDIES),
        )
        found, real = _scores(sample, excerpt, pack.has_user_likelihood), np.s_[:, : len(some)]
        by_y[..., some] = covariances(sets.power * found.y.loglik[real])
        by_se[..., some] = covariances(
            sets.power * found.se.loglik[real], found.se.stands_for[real]
        )
        loglik[:, 0] += found.loglik[real].sum(axis=1)
        context = found.least_se, found.most_se, found.log_unit
        for column, terms in enumerate(context):
            shared_loglik[:, column] += terms.loglik[real].sum(axis=1)
            shared_count[:, column] += terms.stands_for[real].sum(axis=1)

    # The priors' derivatives are the same beside every excerpt of the studies.
    plausibility = np.stack([terms.log_plausibility for terms in context], axis=1)
    by_context = covariances(sets.power * shared_loglik + plausibility, shared_count)
    by_least, by_most, by_log_unit = np.split(by_context, 3, axis=2)
    by_scales = covariances(found.scales)
    # A default scale is a multiple of the unit, which is the geometric mean of se.
    defaults = [size if getattr(priors, name) is None else 0 for name, size in SCALES.items()]
    by_unit = (by_log_unit + (by_scales @ defaults)[..., None]) / len(y)
    # Studies that tie for an extreme share its derivative.
    for by_extreme, extreme in ((by_least, se.min()), (by_most, se.max())):
        tied = np.abs(se - extreme) <= 1e-12 * extreme
        by_se += by_extreme * tied / tied.sum()
    if sets.power < 1:
        of_y, of_se = _power_derivatives(y, se, x, data.cluster_block(row, len(y))[0])
        by_y += covariances(loglik) * of_y
        by_se += covariances(loglik) * of_se
    if np.ptp(se) <= _EQUAL * se.max() and by_most.any():
        by_se[:] = np.nan
    # Beside a study's own likelihood, its reported se only helps to set the unit.
    if sampling is not None:
        by_se[:] = 0
    by_se += by_unit * sets.unit / data.reported.flat(row)[1]

    (of_y, y_error), (of_se, se_error) = covariances.total(by_y), covariances.total(by_se)
    result = PosteriorDerivatives(of_y, of_se, by_scales.sum(axis=0), np.fmax(y_error, se_error))
    # The other means have the unit of y, which cancels.
    for values in (result.y, result.se, result.scales):
        values[MISSING] /= sets.unit
    return result


def differentiate(
    data: Batch, priors: Priors, has_means: np.ndarray, group: slice
) -> PosteriorDerivatives:
    """Studies lie where the caller put them, with NaN between and for data sets without means.

    Only the errors of the means in `group` can ask for more draws.
    """
    slots, shape = data.slots(np.arange(len(data))), (len(data), summary_rows(data))
    lengths = (slots.shape[1],), (slots.shape[1],), (len(SCALES),), ()
    into = PosteriorDerivatives._make(np.full((*shape, *length), np.nan) for length in lengths)
    for pack in (pack_of(data, rows, priors) for rows in pack_rows(data)):
        sampler = Sampler(pack, priors, kept=slice(0))
        wanted = np.minimum(sampler.wanted_by_weight(), _MOST_DRAWS * priors.draws)
        wanted[sampler.weights() < NEGLIGIBLE] = 0
        for place in np.flatnonzero(has_means[pack.rows]).tolist():
            for multiple in _MORE_DRAWS:
                sample = new_sample(sampler, place, multiple * wanted[place])
                found = _of_data_set(data, priors, pack, place, sample)
                if found.error[group].max() < _ENOUGH:
                    break
            row = pack.rows[place]
            into.y[row][:, slots[row]], into.se[row][:, slots[row]] = found.y, found.se
            into.scales[row], into.error[row] = found.scales, found.error
    return into
