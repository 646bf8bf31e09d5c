"""The derivatives of the posterior means in the data and in the scales of the priors.

For a posterior mean E f and anything x that the density p depends on,

    ∂(E f)/∂x = Cov(f, ∂ log p/∂x) + E ∂f/∂x.

The covariance is over all mechanisms together, so it includes the change in their weights. Only N
has the last term. Everything is worked out in the unit of a `Pack`.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jaxcopas.data.batch import pieces
from jaxcopas.data.batch.base import SLAB_STUDIES
from jaxcopas.inference.pooling.clusters import sandwich
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.inference.sampled import Sampled
from jaxcopas.methods.average.density.table import MISSING
from jaxcopas.methods.average.derivatives.draws import RUNS, Sample, new_sample, studies_of
from jaxcopas.methods.average.derivatives.scores import Draws, Excerpt, Scores, traced_scores
from jaxcopas.methods.average.integration.mixing import summary_rows
from jaxcopas.methods.average.integration.pack import Pack, pack_of, pack_rows
from jaxcopas.methods.average.integration.sampling import NEGLIGIBLE, Sampler
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.methods.average.priors import SCALES, Priors
from jaxcopas.runtime.blocks import filled, run_blocks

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


class Derivatives(NamedTuple):
    """By data set and row of a summary; then by study, or by scale."""

    y: np.ndarray
    se: np.ndarray
    scales: np.ndarray
    error: np.ndarray


def _scores(sample: Sample, excerpt: Excerpt[np.ndarray]) -> Scores[np.ndarray]:
    """At every draw, and 0 at those without weight, where the density may be undefined."""

    def of_mechanism(mechanism: Mechanism, draws: Draws[np.ndarray]) -> list[Scores[np.ndarray]]:
        def some(piece: np.ndarray, block: int) -> Draws[np.ndarray]:
            return filled(jax.tree.map(itemgetter(piece), draws), block)

        places = np.arange(len(draws.tau))
        blocks = run_blocks(traced_scores(mechanism), places, _BLOCK_DRAWS, some, excerpt)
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

    def __init__(self, sample: Sample) -> None:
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
    data: Sampled, priors: Priors, pack: Pack, place: int, sample: Sample
) -> Derivatives:
    sets = jax.tree.map(itemgetter(place), pack.sets)
    (y, se, x), covariances = studies_of(pack, place), _Covariances(sample)
    row = pack.rows[place : place + 1]
    sampling = data.flat_sampling(row) if data.own[row[0]] else None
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
        found, real = _scores(sample, excerpt), np.s_[:, : len(some)]
        by_y[..., some] = covariances(sets.power * found.y.loglik[real])
        by_se[..., some] = covariances(
            sets.power * found.se.loglik[real], found.se.stands_for[real]
        )
        loglik[:, 0] += found.loglik[real].sum(axis=1)
        backdrop = found.least_se, found.most_se, found.log_unit
        for column, terms in enumerate(backdrop):
            shared_loglik[:, column] += terms.loglik[real].sum(axis=1)
            shared_count[:, column] += terms.stands_for[real].sum(axis=1)

    # The priors' derivatives are the same beside every excerpt of the studies.
    plausibility = np.stack([terms.log_plausibility for terms in backdrop], axis=1)
    by_backdrop = covariances(sets.power * shared_loglik + plausibility, shared_count)
    by_least, by_most, by_log_unit = np.split(by_backdrop, 3, axis=2)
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
    result = Derivatives(of_y, of_se, by_scales.sum(axis=0), np.fmax(y_error, se_error))
    # The other means have the unit of y, which cancels.
    for values in (result.y, result.se, result.scales):
        values[MISSING] /= sets.unit
    return result


def differentiate(
    data: Sampled, priors: Priors, has_means: np.ndarray, group: slice
) -> Derivatives:
    """Studies lie where the caller put them, with NaN between and for data sets without means.

    Only the errors of the means in `group` can ask for more draws.
    """
    slots, shape = data.slots(np.arange(len(data))), (len(data), summary_rows(data))
    lengths = (slots.shape[1],), (slots.shape[1],), (len(SCALES),), ()
    into = Derivatives._make(np.full((*shape, *length), np.nan) for length in lengths)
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
