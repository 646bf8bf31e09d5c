"""Fit the uncorrected model to a block, a batch or one data set."""

import numpy as np

from jaxcopas.data.batch import Block, DataSets, Listed
from jaxcopas.data.errors import Status
from jaxcopas.data.studies import Studies
from jaxcopas.inference.pooling.estimates import Coefficients, RandomEffects
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import no_moderators, regress


def pool(block: Block, method: str) -> RandomEffects:
    """One estimate for each row of a block, without moderators or clusters."""
    x = no_moderators(block)
    tau2, q, i2 = heterogeneity(block, x, method)
    fit = regress(block, x, tau2)
    return RandomEffects(fit.coefficients[:, 0], fit.root[:, 0, 0], np.sqrt(tau2), q, i2)


def pool_all(
    data: DataSets, method: str, knapp_hartung: bool = False, single: bool = False
) -> RandomEffects:
    """Every data set with its moderators and clusters, NaN if it is unusable."""
    count, size = len(data), 1 + len(data.moderator_names)
    values, root = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
    tau2, q, i2, squares = np.full((4, count), np.nan)
    for rows, block in data.slabs(np.flatnonzero(data.status == Status.OK)):
        x = data.moderator_block(rows, block[0].shape[1])
        tau2[rows], q[rows], i2[rows] = heterogeneity(block, x, method)
        fit = regress(block, x, tau2[rows])
        values[rows], root[rows], squares[rows] = fit.coefficients, fit.root, fit.squares
    if data.clustered:
        model = Coefficients(
            values, root, tau2, intervals="cluster-robust", coding=data.coding, clustered=data
        )
    elif knapp_hartung:
        df = np.where(data.status == Status.OK, data.sizes - size, np.nan)
        model = Coefficients(values, root, tau2, squares / df, df, "knapp-hartung", data.coding)
    else:
        model = Coefficients(values, root, tau2, coding=data.coding)
    return RandomEffects.of(model, q, i2, single)


def uncorrected(studies: Studies, method: str = "ML") -> RandomEffects:
    """One data set, with its moderators and clusters."""
    return pool_all(Listed([studies]), method, single=True)
