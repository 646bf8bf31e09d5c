"""Statistics with equal tail areas under χ²(df) and under df · F(df, denominator).

SciPy is imported on use: most commands are done before it would have loaded.
"""

import numpy as np
from numpy.typing import ArrayLike


def chi2_from_f(statistic: np.ndarray, df: int, denominator: np.ndarray) -> np.ndarray:
    """The χ²(df) value whose upper tail is that of `statistic` under df · F."""
    from scipy.special import chdtri, fdtrc, ndtri

    tail = fdtrc(df, denominator, statistic / df)
    # The normal quantile is many times quicker.
    quantile = ndtri(tail / 2) ** 2 if df == 1 else chdtri(df, tail)
    # Where the tail area underflows, its leading term serves.
    return np.where(tail < 1e-300, denominator * np.log1p(statistic / denominator), quantile)


def f_from_chi2(statistic: ArrayLike, df: int, denominator: np.ndarray) -> np.ndarray:
    """The inverse of `chi2_from_f`."""
    from scipy.special import betaincinv, chdtrc

    return denominator * (1 / betaincinv(denominator / 2, df / 2, chdtrc(df, statistic)) - 1)
