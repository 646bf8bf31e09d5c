"""Data sets made ready for integration: free of their unit, with their priors and first guesses."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import ndtri, stdtrit

from jaxcopas.data.batch import DataSets, padded_width
from jaxcopas.data.errors import Status
from jaxcopas.inference.pooling import cluster_allowance
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.inference.sampled import Sampled
from jaxcopas.methods.average.density.records import aligned
from jaxcopas.methods.average.density.table import EFFECT, PREDICTION, KnownTable, Sets, Table
from jaxcopas.methods.average.integration.counts import Counts
from jaxcopas.methods.average.priors import Priors
from jaxcopas.runtime.blocks import filled
from jaxcopas.runtime.guards import own_settings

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
    table: Table
    lean: np.ndarray
    tau2: np.ndarray
    counts: Counts | None


def nodes(
    residual: np.ndarray, se: np.ndarray, mask: np.ndarray, smooth: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The nodes that `Table` describes, and their number in each data set.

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
    data: DataSets, rows: np.ndarray, width: int, contrasts: np.ndarray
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
    data: Sampled, rows: np.ndarray, width: int, unit: np.ndarray
) -> tuple[Counts | None, KnownTable | None]:
    """A total alone needs no table: the usual programs give the moments of the number missing."""
    if data.known is None:
        return None, None
    exempt, _, se = data.knowledge_block(rows, width)
    precise = np.zeros(len(rows), int) if se is None else np.isfinite(se).sum(axis=1)
    counts = Counts.of(data.known.of_rows(rows), precise)
    if exempt is None and se is None:
        return counts, None
    se = np.ones((len(rows), 1)) if se is None else np.nan_to_num(se / unit[:, None], nan=1)
    by_set = np.arange(len(rows)) * se.shape[1], precise, counts.unseen_share
    columns = map(_end_to_end, (data.known.exempt_block(rows, width), se))
    return counts, KnownTable._make([*columns, *filled(by_set, TABLE_SETS)])


def pack_of(data: Sampled, rows: np.ndarray, priors: Priors) -> Pack:
    """`rows` is one of `pack_rows`."""
    width = int(padded_width(data.sizes[rows].max()))
    (y, se, mask), sizes = data.block(rows, width), data.sizes[rows]
    sampling = data.sampling_block(rows, width)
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
    table = Table._make([*columns, filled(sets, TABLE_SETS), figures, known])
    with own_settings():
        shared = jax.device_put(table)
    lean = np.where(centre[:, 0] < 0, -1.0, 1.0)
    return Pack(rows, sets, shared, lean, tau2, totals)


def pack_rows(data: Sampled) -> Iterator[np.ndarray]:
    """The usable data sets, in groups of like size that each fit in a table."""
    usable = np.flatnonzero(data.status == Status.OK)
    usable = usable[np.argsort(data.sizes[usable], kind="stable")]
    listed = 0 if data.known is None else int(padded_width(data.known.listed.max()))
    for places in data.by_likelihood(usable):
        rows = usable[places]
        while len(rows):
            widths = padded_width(data.sizes[rows[:TABLE_SETS]])
            lengths = np.maximum(widths, listed) * np.arange(1, len(widths) + 1)
            count = max(int((lengths <= TABLE_STUDIES).sum()), 1)
            yield rows[:count]
            rows = rows[count:]
