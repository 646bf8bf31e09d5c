"""The usual checks of a funnel plot, for one data set or many."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxcopas.data.batch import Block, each_data_set


class Egger(NamedTuple):
    """The regression y = theta + bias · se, weighted by 1/se², and the t test of bias = 0."""

    bias: Any
    t: Any
    df: Any
    p_value: Any
    theta: Any
    se: Any


def _egger(block: Block) -> Egger:
    y, se, mask = block
    weight, df = mask / se**2, mask.sum(axis=1) - 2
    total = weight.sum(axis=1)
    mean_se, mean_y = ((weight * a).sum(axis=1) / total for a in (se, y))
    dx, dy = se - mean_se[:, None], y - mean_y[:, None]
    spread = (weight * dx * dx).sum(axis=1)
    # With all standard errors equal there is no slope to estimate.
    spread[spread < 1e-20 * (df + 2)] = np.nan
    bias = (weight * dx * dy).sum(axis=1) / spread
    dispersion = (weight * (dy - bias[:, None] * dx) ** 2).sum(axis=1) / df
    # Nor is there a test if the line fits to within rounding.
    dispersion[dispersion <= 1e-26 * (weight * y * y).sum(axis=1)] = np.nan
    t = bias / np.sqrt(dispersion / spread)
    error = np.sqrt(dispersion * (1 / total + mean_se**2 / spread))
    return Egger(bias, t, df, 2 * stdtr(df, -np.abs(t)), mean_y - bias * mean_se, error)


def egger_test(y: Any, se: Any = None, mask: Any = None) -> Egger:
    """Egger's regression test of funnel asymmetry. `theta` is the effect extrapolated to se = 0."""
    return each_data_set(Egger, _egger, y, se, mask)
