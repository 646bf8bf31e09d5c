"""Fit the uncorrected model to a block, a batch or one data set."""

from dataclasses import replace

import numpy as np

from jaxcopas.data.batch import Block, DataSets, Listed
from jaxcopas.data.errors import Status
from jaxcopas.data.studies import Studies
from jaxcopas.inference.pooling.estimates import Coefficients, RandomEffects
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import no_moderators, regress


def pool(block: Block, method: str) -> RandomEffects[np.ndarray]:
    """One estimate for each row of a block, without moderators or clusters."""
    x = no_moderators(block)
    tau2, q, i2 = heterogeneity(block, x, method)
    fit = regress(block, x, tau2)
    return RandomEffects(
        theta=fit.coefficients[:, 0], se=fit.root[:, 0, 0], tau=np.sqrt(tau2), Q=q, I2=i2
    )


def pool_all(
    data: DataSets, method: str, knapp_hartung: bool = False, single: bool = False
) -> RandomEffects:
    """Every data set with its moderators and clusters, NaN if it is unusable."""
    count, size = len(data), 1 + len(data.moderator_names)
    values, root = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
    tau2, q, i2, squares = np.full((4, count), np.nan)
    for rows, block in data.usable_slabs():
        x = data.moderator_block(rows, block[0].shape[1])
        tau2[rows], q[rows], i2[rows] = heterogeneity(block, x, method)
        fit = regress(block, x, tau2[rows])
        values[rows], root[rows], squares[rows] = fit.coefficients, fit.root, fit.squares
    model = Coefficients(values, root, tau2, coding=data.coding)
    if data.clustered:
        model = replace(model, intervals="cluster-robust", clustered=data)
    elif knapp_hartung:
        df = np.where(data.status == Status.OK, data.sizes - size, np.nan)
        model = replace(model, intervals="knapp-hartung", dispersion=squares / df, df=df)
    theta = model.of(np.eye(size)[0])
    fields = theta.estimate, theta.se, np.sqrt(tau2), q, i2
    result = RandomEffects(*(field.item() if single else field for field in fields))
    result._model = model
    return result


def uncorrected(studies: Studies, method: str = "ML") -> RandomEffects[float]:
    """One data set, with its moderators and clusters."""
    return pool_all(Listed([studies]), method, single=True)
