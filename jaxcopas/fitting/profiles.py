"""The profile likelihood: ℓ maximised with some parameters held, for tests and intervals."""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import numbers
from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.region import Bound
from jaxcopas.fitting.calibration import Rule
from jaxcopas.fitting.engine import Engine, Fitted, blank_optima, put
from jaxcopas.fitting.options import Options, ValuesByName, checked_values
from jaxcopas.optimize.newton import CONVERGED
from jaxcopas.optimize.problem import Optima

_MISSED_PEAK = 1e-3
_NEARLY_TIED = 0.1


def held_values(values: ValuesByName, options: Options, rows: np.ndarray) -> np.ndarray:
    """Named values as an array (rows, parameters), NaN where a parameter is free."""
    if not values:
        raise InputError("name at least one parameter to test, as in lr_test(theta=0.0)")
    held = np.full((len(rows), len(options.names)), np.nan)
    for name, value in checked_values(values, options, rows).items():
        if name not in options.hold:
            held[:, options.names.index(name)] = value
        elif not np.allclose(value, options.hold[name][rows], rtol=1e-12, atol=0):
            raise InputError(
                f"this fit holds {_what(name, options)}; to test {name}, let it be estimated"
            )
    if np.isnan(held).all() and len(rows):
        what = _what(min(values), options)
        raise InputError(f"this fit holds {what} already; name another parameter to test")
    return held


def _what(name: str, options: Options) -> str:
    return "the curve" if options.fixed_curve and name in options.model.curve else name


def held_maxima(fitted: Fitted, held: np.ndarray) -> Optima:
    """The maximum for each data set with its row of `held`."""
    optima = blank_optima(fitted.options, len(held))
    for at in fitted.estimated():
        put(
            optima,
            at,
            fitted.engine.maximise(fitted.rows[at], held[at], fitted.optimum.parameters[at]),
        )
    return optima


def statistic(fitted: Fitted, loglik: np.ndarray) -> np.ndarray:
    return 2 * np.maximum(fitted.optimum.loglik - loglik, 0)


def _warn_if_higher(rise: np.ndarray) -> None:
    if missed := (rise > _MISSED_PEAK).sum():
        warn(
            f"in {missed} of {len(rise)} searches, a point with held parameters has a higher "
            "likelihood than the fit: it lies outside the region, or on a peak that the fit "
            "missed. Its statistic is taken as 0."
        )


def _flag_excluded(fitted: Fitted, held: np.ndarray, optima: Optima) -> None:
    """Mark the held values that lie outside the region, and warn of them."""
    values = dict(zip(fitted.options.names, held.T, strict=True))
    least = fitted.options.region_of(fitted.rows).min_probability
    only_gamma1 = ~np.isnan(values["gamma1"]) & ((~np.isnan(held)).sum(axis=1) == 1)
    excluded = np.isneginf(optima.loglik) & ((values["alpha"] < least) | only_gamma1)
    optima.bounds[excluded] = Bound.min_probability
    if excluded.any():
        warn(
            f"in {excluded.sum()} of {len(held)} searches, min_probability and not the data "
            "rules out the held values; lower it to test them"
        )


def checked_maxima(fitted: Fitted, held: np.ndarray) -> Optima:
    """`held_maxima`, with a warning for whatever casts doubt on a statistic."""
    optima = held_maxima(fitted, held)
    if stalled := (np.isfinite(optima.loglik) & ~(optima.error <= CONVERGED)).sum():
        warn(f"{stalled} searches with held parameters did not converge, so p may be too small")
    _warn_if_higher(optima.loglik - fitted.optimum.loglik)
    return optima


def rule_for(fitted: Fitted, held: np.ndarray, calibration: str) -> Rule:
    names = list(compress(fitted.options.names, (~np.isnan(held)).any(axis=0)))
    return Rule(fitted, names, calibration)


def judge(rule: Rule, held: np.ndarray) -> tuple[np.ndarray, Optima]:
    """The statistic at `held`, (data sets, points, parameters), and the fit's own maxima there.

    Their `bounds` are those of whichever likelihood decided the statistic.
    """
    options, (count, points, size) = rule.fitted.options, held.shape
    owners, flat = np.repeat(np.arange(count), points), held.reshape(-1, size)
    statistics, nulls = [], []
    for likelihood in rule.likelihoods():
        repeated = likelihood.subset(owners)
        nulls.append(checked_maxima(repeated, flat))
        drop = statistic(repeated, nulls[-1].loglik).reshape(count, points)
        statistics.append(rule.statistic(likelihood, drop, held[..., options.names.index("tau")]))
    by_last = (statistics[-1] < statistics[0]).ravel()
    nulls[0].bounds[by_last] = nulls[-1].bounds[by_last]
    if options.free_curve:
        _flag_excluded(rule.fitted.subset(owners), flat, nulls[0])
    return np.min(statistics, axis=0), nulls[0]


def rival_thetas(fitted: Fitted) -> np.ndarray:
    """For one fit, θ at each maximum that is nearly as high as the best."""
    if fitted.options.method == "em" or fitted.status[0]:
        return np.empty(0)
    optima = fitted.engine.maximise(fitted.rows, every_optimum=True, slack=_NEARLY_TIED)
    rivals = (optima.error <= CONVERGED) & (optima.loglik > fitted.optimum.loglik - _NEARLY_TIED)
    return optima.parameters[rivals][:, fitted.options.names.index("theta")]


def profile_interval(
    fitted: Fitted, name: str, z: float, calibration: str
) -> tuple[np.ndarray, np.ndarray]:
    """The ends, and the bounds that set them, each of shape (2, data sets)."""
    ends, flags, rise = Rule(fitted, [name], calibration).ends(z)
    _warn_if_higher(rise)
    if lost := (np.isnan(ends).any(axis=0) & np.isfinite(fitted.optimum.loglik)).sum():
        warn(f"an end of the interval for {name} was not found for {lost} data sets")
    return ends, flags


def profile_curve(
    fitted: Fitted, name: str, values: ArrayLike, calibration: str
) -> tuple[np.ndarray, ...]:
    """The values, the profile ℓ and the statistic, each of shape (data sets, points)."""
    grid, count = np.atleast_1d(numbers(values, "values")), len(fitted.rows)
    if grid.shape[:-1] not in ((), (count,)) or not grid.shape[-1]:
        raise InputError("values must be a list of numbers, or one such list a data set")
    grid = np.broadcast_to(grid, (count, grid.shape[-1]))
    loglik, drop = np.full((2, *grid.shape), np.nan)
    for at in fitted.estimated():
        part = fitted if len(at) == count else fitted.subset(at)
        rows = np.repeat(part.rows, grid.shape[1])
        held = held_values({name: grid[at].ravel()}, fitted.options, rows)
        held = held.reshape(len(at), grid.shape[1], -1)
        drop[at], null = judge(Rule(part, [name], calibration), held)
        loglik[at] = null.loglik.reshape(len(at), -1)
    return grid, loglik, drop


def measured_from(fitted: Fitted, origin: np.ndarray) -> Fitted:
    """`origin` is one coded row of moderators."""
    data, options, parameters = fitted.data, fitted.options, fitted.optimum.parameters
    if "theta" in options.hold and origin.any():
        raise InputError("this fit holds the intercept, so it has no interval for another effect")
    theta, parameters = options.names.index("theta"), parameters.copy()
    parameters[:, theta] += parameters[:, theta + 1 :] @ origin
    engine = Engine(data.measured_from(origin), options)
    return replace(fitted, engine=engine, optimum=fitted.optimum._replace(parameters=parameters))
