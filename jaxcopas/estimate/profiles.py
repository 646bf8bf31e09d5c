"""ℓ maximised with some parameters held: the ground of tests, intervals and profile curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.studies import numbers
from jaxcopas.estimate.engine import Fitted, blank_peaks, put, take
from jaxcopas.estimate.intervals import interval_ends
from jaxcopas.estimate.options import Options, each, one_of, require
from jaxcopas.estimate.problem import CONVERGED, Bound, Effort, Peak
from jaxcopas.model.parameters import Parameters

_MISSED_PEAK = 1e-3
_NEARLY_TIED = 0.1
_ONLY_RHO_IS_ZERO = np.where(np.array(Parameters._fields) == "rho", 0, np.nan)


def require_likelihood(options: Options, name: str) -> None:
    """Refuse to profile a parameter that the method's likelihood does not have."""
    if options.method == "em":
        raise InputError(
            "EM does not maximise a likelihood, so it has no likelihood-ratio tests or profiles; "
            'use its Wald intervals, or selection="em"'
        )
    if options.method == "conditional" and name in ("N", "alpha"):
        raise InputError(
            f'{name} is not a parameter of the conditional likelihood; use method="full"'
        )


def held_values(values: Mapping[str, Any], options: Options, rows: np.ndarray) -> np.ndarray:
    """Named values as an array (rows, 7), NaN where a parameter is free."""
    if not values:
        raise InputError("name at least one parameter to test, as in lr_test(theta=0.0)")
    held = np.full((len(rows), len(Parameters._fields)), np.nan)
    for name, value in values.items():
        one_of(name, "the parameter", Parameters._fields)
        require_likelihood(options, name)
        value = each(value, name, len(rows))
        require(np.isfinite(value), value, name, "finite")
        if name.startswith("gamma") and options.curve is not None:
            fixed = options.curve[rows, int(name == "gamma2")]
            if not np.allclose(value, fixed, rtol=1e-12, atol=0):
                raise InputError(f"this fit holds the curve; to test {name}, let it be estimated")
            continue
        if name in ("tau", "N", "gamma2"):
            require(value >= 0, value, name, "at least 0")
        elif name == "alpha":
            require((value > 0) & (value <= 1), value, name, "above 0 and at most 1")
        elif name == "rho":
            require(np.abs(value) <= options.region.max_rho[rows], value, name, "within max_rho")
        held[:, Parameters._fields.index(name)] = value
    if np.isnan(held).all() and len(rows):
        raise InputError("this fit holds the curve already; name another parameter to test")
    return held


def held_maxima(fitted: Fitted, held: np.ndarray) -> Peak:
    """The maximum for each data set with its row of `held`."""
    options, peaks = fitted.engine.options, blank_peaks(len(held))
    for at in fitted.slabs():
        warm, effort = fitted.peak.parameters[at], Effort.ALL
        uncorrelated = np.allclose(held[at], _ONLY_RHO_IS_ZERO, atol=0, equal_nan=True)
        if uncorrelated and options.curve is None and options.penalty is None:
            # At ρ = 0 no curve beats no selection, which is searched at any effort.
            warm, effort = np.nan * warm, Effort.WARM
        put(peaks, at, fitted.engine.maximise(fitted.rows[at], held[at], warm, effort))
    return peaks


def statistic(fitted: Fitted, loglik: np.ndarray) -> np.ndarray:
    return 2 * np.maximum(fitted.peak.loglik - loglik, 0)


def _warn_if_higher(fitted: Fitted, highest: np.ndarray) -> None:
    if missed := (highest > fitted.peak.loglik + _MISSED_PEAK).sum():
        warn(
            f"in {missed} of {len(highest)} searches, a point with held parameters has a higher "
            "likelihood than the fit: it lies outside the region, or on a peak that the fit "
            "missed. Its statistic is taken as 0."
        )


def checked_maxima(fitted: Fitted, held: np.ndarray) -> Peak:
    """`held_maxima`, with a warning for whatever casts doubt on a statistic."""
    peaks = held_maxima(fitted, held)
    if stalled := (np.isfinite(peaks.loglik) & ~(peaks.error <= CONVERGED)).sum():
        warn(f"{stalled} searches with held parameters did not converge, so p may be too small")
    _warn_if_higher(fitted, peaks.loglik)
    if fitted.engine.options.curve is None:
        values, least = (
            Parameters(*held.T),
            fitted.engine.options.region.min_probability[fitted.rows],
        )
        only_gamma1 = ~np.isnan(values.gamma1) & (np.isnan(held).sum(axis=1) == 6)
        excluded = np.isneginf(peaks.loglik) & ((values.alpha < least) | only_gamma1)
        peaks.bounds[excluded] = Bound.min_probability
        if excluded.any():
            warn(
                f"in {excluded.sum()} of {len(held)} searches, min_probability and not the data "
                "rules out the held values; lower it to test them"
            )
    return peaks


def rival_thetas(fitted: Fitted) -> np.ndarray:
    """For one fit, θ at each peak that is nearly as high as the best."""
    if fitted.engine.options.method == "em" or fitted.status[0]:
        return np.empty(0)
    peaks = fitted.engine.maximise(fitted.rows, every_peak=True)
    rivals = (peaks.error <= CONVERGED) & (peaks.loglik > fitted.peak.loglik - _NEARLY_TIED)
    return peaks.parameters[rivals][:, -1]


def profile_interval(fitted: Fitted, name: str, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends, and the bounds that set them, each of shape (2, data sets)."""
    require_likelihood(fitted.engine.options, name)
    count, highest = len(fitted.rows), fitted.peak.loglik.copy()
    ends, flags = np.full((2, count), np.nan), np.zeros((2, count), int)
    for at in fitted.slabs():
        ends[:, at], flags[:, at], highest[at] = interval_ends(
            fitted.engine, fitted.rows[at], take(fitted.peak, at), name, cut
        )
    _warn_if_higher(fitted, highest)
    if lost := (np.isnan(ends).any(axis=0) & np.isfinite(highest)).sum():
        warn(f"an end of the interval for {name} was not found for {lost} data sets")
    return ends, flags


def profile_curve(fitted: Fitted, name: str, values: Any) -> tuple[np.ndarray, ...]:
    """The values, the profile ℓ and the statistic, each of shape (data sets, points)."""
    grid, count = np.atleast_1d(numbers(values, "values")), len(fitted.rows)
    if grid.shape[:-1] not in ((), (count,)) or not grid.shape[-1]:
        raise InputError("values must be a list of numbers, or one such list a data set")
    grid = np.broadcast_to(grid, (count, grid.shape[-1]))
    loglik, drop = np.full((2, *grid.shape), np.nan)
    for at in fitted.slabs():
        repeated = fitted.subset(np.repeat(at, grid.shape[1]))
        held = held_values({name: grid[at].ravel()}, fitted.engine.options, repeated.rows)
        found = checked_maxima(repeated, held).loglik
        loglik[at], drop[at] = np.reshape([found, statistic(repeated, found)], (2, len(at), -1))
    return grid, loglik, drop
