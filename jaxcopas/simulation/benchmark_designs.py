"""The four families of designs in the benchmark of Bartoš, Pawel and Siepe (arXiv:2510.19489).

Hacking a study means simulating its subjects, which is slow. Studies are independent, so those of
each θ and τ are simulated once for each seed, and a data set samples the published among them.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, stdtr, stdtrit

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError
from jaxcopas.simulation.scenarios import Generator, Scenario
from jaxcopas.simulation.settings import known_keys, listed

# (y, se), and (y, se, no moderators, cluster).
Pair = tuple[np.ndarray, np.ndarray]
Clustered = tuple[np.ndarray, np.ndarray, None, np.ndarray]

# Alinaghi and Reed's studies, and the estimates in each.
_PANEL = 100, 10


def _until(
    draw: Callable[[np.ndarray], Pair],
    passes: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    count: int,
) -> Pair:
    """Each study's first draw that passes. Both functions are told which study each draw is of."""
    y, se = np.empty((2, count))
    waiting, tries = np.arange(count), 1
    while len(waiting):
        studies = np.repeat(waiting[:, None], tries, axis=1)
        effects, errors = draw(studies)
        passed = passes(studies, effects, errors)
        first = np.arange(len(waiting)), passed.argmax(axis=1)
        y[waiting], se[waiting] = effects[first], errors[first]
        waiting, tries = waiting[~passed[first]], min(3 * tries, 81)
    return y, se


def two_arms(rng: np.random.Generator, delta: np.ndarray, n: np.ndarray) -> Pair:
    """Cohen's d of trials with n subjects an arm, and its usual standard error."""
    d = rng.normal(delta, np.sqrt(2 / n)) / np.sqrt(rng.chisquare(2 * n - 2) / (2 * n - 2))
    return d, np.sqrt(2 / n + d * d / (4 * n))


def stanley(rng: np.random.Generator, scenario: Scenario) -> Pair:
    """Stanley, Doucouliagos and Ioannidis (2017), standardised mean differences."""
    n = np.resize([32, 64, 125, 250, 500], scenario.k)
    others = 0 if scenario.selection == 0.75 else -np.inf
    least_z = np.where(rng.random(scenario.k) < scenario.truth("selection"), 1.96, others)

    def draw(studies: np.ndarray) -> Pair:
        return two_arms(rng, rng.normal(scenario.theta, scenario.tau, studies.shape), n[studies])

    return _until(draw, lambda studies, y, se: y / se > least_z[studies], scenario.k)


def uniform_squares(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    """The centred sum of squares of n draws from U(100, 200), as a normal of its mean and variance.

    Its skewness is below 0.1 from n = 62, and drawing the n values would be far slower.
    """
    return (n - 1) * 100**2 / 12 * rng.normal(1, np.sqrt(2 / (n - 1) - 1.2 / n))


def bom(rng: np.random.Generator, scenario: Scenario) -> Pair:
    """Bom and Rachinger (2019): regression slopes with an omitted variable."""
    sizes = np.array([62, 125, 250, 500, 1000])
    n, cut = (np.resize(values, scenario.k) for values in (sizes, stdtrit(sizes - 2, 0.975)))
    selected = int(scenario.k * scenario.truth("selection"))
    least_t = np.where(np.arange(scenario.k) < selected, cut, -np.inf)

    def draw(studies: np.ndarray) -> Pair:
        omitted, df = rng.normal(0, scenario.tau, studies.shape), n[studies] - 2
        variance = (100**2 + (50 * omitted) ** 2) / uniform_squares(rng, n[studies])
        y = rng.normal(scenario.theta + omitted, np.sqrt(variance))
        return y, np.sqrt(variance * rng.chisquare(df) / df)

    return _until(draw, lambda studies, y, se: y / se > least_t[studies], scenario.k)


def alinaghi(rng: np.random.Generator, scenario: Scenario) -> Pair | Clustered:
    """Alinaghi and Reed (2018): 1,000 slopes before selection, in a panel ten to a study."""
    studies = _PANEL[0], 1
    if scenario.setting == "common":
        slope, sigma = np.full(_PANEL, scenario.theta), rng.uniform(0.2, 30.2, _PANEL)
    elif scenario.setting == "random":
        slope, sigma = rng.normal(scenario.theta, 1, _PANEL), rng.uniform(0.5, 30.5, _PANEL)
    else:
        slope = rng.normal(scenario.theta, 2, studies) + rng.normal(0, 0.5, _PANEL)
        sigma = rng.uniform(0.5, 30.5, studies) + rng.random(_PANEL)
    error = sigma / np.sqrt(rng.chisquare(99, _PANEL))
    y, se = rng.normal(slope, error), error * np.sqrt(rng.chisquare(98, _PANEL) / 98)
    rules = {"none": np.ones(_PANEL, bool), "positive": y > 0, "significant": np.abs(y / se) >= 2}
    passes = rules[str(scenario.selection)]
    if scenario.setting != "panel":
        kept = passes | (rng.random(_PANEL) < 0.1)
        return y[kept], se[kept]
    kept = (passes.sum(axis=1) >= 7) | np.resize(rng.random(10) < 0.1, _PANEL[0])
    return y[kept].ravel(), se[kept].ravel(), None, np.repeat(np.flatnonzero(kept), _PANEL[1])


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


HALVES = ("all", "tuning", "held-out")
_K = (5, 10, 20, 40, 80, 100, 200, 400, 800)


class Family(NamedTuple):
    """Its conditions are every combination of the `factors`."""

    draw: Callable[..., Pair | Clustered]
    factors: Mapping[str, tuple[float | str, ...]]
    needs_seed: bool = False

    def generator(self, seed: int) -> Generator:
        return partial(self.draw, seed=seed) if self.needs_seed else self.draw

    def conditions(self, which: object) -> list[dict[str, float | str]]:
        """All, a half, or those with some levels, as in {"k": [10, 20]}.

        The halves alternate like the squares of a chessboard, so each has every level of every
        factor, and every pair of levels, about equally often.
        """
        half, chosen = ("all", which) if isinstance(which, Mapping) else (which, {})
        one_of(half, "the conditions of a family", HALVES)
        known_keys(chosen, self.factors, "the scenarios of this family")
        wanted = {name: listed(levels, name) for name, levels in chosen.items()}
        for name, levels in wanted.items():
            if unknown := [level for level in levels if level not in self.factors[name]]:
                raise InputError(f"{name} must be among {self.factors[name]}, not {unknown[0]!r}")
        conditions = []
        for combination in product(*map(enumerate, self.factors.values())):
            places, values = zip(*combination, strict=True)
            condition = dict(zip(self.factors, values, strict=True))
            if half in ("all", HALVES[1 + sum(places) % 2]):
                if all(condition[name] in levels for name, levels in wanted.items()):
                    conditions.append(condition)
        return conditions


FAMILIES = {
    "stanley": Family(
        stanley,
        {
            "theta": (0.0, 0.5),
            "tau": (0.0, 0.0625, 0.125, 0.25, 0.5),
            "selection": (0.0, 0.5, 0.75),
            "k": _K,
        },
    ),
    "bom": Family(
        bom,
        {
            "theta": (0.0, 1.0),
            "tau": (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
            "selection": (0.0, 0.25, 0.5, 0.75),
            "k": _K,
        },
    ),
    "alinaghi": Family(
        alinaghi,
        {
            "theta": tuple(step / 2 for step in range(9)),
            "setting": ("common", "random", "panel"),
            "selection": ("none", "positive", "significant"),
        },
    ),
    "carter": Family(
        carter,
        {
            "theta": (0.0, 0.2, 0.5, 0.8),
            "tau": (0.0, 0.2, 0.4),
            "practice": tuple(PRACTICES),
            "selection": tuple(SELECTION),
            "k": (10, 30, 60, 100, 200, 400, 800),
        },
        needs_seed=True,
    ),
}
