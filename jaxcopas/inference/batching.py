"""Fit every usable data set of a batch. What goes wrong is a status, never a warning."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from jaxcopas.data.batch import DataSets, pieces
from jaxcopas.data.errors import LEAST_PROBABILITY, Status
from jaxcopas.inference import kernels
from jaxcopas.inference.custom_checks import check_at_estimates, check_model
from jaxcopas.inference.engine import CURVE, Engine, Fitted, blank_peaks, put
from jaxcopas.inference.options import Options
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.search.problem import Peak
from jaxcopas.solve.step import CONVERGED

_LOWEST_U = NormalDist().inv_cdf(LEAST_PROBABILITY)
_SLAB = 1 << 16


def _curve_status(data: DataSets, curve: np.ndarray) -> np.ndarray:
    status = data.status.copy()
    status[(status == Status.OK) & ~np.isfinite(curve).all(axis=1)] = Status.UNUSABLE_CURVE
    # A rising curve is nowhere below γ1, so most data sets need not be read.
    doubtful = (status == Status.OK) & ((curve[:, 0] < _LOWEST_U) | (curve[:, 1] < 0))
    for rows, (_, se, mask) in data.slabs(np.flatnonzero(doubtful)):
        too_low = mask & (curve[rows, :1] + curve[rows, 1:] / se < _LOWEST_U)
        status[rows[too_low.any(axis=1)]] = Status.UNUSABLE_CURVE
    return status


def _by_em(engine: Engine, rows: np.ndarray) -> Peak:
    found, start = blank_peaks(engine.options, len(rows)), np.full((len(rows), 7), np.nan)
    if engine.options.start is not None:
        start[:, 2:] = engine.options.start[rows]
    for at, peak in engine.each(kernels.em, rows, start):
        put(found, at, peak)
    return found


def _at_plugged_in_curve(data: DataSets, options: Options) -> Fitted:
    """Estimate the curve by another method, then treat it as known."""
    first = fit_all(data, replace(options, method=options.plug_in, plug_in=None, penalty=None))
    curve = np.where(
        first.peak.no_selection[:, None], (CERTAIN, 0), first.peak.parameters[:, CURVE]
    )
    fitted = fit_all(data, replace(options, curve=curve))
    fitted.status[first.status == Status.NOT_CONVERGED] = Status.NOT_CONVERGED
    fitted.peak.parameters[first.peak.no_selection, CURVE] = np.nan
    return fitted


def fit_all(data: DataSets, options: Options) -> Fitted:
    if options.plug_in and options.curve is None:
        return _at_plugged_in_curve(data, options)
    status = data.status.copy() if options.curve is None else _curve_status(data, options.curve)
    engine, peak = Engine(data, options), blank_peaks(options, len(data))
    check_model(options.model, data, np.flatnonzero(status == Status.OK))
    for rows in pieces(np.flatnonzero(status == Status.OK), _SLAB):
        found = _by_em(engine, rows) if options.method == "em" else engine.maximise(rows)
        failed = ~np.isfinite(found.loglik)
        found.parameters[failed] = found.loglik[failed] = np.nan
        found.bounds[failed] = found.no_selection[failed] = 0
        put(peak, rows, found)
        status[rows[failed | ~(found.error <= CONVERGED)]] = Status.NOT_CONVERGED
    fitted = Fitted(engine, np.arange(len(data)), peak, status)
    check_at_estimates(fitted)
    return fitted
