"""Data sets made ready for integration: free of their unit, with their priors and first guesses.

Each study that is seen stands for a geometric number of unseen ones. With a flat prior for log N
and Haldane's for the distribution of s, the likelihood is the conditional one times the chance that
those numbers sum to what is known. The sum is taken as negative binomial, with its own mean and
variance, which is exact if all the studies have one chance of publication.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import special
from scipy.special import ndtri, stdtrit

from jaxcopas.averaging.priors import Priors
from jaxcopas.averaging.table import EFFECT, PREDICTION, KnownTable, Sets, StudyArrays, aligned
from jaxcopas.classical.clusters import cluster_allowance
from jaxcopas.classical.least_squares import heterogeneity, regress
from jaxcopas.data.batch import Batch, padded_width
from jaxcopas.data.errors import Status
from jaxcopas.inputs.sampled import has_user_likelihood, sampling_block
from jaxcopas.runtime.blocks import filled
from jaxcopas.runtime.guards import own_settings

# Studies that are lost at random and only bounded in number are at most this many times those seen.
_MOST_AT_RANDOM = 10
_TINY = 1e-100


class KnownTotals(NamedTuple):
    """One entry a data set: how many studies could have gone missing but were `published`, how many
    unpublished ones are `precise`, of known se, and the `least` and the `most` that are unseen.
    """

    published: np.ndarray
    precise: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def of_rows(self, rows: np.ndarray) -> "KnownTotals":
        """As columns, to go with the points of each row."""
        return KnownTotals(*(field[rows, None] for field in self))

    @property
    def unseen_share(self) -> np.ndarray:
        """The share of the unpublished studies whose precision is not known."""
        return np.where(self.precise > 0, self.least / np.maximum(self.least + self.precise, 1), 1)


def log_chance(counts: KnownTotals, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """That the number unseen is as known, when it has this mean and variance."""
    mean = np.maximum(mean, _TINY)
    # By Cauchy and Schwarz, equal chances give the least variance.
    excess = np.maximum(variance - mean, mean**2 / np.maximum(counts.published + counts.precise, 1))
    size, miss = mean**2 / excess, excess / (mean + excess)
    least, most = counts.least, counts.most
    ways = special.gammaln(least + size) - special.gammaln(size) - special.gammaln(least + 1)
    exactly = ways + size * np.log1p(-miss) + least * np.log(miss)
    if (least == most).all():
        return exactly

    def at_least(count: np.ndarray) -> np.ndarray:
        inside = special.betainc(np.clip(count, 1, 1e15), size, miss)
        return np.where(count > 0, np.where(count < np.inf, inside, 0), 1)

    # Far in a tail the difference is lost to rounding, and the first term alone is nearly all.
    return np.maximum(np.log(np.maximum(at_least(least) - at_least(most + 1), 1e-300)), exactly)


def log_chance_at_random(counts: KnownTotals) -> np.ndarray:
    """`log_chance` if all the studies had one chance of publication, uniform from 0 to 1.

    Where no study is known to be missing, none is.
    """
    n, missing = np.maximum(counts.published, 1), counts.least + counts.precise
    ways = -special.betaln(counts.least + 1, n + counts.precise) - np.log(n + missing)
    exactly = ways + special.betaln(n + 1, missing + 1)
    exactly += special.xlogy(counts.least, counts.unseen_share)
    between = np.log(n / (n + counts.least) - n / (n + counts.most + 1))
    return np.where(missing > 0, np.where(counts.least == counts.most, exactly, between), 0)


def missing_at_random(counts: KnownTotals, noise: np.ndarray) -> np.ndarray:
    """Draws of N − n, whose posterior is then proportional to 1/N²."""
    n = np.maximum(counts.published, 1)
    least = n + counts.least
    most = np.maximum(np.minimum(n + counts.most, _MOST_AT_RANDOM * n), least)
    unseen = 1 / (1 / least + special.ndtr(noise) * (1 / most - 1 / least)) - n
    return counts.precise + np.where(counts.least > 0, unseen, 0)


def missing_within(
    counts: KnownTotals, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Draws of N − n from the log-normal with this mean and variance, cut to size."""
    squared = np.log1p(np.maximum(variance, 0) / np.maximum(mean, 1e-9) ** 2)
    centre, spread = np.log(np.maximum(mean, _TINY)) - squared / 2, np.sqrt(squared)
    with np.errstate(all="ignore"):
        low, high = ((np.log(end) - centre) / spread for end in (counts.least, counts.most))
        beyond = special.ndtr(-high) + special.ndtr(-noise) * (
            special.ndtr(-low) - special.ndtr(-high)
        )
        unseen = np.exp(centre - spread * special.ndtri(beyond))
    unseen = np.where(np.isfinite(unseen), unseen, counts.least)
    return counts.precise + np.clip(unseen, counts.least, counts.most)


TABLE_STUDIES, TABLE_SETS = 1 << 17, 512
# Over a wider span of log s, interpolation loses the most precise studies' digits.
_WIDEST_SPAN = 6.0


@dataclass(frozen=True)
class Pack:
    """The data sets `rows`, which fit in one table.

    `lean` is the sign that a mechanism without a direction sees them with, so that turning the
    data over changes nothing but signs. `tau2` is a first guess.
    """

    rows: np.ndarray
    sets: Sets[np.ndarray]
    table: StudyArrays
    lean: np.ndarray
    tau2: np.ndarray
    counts: KnownTotals | None
    has_user_likelihood: bool


def nodes(
    residual: np.ndarray, se: np.ndarray, mask: np.ndarray, smooth: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The nodes that `StudyArrays` describes, and their number in each data set.

    A `smooth` function is interpolated at Chebyshev points in log s, where that saves work. The
    most precise studies stay their own nodes if a shorter span saves more nodes than they add.
    """
    logs, sizes = np.log(np.where(mask, se, np.inf)), mask.sum(axis=1)
    node_se, weights = se.copy(), np.stack([mask * residual**power for power in range(3)], axis=1)
    if not smooth:
        return [node_se, *weights.swapaxes(0, 1)], sizes
    high = logs.max(axis=1, where=mask, initial=-np.inf, keepdims=True)
    lows = np.minimum(np.sort(logs, axis=1), high)
    degrees = np.where(
        high - lows < _WIDEST_SPAN, 8 + (5 * (high - lows)).astype(int), sizes[:, None]
    )
    alone = (degrees + np.arange(mask.shape[1])).argmin(axis=1, keepdims=True)
    low, degree = np.take_along_axis(lows, alone, 1), np.take_along_axis(degrees, alone, 1)[:, 0]
    middle = (low + high) / 2
    half = np.maximum((high - low) / 2, 1e-9)
    counts = degree + alone[:, 0]
    for count in np.unique(degree[counts < sizes]):
        rows, points = np.flatnonzero((degree == count) & (counts < sizes)), chebpts1(count)
        among = mask[rows] & (logs[rows] >= low[rows])
        places = np.where(among, (logs[rows] - middle[rows]) / half[rows], 0)
        moments = (weights[rows] * among[:, None]) @ chebvander(places, count - 1)
        precise = logs[rows].argsort(axis=1)[:, :-count]
        weights[rows, :, count:] = np.take_along_axis(weights[rows], precise[:, None], 2)
        node_se[rows, count:] = np.take_along_axis(se[rows], precise, 1)
        weights[rows, :, :count] = moments @ np.linalg.inv(chebvander(points, count - 1))
        node_se[rows, :count] = np.exp(middle[rows] + half[rows] * points)
    return [node_se, *weights.swapaxes(0, 1)], np.minimum(counts, sizes)


def _standardised(x: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Moderators with mean 0 and SD 1, and the effect, θ and β as contrasts in each coding."""
    present, (count, _, slopes) = mask[..., None], x.shape
    centre, sd = x.mean(axis=1, where=present), x.std(axis=1, where=present)
    given = np.tile(np.eye(1 + slopes)[[0, *range(1 + slopes)]], (count, 1, 1))
    standard = given.copy()
    given[:, 0, 1:] = centre
    standard[:, 1, 1:] = -centre / sd
    standard[:, 2:, 1:] /= sd[:, None]
    kept = slice(None if slopes else 1)
    return (x - centre[:, None]) / sd[:, None] * present, given[:, kept], standard[:, kept]


def _for_clusters(
    data: Batch, rows: np.ndarray, width: int, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's power, one over the effect's design effect, and what is left to widen."""
    power, widen = np.ones(len(rows)), np.ones(contrasts.shape[:2])
    if data.clustered:
        shared = data.cluster_block(rows, width).max(axis=1) + 1 < data.sizes[rows]
        for index in range(contrasts.shape[1]):
            ratio, df = cluster_allowance(data, rows[shared], contrasts[shared, index])
            ratio = np.maximum(ratio, 1)
            if index == 0:
                power[shared] = 1 / ratio
            widen[shared, index] = np.sqrt(ratio * power[shared]) * stdtrit(df, 0.975)
        widen[shared] /= ndtri(0.975)
    return power, widen


def _end_to_end(values: np.ndarray) -> np.ndarray:
    column = aligned(TABLE_STUDIES, values.dtype)
    column[: values.size], column[values.size :] = values.ravel(), 0
    return column


def _known(
    data: Batch, rows: np.ndarray, width: int, unit: np.ndarray
) -> tuple[KnownTotals | None, KnownTable | None]:
    """A total alone needs no table: the usual programs give the moments of the number missing."""
    if not data.is_informed[rows[0]]:
        return None, None
    se, sizes, exempt = data.usable_se(rows), data.sizes[rows], data.exempt_counts[rows]
    precise = np.isfinite(se).sum(axis=1)
    counts = KnownTotals(sizes - exempt, precise, *(data.totals[rows].T - sizes - precise))
    if not (exempt.any() or se.size):
        return counts, None
    listed = np.ones((len(rows), padded_width(np.array(se.shape[1])) if se.size else 1))
    listed[:, : se.shape[1]] = np.nan_to_num(se / unit[:, None], nan=1)
    by_set = np.arange(len(rows)) * listed.shape[1], precise, counts.unseen_share
    columns = map(_end_to_end, (data.exempt_block(rows, width), listed))
    return counts, KnownTable._make([*columns, *filled(by_set, TABLE_SETS)])


def pack_of(data: Batch, rows: np.ndarray, priors: Priors) -> Pack:
    """`rows` is one of `pack_rows`."""
    width = int(padded_width(data.sizes[rows].max()))
    (y, se, mask), sizes = data.block(rows, width), data.sizes[rows]
    sampling, is_users = sampling_block(data, rows, width), has_user_likelihood(data, rows[0])
    reported = se if sampling is None else data.reported.block(rows, width)[1]
    unit = np.exp(np.log(reported).mean(axis=1, where=mask))
    y, se = y / unit[:, None], np.where(mask, se / unit[:, None], 1)
    x, given, contrasts = _standardised(data.moderator_block(rows, width), mask)
    power, widen = _for_clusters(data, rows, width, given)
    tau2 = heterogeneity((y, se, mask), x, "DL").tau2
    centre = regress((y, se, mask), x, tau2).coefficients
    custom = any(part.mechanism.model.has_user_code for part in priors.components)
    smooth = not (custom or x.shape[2]) and sampling is None
    grouped, counts = nodes(y - centre[:, :1], se, mask, smooth)
    theta_scale, tau_scale, slope_scale = (np.full(len(rows), s) for s in priors.scales(unit, rows))
    origin = np.zeros((len(rows), EFFECT + widen.shape[1]))
    origin[:, EFFECT:] = widen * (contrasts * centre[:, None]).sum(axis=2)
    origin[:, PREDICTION] = origin[:, EFFECT]
    sets = Sets(
        first=np.arange(len(rows)) * width,
        studies=sizes,
        nodes=counts,
        unit=unit,
        least_se=se.min(axis=1, where=mask, initial=np.inf),
        most_se=se.max(axis=1, where=mask, initial=0),
        typical_se=(se**-2).mean(axis=1, where=mask) ** -0.5,
        # A fraction of the least τ that the studies can tell from 0.
        knee=0.3 * (sizes * power) ** -0.25,
        centre=centre,
        prior_scale=np.stack([theta_scale, *[slope_scale] * x.shape[2]], axis=1),
        tau_scale=tau_scale,
        power=power,
        contrasts=contrasts,
        widen=widen,
        origin=origin,
    )
    columns = jax.tree.map(_end_to_end, (y, se, list(np.moveaxis(x, 2, 0)), grouped))
    totals, known = _known(data, rows, width, unit)
    figures = jax.tree.map(_end_to_end, sampling)
    table = StudyArrays._make([*columns, filled(sets, TABLE_SETS), figures, known])
    with own_settings():
        shared = jax.device_put(table)
    lean = np.where(centre[:, 0] < 0, -1.0, 1.0)
    return Pack(rows, sets, shared, lean, tau2, totals, is_users)


def pack_rows(data: Batch) -> Iterator[np.ndarray]:
    """The usable data sets, in groups of like size that each fit in a table.

    What is known of the missing studies decides how a pack is integrated. So that no result depends
    on the other data sets, those of a pack have the same kind of knowledge.
    """
    usable = np.flatnonzero(data.status == Status.OK)
    usable = usable[np.argsort(data.sizes[usable], kind="stable")]
    precise = np.isfinite(data.usable_se(usable))
    listed = int(padded_width(np.array(precise.shape[1]))) if precise.size else 0
    needs_table = (data.exempt_counts[usable] > 0) | precise.any(axis=1)
    knowledge = np.where(needs_table, 2, data.is_informed[usable])
    for alike in (usable[knowledge == kind] for kind in np.unique(knowledge)):
        for places in data.by_likelihood(alike):
            rows = alike[places]
            while len(rows):
                widths = padded_width(data.sizes[rows[:TABLE_SETS]])
                lengths = np.maximum(widths, listed) * np.arange(1, len(widths) + 1)
                count = max(int((lengths <= TABLE_STUDIES).sum()), 1)
                yield rows[:count]
                rows = rows[count:]
