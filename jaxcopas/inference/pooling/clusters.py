"""Variances that allow for any dependence among the effects of a cluster.

The sandwich of a weighted regression, with each cluster's residuals enlarged for its leverage
(Bell and McCaffrey 2002), and Satterthwaite's degrees of freedom in the working model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import DataSets
from jaxcopas.data.errors import Status
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import Regression, regress, whitened

# Residuals are multiplied by (I − leverage)^−power: 0 is CR0, 1/2 is CR2 and 1 the jackknife.
POWER = 0.5
_FULL_LEVERAGE = 1e-9


class Allowance(NamedTuple):
    """The cluster-robust variance over the model-based one, and its degrees of freedom."""

    ratio: np.ndarray
    df: np.ndarray


def _by_cluster(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(codes), codes.max() + 1, *values.shape[2:]))
    np.add.at(sums, (np.arange(len(codes))[:, None], codes), values)
    return sums


def sandwich(
    fit: Regression, codes: np.ndarray, contrast: np.ndarray, power: float = POWER
) -> Allowance:
    """The allowance for contrast·(θ, β) in each row of a block, whose clusters are `codes`."""
    direction = whitened(fit.root, contrast)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    scores = _by_cluster(fit.basis * (np.sqrt(fit.weight) * fit.residual)[..., None], codes)
    shares = _by_cluster(fit.basis[..., :, None] * fit.basis[..., None, :], codes)
    # The eigenvalues of a cluster's share of the information are its leverages, so in the basis
    # of the eigenvectors (I − leverage)^−power is a plain power of each.
    leverage, axes = np.linalg.eigh(shares)
    along = np.einsum("rgij,ri->rgj", axes, direction)
    alone = leverage > 1 - _FULL_LEVERAGE
    enlarged = np.where(alone, 0, along * np.where(alone, 1, 1 - leverage) ** -power)
    ratio = (np.einsum("rgij,rgi,rgj->rg", axes, scores, enlarged) ** 2).sum(axis=1)

    # In the working model the clusters' terms have covariance diag(own) − shared·sharedᵀ.
    own = (leverage * enlarged**2).sum(axis=2)
    shared = np.einsum("rgij,rgj->rgi", axes, leverage * enlarged)
    variances = (leverage * (1 - leverage) * enlarged**2).sum(axis=2)
    covariances = ((shared.mT @ shared) ** 2).sum(axis=(1, 2)) - ((own - variances) ** 2).sum(
        axis=1
    )
    squares = (variances**2).sum(axis=1) + np.maximum(covariances, 0)

    # A direction with leverage 1 is fitted by one cluster alone, and leaves no residual to estimate
    # its variance from. Assume the worst there: that the cluster's effects are fully dependent.
    sizes = _by_cluster(fit.weight > 0, codes)
    unseen = (sizes * (alone * along**2).sum(axis=2)).sum(axis=1)
    with np.errstate(divide="ignore"):
        df = (variances.sum(axis=1) + unseen) ** 2 / squares
    return Allowance(ratio + unseen, np.clip(df, 1, codes.max(axis=1)))


def cluster_allowance(
    data: DataSets, rows: np.ndarray, contrast: ArrayLike, tau2: np.ndarray | None = None
) -> Allowance:
    """The allowance for contrast·(θ, β) in the random-effects model, for each of `rows`.

    `contrast` is one for all rows or one for each, and `tau2` is by default each row's maximum
    likelihood estimate. Unusable data sets get NaN.
    """
    contrast = np.broadcast_to(contrast, (len(rows), 1 + len(data.moderator_names)))
    found = np.full((2, len(rows)), np.nan)
    usable = np.flatnonzero(data.status[rows] == Status.OK)
    for width, piece in data.slab_places(rows[usable]):
        places = usable[piece]
        block, x = data.block(rows[places], width), data.moderator_block(rows[places], width)
        spread = heterogeneity(block, x, "ML").tau2 if tau2 is None else tau2[places]
        codes = data.cluster_block(rows[places], width)
        found[:, places] = sandwich(regress(block, x, spread), codes, contrast[places])
    return Allowance(*found)
