"""The data of Carter, Schönbrodt, Gervais and Hilgard (2019): p-hacking, then selection.

Hacking a study means simulating its subjects, which is slow. Studies are independent, so those of
each θ and τ are simulated once for each seed, and a data set samples the published among them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, stdtr, stdtrit

from jaxcopas.study.benchmark.economics import Pair, two_arms
from jaxcopas.study.scenarios import Scenario

# The shares of honest, moderate and aggressive researchers, and the studies simulated of each.
PRACTICES = {"none": (1.0, 0.0, 0.0), "medium": (0.3, 0.5, 0.2), "high": (0.1, 0.4, 0.5)}
_POOL = (200_000, 50_000, 50_000)
# Chances of publication: positive with p ≥ 0.1, negative with p ≥ 0.01, negative with p < 0.001.
SELECTION = {"none": (1.0, 1.0, 1.0), "medium": (0.2, 0.05, 0.5), "high": (0.05, 0.0, 0.2)}
# The inverse gamma distribution of an arm's size, and where it is truncated.
_SHAPE, _SCALE, _SMALLEST, _LARGEST = 1.15326986, 0.04622745, 5, 1905
# The correlation of a hacker's two outcomes, and the subjects added to each cell after a failure.
_CORRELATION, _ADDED = 0.2, 3
_CRITICAL_T = stdtrit(np.arange(2 * _LARGEST + 100), 0.975)


class Reported(NamedTuple):
    """Each study's Cohen's d, its standard error and its two-sided p-value."""

    d: np.ndarray
    se: np.ndarray
    p: np.ndarray


def arm_sizes(rng: np.random.Generator, count: int) -> np.ndarray:
    """Rounded from a truncated inverse gamma distribution."""
    low, high = gammainc(_SHAPE, 1 / (_SCALE * np.array([_LARGEST, _SMALLEST])))
    return np.round(1 / (_SCALE * gammaincinv(_SHAPE, rng.uniform(low, high, count)))).astype(int)


def honest(rng: np.random.Generator, delta: np.ndarray, n: np.ndarray) -> Reported:
    d, se = two_arms(rng, delta, n)
    # Welch's degrees of freedom depend on one arm's share of the variance, independent of d.
    share = rng.beta((n - 1) / 2, (n - 1) / 2)
    df = (n - 1) / (share**2 + (1 - share) ** 2)
    return Reported(d, se, 2 * stdtr(df, -np.abs(d) * np.sqrt(n / 2)))


def _sums(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of the subjects used, along a new first axis."""
    kept = values * used
    return np.stack([used.sum(axis=-1), kept.sum(axis=-1), np.vecdot(kept, kept)])


def _t_test(sums: np.ndarray) -> np.ndarray:
    """d, t and the two arms' sizes, from sums whose second axis is the arm."""
    n, total, squares = sums
    mean = total / n
    d = (mean[0] - mean[1]) / np.sqrt((squares - total * mean).sum(axis=0) / (n.sum(axis=0) - 2))
    return np.stack([d, d / np.sqrt((1 / n).sum(axis=0)), *n])


def _interacts(sums: np.ndarray) -> np.ndarray:
    """Whether arm × moderator is significant, from sums whose next two axes are those."""
    n, total, squares = sums
    mean, df = total / n, n.sum(axis=(0, 1)) - 4
    variance = (squares - total * mean).sum(axis=(0, 1)) / df * (1 / n).sum(axis=(0, 1))
    contrast = mean[0, 0] - mean[0, 1] - mean[1, 0] + mean[1, 1]
    return np.abs(contrast) > _CRITICAL_T[df.astype(int)] * np.sqrt(variance)


def look(values: np.ndarray, aggressive: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each study's first successful test, or else its first, and whether it had one.

    The axes of `values` are arm, level of the moderator, outcome, study and subject.
    """
    sums = _sums(values, np.broadcast_to(True, values.shape))[:, :, :, :, None]
    if aggressive:
        n, total, squares = sums.sum(axis=2, keepdims=True)[:, :, :, :, 0, :, None]
        mean = total / n
        near = (values - mean) ** 2 < 4 * (squares - total * mean) / (n - 1)
        sums = np.concatenate([sums, _sums(values, near)[:, :, :, :, None]], axis=4)
    # The tests' axes: who is included, outcome, whether outliers are removed, and study.
    everyone = sums.sum(axis=2, keepdims=True)
    tests = _t_test(np.concatenate([everyone, sums], axis=2) if aggressive else everyone)
    success = tests[1] > _CRITICAL_T[(tests[2] + tests[3] - 2).astype(int)]
    if aggressive:
        # As in the published runs, level 1 is gated by outcome 1's interaction and level 2 by 2's.
        success[1:] &= _interacts(sums)[:, None]
    count = values.shape[3]
    tests, success = tests.reshape(4, -1, count), success.reshape(-1, count)
    return tests[:, success.argmax(axis=0), np.arange(count)], success.any(axis=0)


def hacked(
    rng: np.random.Generator, delta: np.ndarray, n: np.ndarray, aggressive: bool
) -> Reported:
    """Look at the data, and add subjects until a test succeeds or patience runs out."""
    cells, additions = np.round(n / 2).astype(int), 5 if aggressive else 3
    found = np.empty((4, len(n)))
    for size in np.unique(cells):
        studies, values = np.flatnonzero(cells == size), None
        for more in (size, *[_ADDED] * additions):
            new = rng.standard_normal((2, 2, 2, len(studies), more))
            new[:, :, 1] = _CORRELATION * new[:, :, 0] + np.sqrt(1 - _CORRELATION**2) * new[:, :, 1]
            new[0] += delta[studies, None]
            values = new if values is None else np.concatenate([values, new], axis=-1)
            found[:, studies], success = look(values, aggressive)
            studies, values = studies[~success], values[:, :, :, ~success]
            if not len(studies):
                break
    d, t, n1, n2 = found
    df = n1 + n2 - 2
    variance = (n1 + n2) * (1 / (n1 * n2) + d * d / (2 * df * df))
    return Reported(d, np.sqrt(variance), 2 * stdtr(df, -np.abs(t)))


@lru_cache(maxsize=36)
def _pool(seed: int, theta: float, tau: float, researcher: int) -> Reported:
    rng = np.random.default_rng([seed, researcher, *np.array([theta, tau], float).view(np.uint64)])
    delta, n = rng.normal(theta, tau, _POOL[researcher]), arm_sizes(rng, _POOL[researcher])
    return hacked(rng, delta, n, researcher == 2) if researcher else honest(rng, delta, n)


def _eased(p: np.ndarray, low: float, high: float, before: float, after: float) -> np.ndarray:
    """`before` up to p = low and `after` from p = high, with an exponential fade between."""
    fading = 2 ** (-10 * np.maximum(p - low, 0) / (high - low))
    return after + (before - after) * np.where(p < high, fading, 0)


def publication_chance(studies: Reported, selection: str) -> np.ndarray:
    weak, contrary, striking = SELECTION[selection]
    positive = _eased(studies.p, 0.05, 0.1, 1, weak)
    return np.where(studies.d > 0, positive, _eased(studies.p, 0.001, 0.01, striking, contrary))


@lru_cache(maxsize=4)
def _literature(seed: int, theta: float, tau: float, practice: str, selection: str) -> np.ndarray:
    """d, se, and the running total of the chances that a published study is this one."""
    parts = []
    for researcher, share in enumerate(PRACTICES[practice]):
        if share:
            pool = _pool(seed, theta, tau, researcher)
            parts.append([*pool[:2], share / len(pool.d) * publication_chance(pool, selection)])
    d, se, weight = np.concatenate(parts, axis=1)
    return np.stack([d, se, np.cumsum(weight)])


def carter(rng: np.random.Generator, scenario: Scenario, seed: int) -> Pair:
    d, se, running = _literature(
        seed, scenario.theta, scenario.tau, scenario.practice, scenario.selection
    )
    chosen = np.searchsorted(running[:-1], running[-1] * rng.random(scenario.k), side="right")
    return d[chosen], se[chosen]
