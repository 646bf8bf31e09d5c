"""Variances that allow for any dependence among the effects of a cluster.

The sandwich of a weighted regression, with each cluster's residuals enlarged for its leverage
(Bell and McCaffrey 2002), and Satterthwaite's degrees of freedom in the working model. It is the
CR2 of Pustejovsky and Tipton (2018).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.classical.least_squares import Regression, heterogeneity, regress, whitened
from jaxcopas.data.batch import Batch, pieces
from jaxcopas.data.errors import Status

# With fewer degrees of freedom than this, the interval's level is not to be trusted (Tipton 2015).
FEW_DF = 4
_FULL_LEVERAGE = 1e-9
# The work grows as the cube of a cluster's size, so a larger one gets a simpler form of CR2.
_LARGEST_CLUSTER = 1000
_CELLS_AT_ONCE = 1 << 22


class Allowance(NamedTuple):
    """The cluster-robust variance over the model-based one, and its degrees of freedom."""

    ratio: np.ndarray
    df: np.ndarray


def _of_like_size(
    codes: np.ndarray, present: np.ndarray, columns: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Clusters of one size: the row of each in the block, and the slots of its effects."""
    rows, slots = np.nonzero(present)
    ids = rows * (codes.max() + 1) + codes[rows, slots]
    order = np.argsort(ids, kind="stable")
    _, starts, sizes = np.unique(ids[order], return_index=True, return_counts=True)
    for size in np.unique(sizes).tolist():
        for some in pieces(starts[sizes == size], max(_CELLS_AT_ONCE // (size + columns) ** 2, 1)):
            yield rows[order[some]], slots[order[some[:, None] + np.arange(size)]]


def _enlarged(
    basis: np.ndarray, variance: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """CR2's weights on the whitened residuals of some clusters, and the variance that they miss.

    With Q a cluster's rows of the `basis`, V its working variances and a the `weights` of its
    whitened effects in the estimate, they are V·(V(I − QQᵀ)V)^−½·a.
    """
    axes, roots, _ = np.linalg.svd(basis, full_matrices=False)
    alone, along = roots**2 > 1 - _FULL_LEVERAGE, (axes * weights[..., None]).sum(axis=1)
    left = np.sqrt(np.where(alone, 0, 1 - roots**2))
    # A direction with leverage 1 is fitted by one cluster alone, and leaves no residual to estimate
    # its variance from. Assume the worst there: that the cluster's effects are fully dependent.
    size = basis.shape[1]
    unseen = size * (alone * along**2).sum(axis=1)
    if size > _LARGEST_CLUSTER:
        stretched = np.where(alone, 0, along / np.where(alone, 1, left))
        return (axes * stretched[:, None]).sum(axis=2), unseen
    half = np.eye(size) - (axes * (1 - left)[:, None]) @ axes.mT
    _, values, directions = np.linalg.svd(half * variance[:, None])
    seen = np.arange(size) < size - alone.sum(axis=1, keepdims=True)
    stretched = seen * (directions * weights[:, None]).sum(axis=2) / np.where(seen, values, 1)
    return variance * (directions * stretched[..., None]).sum(axis=1), unseen


def sandwich(fit: Regression, codes: np.ndarray, contrast: np.ndarray) -> Allowance:
    """The allowance for contrast·(θ, β) in each row of a block, whose clusters are `codes`."""
    direction = whitened(fit.root, contrast)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    count, _, columns = fit.basis.shape
    ratio, unseen, mean, squares = np.zeros((4, count))
    overlap = np.zeros((count, columns, columns))
    for rows, slots in _of_like_size(codes, fit.weight > 0, columns):
        at = rows[:, None], slots
        basis, precision = fit.basis[at], fit.weight[at]
        weights = (basis * direction[rows, None]).sum(axis=2)
        enlarged, missed = _enlarged(basis, 1 / precision, weights)
        np.add.at(ratio, rows, (enlarged * np.sqrt(precision) * fit.residual[at]).sum(axis=1) ** 2)
        np.add.at(unseen, rows, missed)
        # In the working model the clusters' terms have covariance diag(diagonal) − shared·sharedᵀ.
        diagonal, shared = (enlarged**2).sum(axis=1), (basis * enlarged[..., None]).sum(axis=1)
        lost = (shared**2).sum(axis=1)
        np.add.at(mean, rows, diagonal - lost)
        np.add.at(squares, rows, diagonal * (diagonal - 2 * lost))
        np.add.at(overlap, rows, shared[..., None] * shared[:, None])
    squares += (overlap**2).sum(axis=(1, 2))
    df = (mean + unseen) ** 2 / np.maximum(squares, 1e-300)
    most = np.where(unseen > _FULL_LEVERAGE, codes.max(axis=1), np.inf)
    return Allowance(ratio + unseen, np.clip(df, 1, most))


def _regressions(
    data: Batch, rows: np.ndarray, tau2: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Regression]]:
    """The random-effects fits of the usable `rows`, a slab at a time, with their positions."""
    usable = np.flatnonzero(data.status[rows] == Status.OK)
    for width, piece in data.slab_places(rows[usable]):
        places = usable[piece]
        block, x = data.block(rows[places], width), data.moderator_block(rows[places], width)
        spread = heterogeneity(block, x, "ML").tau2 if tau2 is None else tau2[places]
        yield places, regress(block, x, spread)


def cluster_allowance(
    data: Batch, rows: np.ndarray, contrast: ArrayLike, tau2: np.ndarray | None = None
) -> Allowance:
    """The allowance for contrast·(θ, β) in the random-effects model, for each of `rows`.

    `contrast` is one for all rows or one for each, and `tau2` is by default each row's maximum
    likelihood estimate. Unusable data sets get NaN.
    """
    contrast = np.broadcast_to(contrast, (len(rows), 1 + len(data.moderator_names)))
    found = np.full((2, len(rows)), np.nan)
    for places, fit in _regressions(data, rows, tau2):
        codes = data.cluster_block(rows[places], fit.weight.shape[1])
        found[:, places] = sandwich(fit, codes, contrast[places])
    return Allowance(*found)


def _likeness(values: np.ndarray, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The correlation of the values of two effects in one cluster, from 0 to 1."""
    centred = mask * (values - values.mean(axis=1, where=mask, keepdims=True))
    sums, sizes, squares = np.zeros((3, *codes.shape))
    places = np.arange(len(codes))[:, None], codes
    for total, part in ((sums, centred), (sizes, mask), (squares, centred**2)):
        np.add.at(total, places, part)
    pairs, if_equal = (sums**2 - squares).sum(axis=1), ((sizes - 1) * squares).sum(axis=1)
    # Values that do not vary at all are alike.
    return np.clip((pairs + 1e-12) / (if_equal + 1e-12), 0, 1)


def clustered_share(
    data: Batch, rows: np.ndarray, contrast: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """How much of a corrected estimate's variance, `error`², clustering inflates.

    It inflates all that the random-effects model has too. The rest is doubt about selection, which
    is taken to rest half on the funnel's slope and half on the residuals' skew. The slope suffers
    as far as a cluster's standard errors are alike, and the skew as the cube of its residuals'
    correlation.
    """
    shares = np.full(len(rows), np.nan)
    for places, fit in _regressions(data, rows, None):
        width = fit.weight.shape[1]
        _, se, mask = data.block(rows[places], width)
        codes = data.cluster_block(rows[places], width)
        variance = (whitened(fit.root, contrast) ** 2).sum(axis=1)
        plain = np.fmin(variance / error[places] ** 2, 1)
        slope = _likeness(np.log(se), codes, mask)
        skew = _likeness(fit.residual * np.sqrt(fit.weight), codes, mask) ** 3
        shares[places] = plain + (1 - plain) * (slope + skew) / 2
    return shares


def few_clusters(data: Batch, row: int) -> list[str]:
    """A caveat if the clusters leave the mean effect or a slope too few degrees of freedom."""
    if not data.clustered:
        return []
    names = "the effect", *(f"the slope of {name}" for name in data.moderator_names)
    rows, contrasts = np.array([row]), np.eye(len(names))
    contrasts[0, 1:] = data.moderator_block(rows, data.sizes[row])[0].mean(axis=0)
    df = cluster_allowance(data, rows.repeat(len(names)), contrasts).df
    if not (few := np.flatnonzero(df < FEW_DF)).size:
        return []
    least = df[few].min()
    left = "about 1 degree" if least < 1.05 else f"about {least:.1f} degrees"
    return [
        f"The clusters are too few or too uneven: they leave {left} of freedom for "
        f"{names[few[df[few].argmin()]]}, and under {FEW_DF} the intervals are wide and their "
        "level is not to be trusted."
    ]
