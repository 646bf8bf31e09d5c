"""The chance of a table given its margins, as a function of the true log odds or risk ratio.

The tables' columns have shape (studies, 1), and effects have shape (studies, nodes).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from jaxcopas.data.tables import Counts

# A sum over every kth table is exact to about 1e-9 while the SD spans this many strides. The window
# then reaches at least 7.5 SDs to either side of the mode, whatever the size of the trial.
_STRIDES_PER_SD = 1.6
_WINDOW = 49
# In patients: the room over which a risk is eased into its limit of 1.
_EASING = 0.1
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


def _log_ways(tables: Counts, events1: np.ndarray) -> np.ndarray:
    """The log of the number of ways to give the treated group these events, up to a constant."""
    events2 = tables.events - events1
    cells = events1, tables.n1 - events1, events2, tables.n2 - events2
    return -sum(map(_log_factorial, cells), np.zeros(()))


def _mode(tables: Counts, log_odds: np.ndarray) -> np.ndarray:
    """The likeliest count, from the quadratic that makes two neighbouring counts equally likely."""
    odds, events = np.exp(np.clip(log_odds, -60, 60)), tables.events
    a, c = odds - 1, odds * (tables.n1 + 1) * (events + 1)
    b = odds * (tables.n1 + events + 2) + (tables.n2 - events)
    far = (np.abs(b) + np.sqrt(np.maximum(b * b - 4 * a * c, 0))) / 2
    # Each form of the root is free of cancellation on its own side.
    root = np.where(b < 0, -far, c) / np.where(b < 0, a, far)
    return np.clip(np.floor(root), tables.least, tables.most)


def _log_share(tables: Counts, events1: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The log of the chance of these events over that of the events observed."""
    ways = _log_ways(tables, events1) - _log_ways(tables, tables.events1)
    return ways + (events1 - tables.events1) * log_odds


def _log_eased(count: np.ndarray) -> Curve:
    """The log of a count that is kept positive, up to a constant."""
    scaled = count / _EASING
    # Below this the log of the softplus is a straight line, to within rounding.
    inner = np.maximum(scaled, -35)
    eased, share = np.logaddexp(0, inner), expit(inner)
    slope = share / eased
    bend = slope * (1 - share - slope)
    return Curve(np.log(eased) + scaled - inner, slope / _EASING, bend / _EASING**2)


def log_odds_ratio(tables: Counts, effect: np.ndarray, measure: str) -> Curve:
    """For "RR", that of the two risks which have this ratio and the table's total of events."""
    if measure == "OR":
        return Curve(effect, np.ones(()), np.zeros(()))
    split, events = effect + np.log(tables.n1 / tables.n2), tables.events
    events1, events2 = events * expit(split), events * expit(-split)
    first, second = _log_eased(tables.n1 - events1), _log_eased(tables.n2 - events2)
    shift, slopes = events1 * events2 / events, first.slope + second.slope
    bend = slopes * shift * (events2 - events1) / events + (second.bend - first.bend) * shift**2
    return Curve(split + second.value - first.value, 1 + slopes * shift, bend)


def rough_log_chance(tables: Counts, effect: np.ndarray, measure: str) -> np.ndarray:
    """Relative to the likeliest table. It needs no sum, and is too high by only a few units."""
    log_odds = log_odds_ratio(tables, effect, measure).value
    return -_log_share(tables, _mode(tables, log_odds), log_odds)


def log_chance(tables: Counts, effect: np.ndarray, measure: str) -> Curve:
    """Fisher's noncentral hypergeometric distribution, summed over a window of tables."""
    log_odds = log_odds_ratio(tables, effect, measure)
    mode = _mode(tables, log_odds.value)
    cells = mode, tables.n1 - mode, tables.events - mode, tables.n2 - tables.events + mode
    spread = sum(1 / (cell + 0.5) for cell in cells) ** -0.5
    stride = np.maximum(spread // _STRIDES_PER_SD, 1)
    width = min(_WINDOW, int((tables.most - tables.least).max()) + 1)
    first = np.minimum(mode - stride * (width // 2), tables.most - stride * (width - 1))
    counts = np.maximum(first, tables.least) + stride * np.arange(width)[:, None, None]
    possible = counts <= tables.most
    counts = np.minimum(counts, tables.most)
    shares = _log_share(tables, counts, log_odds.value)
    top = shares.max(axis=0)
    # The floor avoids subnormal numbers, which are slow.
    weights = possible * np.exp(np.maximum(shares - top, -100))
    total, offsets = weights.sum(axis=0), counts - mode
    mean = (weights * offsets).sum(axis=0) / total
    variance = (weights * offsets**2).sum(axis=0) / total - mean**2
    excess = tables.events1 - mode - mean
    return Curve(
        -top - np.log(total * stride),
        excess * log_odds.slope,
        excess * log_odds.bend - variance * log_odds.slope**2,
    )
