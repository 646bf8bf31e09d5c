"""The data of three families from economics. docs/benchmark.md describes each."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from jaxcopas.study.scenarios import Scenario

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
