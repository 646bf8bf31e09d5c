"""The chance of a table given its margins, as a function of the true log odds ratio.

The tables' columns have shape (studies, 1), and effects have shape (studies, nodes).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from jaxcopas.data.tables import Cells

# A sum over every kth table is exact to about 1e-9 while the SD spans this many strides. The window
# then reaches at least 7.5 SDs to either side of the mode, whatever the size of the trial.
_STRIDES_PER_SD = 1.6
_WINDOW = 49
_TABULATED = 2**17


class Curve(NamedTuple):
    """A function with its first two derivatives."""

    value: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


@cache
def _log_factorials() -> np.ndarray:
    return gammaln(np.arange(1.0, _TABULATED + 1))


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    if counts.max() >= _TABULATED:
        return gammaln(counts + 1)
    return _log_factorials().take(counts.astype(np.intp))


def _range(tables: Cells[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The fewest and the most events that the margins allow the treated group."""
    a, b, c, d = tables.each
    return np.maximum(a - d, 0), a + np.minimum(b, c)


def _log_ways(tables: Cells[np.ndarray], events1: np.ndarray) -> np.ndarray:
    """The log of the number of ways to give the treated group these events, up to a constant."""
    events2 = tables.events - events1
    cells = events1, tables.n1 - events1, events2, tables.n2 - events2
    return -sum(map(_log_factorial, cells), np.zeros(()))


def _mode(tables: Cells[np.ndarray], log_odds: np.ndarray) -> np.ndarray:
    """The likeliest count, from the quadratic that makes two neighbouring counts equally likely."""
    odds, events = np.exp(np.clip(log_odds, -60, 60)), tables.events
    a, c = odds - 1, odds * (tables.n1 + 1) * (events + 1)
    b = odds * (tables.n1 + events + 2) + (tables.n2 - events)
    far = (np.abs(b) + np.sqrt(np.maximum(b * b - 4 * a * c, 0))) / 2
    # Each form of the root is free of cancellation on its own side.
    root = np.where(b < 0, -far, c) / np.where(b < 0, a, far)
    return np.clip(np.floor(root), *_range(tables))


def _log_share(tables: Cells[np.ndarray], events1: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The log of the chance of these events over that of the events observed."""
    ways = _log_ways(tables, events1) - _log_ways(tables, tables.events1)
    return ways + (events1 - tables.events1) * log_odds


def at_extremes(tables: Cells[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each table favours ever smaller effects, and whether ever larger ones."""
    least, most = _range(tables)
    return tables.events1 == least, tables.events1 == most


def rough_se(tables: Cells[np.ndarray]) -> np.ndarray:
    """The scale on which each table's likelihood changes."""
    return np.sqrt(sum(1 / cell for cell in tables.plus(0.5).each))


def rough_log_chance(tables: Cells[np.ndarray], effect: np.ndarray) -> np.ndarray:
    """Relative to the likeliest table. It needs no sum, and is too high by only a few units."""
    return -_log_share(tables, _mode(tables, effect), effect)


def log_chance(tables: Cells[np.ndarray], effect: np.ndarray) -> Curve:
    """Fisher's noncentral hypergeometric distribution, summed over a window of tables."""
    mode, (least, most) = _mode(tables, effect), _range(tables)
    cells = mode, tables.n1 - mode, tables.events - mode, tables.n2 - tables.events + mode
    spread = sum(1 / (cell + 0.5) for cell in cells) ** -0.5
    stride = np.maximum(spread // _STRIDES_PER_SD, 1)
    width = min(_WINDOW, int((most - least).max()) + 1)
    first = np.minimum(mode - stride * (width // 2), most - stride * (width - 1))
    counts = np.maximum(first, least) + stride * np.arange(width)[:, None, None]
    possible = counts <= most
    counts = np.minimum(counts, most)
    shares = _log_share(tables, counts, effect)
    top = shares.max(axis=0)
    # The floor avoids subnormal numbers, which are slow.
    weights = possible * np.exp(np.maximum(shares - top, -100))
    total, offsets = weights.sum(axis=0), counts - mode
    mean = (weights * offsets).sum(axis=0) / total
    variance = (weights * offsets**2).sum(axis=0) / total - mean**2
    return Curve(-top - np.log(total * stride), tables.events1 - mode - mean, -variance)
