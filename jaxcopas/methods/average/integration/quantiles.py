"""Quantiles of the draws of many data sets, and the standard errors of their 95% intervals."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

_TAILS = np.array([0.5, 1, 2.5, 5, 10, 15, 20, 25, 35, 50, 75, 100, 150, 200, 250, 300, 400]) / 1000
PROBABILITIES = np.r_[_TAILS, 0.5, 1 - _TAILS[::-1]]
TAIL = 0.025
_ENDS = np.abs(PROBABILITIES[:, None] - [TAIL, 1 - TAIL]).argmin(axis=0)


class Quantiles(NamedTuple):
    """By data set: the quantiles at `PROBABILITIES`, and the standard `error` of each end.

    `shares` says, by task and end, what part of that error's variance the task causes.
    """

    table: np.ndarray
    error: np.ndarray
    shares: np.ndarray


def order(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """argsort within each pair of bounds, made quick by keeping places in the last bits."""
    last_bits, bits = (1 << len(values).bit_length()) - 1, values.view(np.int64)
    # Flipping the bits of negative numbers makes these integers rise as the numbers do.
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits
    keys &= ~last_bits
    keys |= np.arange(len(values))
    for start, stop in pairwise(bounds.tolist()):
        keys[start:stop].sort()
    keys &= last_bits
    return keys


def quantiles(
    values: np.ndarray, weights: np.ndarray, lengths: np.ndarray, squares: np.ndarray
) -> Quantiles:
    """Of draws with one row a job. Each data set's weights sum to 1.

    By data set and task, `lengths` is the number of jobs, and `squares` the sum of squared weights.
    """
    points, jobs = values.shape[1], lengths.sum(axis=1)
    flat, bounds = values.ravel(), np.append(0, jobs.cumsum() * points)
    ordered = order(flat, bounds)
    below = weights.take(ordered).cumsum()
    before = np.append(0, below[bounds[1:-1] - 1])[:, None]

    def places(probabilities: np.ndarray) -> np.ndarray:
        return ordered[np.minimum(below.searchsorted(before + probabilities), bounds[1:, None] - 1)]

    at = places(PROBABILITIES)
    table, task = flat[at], np.arange(lengths.size).repeat(lengths.ravel())
    # Each task's part in the variance of the mass at and beyond each end, as if drawn at random.
    parts, squared = np.empty((*lengths.shape, 2)), weights * weights
    for side, (end, is_beyond) in enumerate(zip(_ENDS, (np.less, np.greater), strict=True)):
        beyond = is_beyond(values, table[:, end, None].repeat(jobs, axis=0))
        beyond.put(at[:, end], True)
        by_task = np.bincount(task, np.einsum("jp,jp->j", squared, beyond), lengths.size)
        parts[..., side] = (1 - 2 * TAIL) * by_task.reshape(lengths.shape) + TAIL**2 * squares
    variance = parts.sum(axis=1)
    moved = PROBABILITIES[_ENDS, None] + np.sqrt(variance)[..., None] * [-1, 1]
    moved = flat[places(moved.clip(PROBABILITIES[0], PROBABILITIES[-1]).reshape(-1, 4))]
    return Quantiles(table, (moved[:, 1::2] - moved[:, ::2]) / 2, parts / variance[:, None])
