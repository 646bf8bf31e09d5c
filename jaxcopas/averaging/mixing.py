"""The average of the mechanisms' posteriors, with more draws wherever they would change it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxcopas.averaging.density import IMPOSSIBLE
from jaxcopas.averaging.importance import MOST_ROUNDS, NEGLIGIBLE, Sampler
from jaxcopas.averaging.pack import Pack, pack_of, pack_rows
from jaxcopas.averaging.points import JOB_POINTS
from jaxcopas.averaging.priors import Priors
from jaxcopas.averaging.proposals import runs
from jaxcopas.averaging.table import EFFECT, MISSING, PREDICTION
from jaxcopas.data.batch import Batch
from jaxcopas.data.results import DRAWS
from jaxcopas.runtime.blocks import map_in_threads

_TAILS = np.array([0.5, 1, 2.5, 5, 10, 15, 20, 25, 35, 50, 75, 100, 150, 200, 250, 300, 400]) / 1000
PROBABILITIES = np.r_[_TAILS, 0.5, 1 - _TAILS[::-1]]
TAIL = 0.025
_ENDS = np.abs(PROBABILITIES[:, None] - [TAIL, 1 - TAIL]).argmin(axis=0)


class Quantiles(NamedTuple):
    """By data set: the quantiles at `PROBABILITIES`, and the standard `error` of each end.

    `shares` says, by task and end, what part of that error's variance the task causes.
    """

    table: np.ndarray
    error: np.ndarray
    shares: np.ndarray


def order(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """argsort within each pair of bounds, made quick by keeping places in the last bits."""
    last_bits, bits = (1 << len(values).bit_length()) - 1, values.view(np.int64)
    # Flipping the bits of negative numbers makes these integers rise as the numbers do.
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits
    keys &= ~last_bits
    keys |= np.arange(len(values))
    for start, stop in pairwise(bounds.tolist()):
        keys[start:stop].sort()
    keys &= last_bits
    return keys


def quantiles(
    values: np.ndarray, weights: np.ndarray, lengths: np.ndarray, squares: np.ndarray
) -> Quantiles:
    """Of draws with one row a job. Each data set's weights sum to 1.

    By data set and task, `lengths` is the number of jobs, and `squares` the sum of squared weights.
    """
    points, jobs = values.shape[1], lengths.sum(axis=1)
    flat, bounds = values.ravel(), np.append(0, jobs.cumsum() * points)
    ordered = order(flat, bounds)
    below = weights.take(ordered).cumsum()
    before = np.append(0, below[bounds[1:-1] - 1])[:, None]

    def places(probabilities: np.ndarray) -> np.ndarray:
        return ordered[np.minimum(below.searchsorted(before + probabilities), bounds[1:, None] - 1)]

    at = places(PROBABILITIES)
    table, task = flat[at], np.arange(lengths.size).repeat(lengths.ravel())
    # Each task's part in the variance of the mass at and beyond each end, as if drawn at random.
    parts, squared = np.empty((*lengths.shape, 2)), weights * weights
    for side, (end, is_beyond) in enumerate(zip(_ENDS, (np.less, np.greater), strict=True)):
        beyond = is_beyond(values, table[:, end, None].repeat(jobs, axis=0))
        beyond.put(at[:, end], True)
        by_task = np.bincount(task, np.einsum("jp,jp->j", squared, beyond), lengths.size)
        parts[..., side] = (1 - 2 * TAIL) * by_task.reshape(lengths.shape) + TAIL**2 * squares
    variance = parts.sum(axis=1)
    moved = PROBABILITIES[_ENDS, None] + np.sqrt(variance)[..., None] * [-1, 1]
    moved = flat[places(moved.clip(PROBABILITIES[0], PROBABILITIES[-1]).reshape(-1, 4))]
    return Quantiles(table, (moved[:, 1::2] - moved[:, ::2]) / 2, parts / variance[:, None])


# One integration gives every mean, but the intervals of only one of these groups of rows.
COEFFICIENTS, SPREADS = slice(EFFECT, None), slice(EFFECT)
# The error of an interval's end, in posterior SDs, that the default draws aim at; and the multiples
# of that aim at which drawing stops, and at which a data set is flagged.
_AIM, _ENOUGH, _DOUBTFUL = 0.1, 1.2, 1.5
# If heterogeneity leaves the effect's error this many times its prior's scale, the posterior is a
# spike on a wide base, and the draws can miss either without showing it.
_FAR_WIDER = 3.0
# So many jobs' draws stay in cache while they are summarised.
_JOBS_AT_ONCE = 2048
# While the programs of one pack run, the host summarises the other. Each takes over 100 MB.
_PACKS_AT_ONCE = 2


class Posterior(NamedTuple):
    """One entry a data set. `log_evidence` is by component, without and with θ = 0.

    `quantiles` and `error` are NaN outside the group whose intervals were asked for. `unit` is
    the geometric mean of s.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    log_evidence: np.ndarray
    error: np.ndarray
    unit: np.ndarray
    design_effect: np.ndarray
    doubtful: np.ndarray


def _offsets(sampler: Sampler, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By data set, task and row, what to add so that clusters widen a posterior about its mean.

    Its draws have been widened about 0.
    """
    mean, widen = sampler.mean[places], sampler.pack.sets.widen[places, None]
    # An effect of exactly 0 stays so.
    moved = ~sampler.null[:, None] | (np.arange(widen.shape[2]) > 0)
    shares, offsets = weights[..., None] * moved, np.zeros_like(mean)
    centre = _mixed(shares, mean[..., EFFECT:]) / np.maximum(shares.sum(axis=1), NEGLIGIBLE / 2)
    offsets[..., EFFECT:] = (1 / widen - 1) * centre[:, None] * moved
    offsets[..., PREDICTION] = offsets[..., EFFECT]
    return offsets


def _mixed(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum over tasks. One without weight may have no value."""
    return np.where(weights > 0, weights * values, 0).sum(axis=1)


def _quantiles(
    sampler: Sampler, places: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> Quantiles:
    """For each row that the sampler keeps, along a second axis."""
    store, first = sampler.store, sampler.first[places]
    lengths = (weights > 0) * sampler.count[places] // JOB_POINTS
    squares, widened = weights**2 / sampler.effective[places], offsets.any()
    slabs, found = lengths.sum(axis=1).cumsum() // _JOBS_AT_ONCE, []
    for some in np.split(np.arange(len(places)), np.flatnonzero(np.diff(slabs)) + 1):
        task, part = runs(lengths[some].ravel())
        jobs = first[some].ravel()[task] + part
        of_draws = store.weights.take(jobs, axis=0)
        of_draws *= (store.scale[jobs] * weights[some].ravel()[task])[:, None]
        for row, kept in enumerate(store.values):
            values = kept.take(jobs, axis=0)
            if widened:
                values += offsets[some, :, row].ravel()[task, None]
            found.append(quantiles(values, of_draws, lengths[some], squares[some]))
    rows = len(store.values)
    return Quantiles._make(
        np.stack([np.concatenate(field[row::rows]) for row in range(rows)], axis=1)
        for field in zip(*found, strict=True)
    )


def _summarise(sampler: Sampler, places: np.ndarray, group: slice, into: Posterior) -> np.ndarray:
    """Write down these data sets' summaries, in the unit of their pack.

    The result is how many draws of each task would leave an error of one SD in each interval.
    """
    weights, rows = sampler.weights()[places], sampler.pack.rows[places]
    weights[weights < NEGLIGIBLE] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    offsets, by_row = _offsets(sampler, places, weights), weights[..., None]
    means = sampler.mean[places] + offsets
    mean = _mixed(by_row, means)
    sd = np.sqrt(_mixed(by_row, sampler.variance[places] + (means - mean[:, None]) ** 2))
    mean[:, MISSING] = _mixed(weights, sampler.missing[places])
    found = _quantiles(sampler, places, weights, offsets[..., group])
    errors = found.error / np.maximum(sd[:, group, None], 1e-100)
    into.mean[rows], into.sd[rows] = mean, sd
    into.quantiles[rows, group], into.error[rows, group] = found.table, errors.max(axis=2)
    # Neyman's allocation.
    shares = np.sqrt(found.shares * sampler.count[places, None, :, None])
    return (shares * shares.sum(axis=2, keepdims=True) * errors[:, :, None] ** 2).max(axis=3)


def _log_evidence(sampler: Sampler) -> np.ndarray:
    """Of each component, averaged over its directions."""
    components, nulls = sampler.priors.components, [int(null) for null in sampler.priors.nulls]
    directions = np.array([len(part.signs) for part in components])
    each = sampler.log_evidence.reshape(-1, directions.sum(), len(nulls))
    found = np.full((len(each), len(components), 2), np.nan)
    summed = np.logaddexp.reduceat(each, directions.cumsum() - directions, axis=1)
    found[..., nulls] = summed - np.log(directions)[:, None]
    return found


def _integrate(pack: Pack, priors: Priors, group: slice, into: Posterior) -> None:
    sampler, rows, sets = Sampler(pack, priors, group), pack.rows, pack.sets
    tolerance = _AIM * np.sqrt(DRAWS / priors.draws)
    # The long upper tails of τ and N make the estimates of their errors less sure.
    aim = tolerance * (0.75 if group == SPREADS else 1)
    # The intercept is checked but asks for no draws, or a moderator's origin would move the rest.
    steering = np.arange(into.mean.shape[1])[group] != EFFECT + 1
    possible = sampler.log_joint().max(axis=1) > IMPOSSIBLE
    places, wanted = np.flatnonzero(possible), np.zeros(sampler.count.shape)
    for _ in range(MOST_ROUNDS):
        if not len(places):
            break
        sampler.grow(wanted)
        wanted[places] = _summarise(sampler, places, group, into)[:, steering].max(axis=1) / aim**2
        unsettled = into.error[rows, group][:, steering].max(axis=1) > _ENOUGH * aim
        again = np.where(sampler.poorly_fitted(TAIL), 2 * sampler.count, 0)
        wanted = np.maximum(np.where(unsettled[:, None], wanted, 0), again)
        places = np.flatnonzero(possible & (unsettled | again.any(axis=1)))
    impossible = rows[sampler.log_joint().max(axis=1) <= IMPOSSIBLE]
    for values in (into.mean, into.sd, into.quantiles, into.error):
        values[impossible] = np.nan
    into.doubtful[rows, group] = ~(into.error[rows, group] <= _DOUBTFUL * max(tolerance, _AIM))
    spiked = np.sqrt(pack.tau2 / sets.studies) > _FAR_WIDER * sets.prior_scale[:, 0]
    into.doubtful[rows[spiked], group] = True
    unit = sets.unit[:, None]
    into.mean[rows, PREDICTION:] *= unit
    into.sd[rows, PREDICTION:] *= unit
    into.quantiles[rows, PREDICTION:] *= unit[..., None]
    into.log_evidence[rows], into.design_effect[rows] = _log_evidence(sampler), 1 / sets.power
    into.unit[rows] = sets.unit


def summary_rows(data: Batch) -> int:
    slopes = len(data.moderator_names)
    return EFFECT + 1 + (1 + slopes if slopes else 0)


def integrate(data: Batch, priors: Priors, group: slice = COEFFICIENTS) -> Posterior:
    """NaN for the data sets that are unusable."""
    size = summary_rows(data)
    each, evidence = (size,), (len(priors.components), 2)
    shapes = each, each, (size, len(PROBABILITIES)), evidence, each, (), ()
    blanks = [np.full((len(data), *shape), np.nan) for shape in shapes]
    found = Posterior._make([*blanks, np.zeros((len(data), size), bool)])

    def fill(rows: np.ndarray) -> None:
        _integrate(pack_of(data, rows, priors), priors, group, found)

    list(map_in_threads(fill, list(pack_rows(data)), most=_PACKS_AT_ONCE))
    return found
