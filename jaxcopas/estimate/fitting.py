"""`fit` and `fit_batch`: checked input, float64, and a result that can be questioned."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcopas.data.batch import DataSets, Listed, data_sets, pieces
from jaxcopas.data.errors import FEW_STUDIES, LEAST_PROBABILITY, InputError, Status, warn
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.estimate.engine import Engine, blank_peaks, put
from jaxcopas.estimate.notes import few_studies
from jaxcopas.estimate.options import Options, checked_options
from jaxcopas.estimate.problem import CONVERGED, Region
from jaxcopas.estimate.results import BatchFit, Fit

_DEFAULT = Region()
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


def fit_quietly(data: DataSets, options: Options) -> BatchFit:
    """Fit every usable data set. What went wrong is in the statuses, not in warnings."""
    status = data.status.copy() if options.curve is None else _curve_status(data, options.curve)
    engine, peak = Engine(data, options), blank_peaks(len(data))
    for rows in pieces(np.flatnonzero(status == Status.OK), _SLAB):
        found = engine.maximise(rows)
        failed = ~np.isfinite(found.loglik)
        found.parameters[failed] = found.loglik[failed] = np.nan
        put(peak, rows, found)
        status[rows[~(found.error <= CONVERGED)]] = Status.NOT_CONVERGED
    return BatchFit(engine, np.arange(len(data)), peak, status)


def fit(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    method: str = "full",
    selection: Any = None,
    min_probability: float = _DEFAULT.min_probability,
    max_slope: float = _DEFAULT.max_slope,
    max_rho: float = _DEFAULT.max_rho,
    labels: Sequence[Any] | None = None,
) -> Fit:
    """Fit the Copas selection model to one meta-analysis.

    Parameters
    ----------
    y, se, mask
        Effects and standard errors, and optionally which of them to use. `y` may instead be
        the studies from `load_example`.
    selection
        (gamma1, gamma2) to hold the selection curve. By default it is estimated.
    min_probability, max_slope, max_rho
        The region searched: the least precise study had at least `min_probability` of being
        published, 0 ≤ gamma2 ≤ `max_slope` · median se, and |rho| ≤ `max_rho`.
    labels
        Names for the studies, used in messages and reports.
    """
    if isinstance(y, Studies) and se is None and mask is None and labels is None:
        studies = y
    elif se is None or isinstance(y, Studies):
        raise InputError("give the effects y and their standard errors se, or studies alone")
    else:
        studies = checked_studies(y, se, labels, mask)
    options = checked_options(1, method, selection, Region(min_probability, max_slope, max_rho))
    result = Fit(fit_quietly(Listed([studies]), options), 0, studies)
    if result.status == Status.UNUSABLE_CURVE and options.curve is not None:
        least = int(np.argmin(options.curve[0, 1] / studies.se))
        raise InputError(
            f"the selection curve gives {studies.name(least)} a chance of publication below "
            f"{LEAST_PROBABILITY:g}, yet it was published"
        )
    if result.status > Status.NOT_CONVERGED:
        raise InputError(result.status.message)
    if len(studies) < FEW_STUDIES:
        warn(few_studies(len(studies)))
    if not result.converged:
        warn(f"the fit did not converge: {result.status.message}")
    return result


def fit_batch(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    method: str = "full",
    selection: Any = None,
    min_probability: Any = _DEFAULT.min_probability,
    max_slope: Any = _DEFAULT.max_slope,
    max_rho: Any = _DEFAULT.max_rho,
) -> BatchFit:
    """Fit many data sets: arrays of shape (data sets, studies), or a list of (y, se) pairs.

    The options are those of `fit`, and each number among them may be an array with one entry a
    data set. An unusable data set gets NaN estimates and its own `status`.
    """
    data = data_sets(y, se, mask)
    region = Region(min_probability, max_slope, max_rho)
    fits = fit_quietly(data, checked_options(len(data), method, selection, region))
    for code in np.unique(fits.status[fits.status != Status.OK]):
        rows = np.flatnonzero(fits.status == code)
        warn(
            f"in {len(rows):,} of {len(fits):,} data sets (the first at index {rows[0]}), "
            f"{Status(code).message}; see .status"
        )
    if few := (fits.converged & (fits.n < FEW_STUDIES)).sum():
        warn(f"{few:,} of {len(fits):,} data sets have fewer than {FEW_STUDIES} studies")
    return fits
