"""`fit` and `fit_batch`: checked input, float64, and a result that can be questioned."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import (
    FEW_STUDIES,
    LEAST_PROBABILITY,
    InputError,
    Status,
    few_studies,
    warn,
)
from jaxcopas.data.studies import Studies
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.options import CALIBRATIONS, Options, checked_options, checked_region
from jaxcopas.methods.arguments import data_sets, refuse_tracers
from jaxcopas.models import Model
from jaxcopas.results.fit import BatchFit, Fit
from jaxcopas.search.problem import Region

_DEFAULT = Region()


def inherited_options(source: Any, **given: Any) -> Options:
    """The options of `source` if it is a fit, else the defaults, for one data set.

    `given` holds bounds of the region or a calibration, which win unless they are None.
    """
    if isinstance(source, Fit):
        options = source._fitted.engine.options.for_refit(source._fitted.rows)
    else:
        moderators = getattr(source, "moderators", None) if isinstance(source, Studies) else None
        slopes = () if moderators is None else moderators.names
        options = checked_options(1, "full", None, _DEFAULT, slopes=slopes)
    given = {name: value for name, value in given.items() if value is not None}
    calibration = given.pop("calibration", options.calibration)
    one_of(calibration, "calibration", CALIBRATIONS)
    region = checked_region(options.region._replace(**given), 1)
    return replace(options, region=region, calibration=calibration)


def fit(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    model: Model | None = None,
    moderators: Any = None,
    cluster: Any = None,
    method: str = "full",
    selection: Any = None,
    min_probability: float | None = None,
    max_slope: float | None = None,
    max_rho: float | None = None,
    start: Any = None,
    solver: Any = "newton",
    penalty: Callable[[Any], Any] | None = None,
    calibration: str = "adjusted",
    labels: Sequence[Any] | None = None,
) -> Fit:
    """Fit a selection model to one meta-analysis.

    Parameters
    ----------
    y, se, mask
        Effects and standard errors, and optionally which of them to use. `y` may instead be
        a data frame, read by the rules of `read_studies`, or the studies from `read_studies`,
        `load_example` or another fit.
    model
        One of `jaxcopas.models`; by default ``Copas()``.
    moderators
        An array (n, p), a dict of columns or a data frame. θ becomes θ + xᵀβ.
    cluster
        An id for each effect, where several come from one study.
    method
        "full" or "conditional" likelihood, or "em", the algorithm of Ning, Chen and Piao.
    selection
        (gamma1, gamma2) to hold the selection curve, or "em" or "conditional" to hold it at that
        method's estimate. By default it is estimated with the rest.
    min_probability, max_slope, max_rho
        The region searched. For the Copas model, the least precise study had at least
        `min_probability` (0.1) of being published, 0 ≤ gamma2 ≤ `max_slope` (10) · median se,
        and |rho| ≤ `max_rho` (0.99). Each other model says what they mean for it.
    start
        The five values of gamma from which EM begins.
    solver
        "newton", "lbfgsb", "lbfgs", "bfgs", a jaxopt minimiser or an optax transformation.
    penalty
        A JAX function of the parameters, such as ``lambda p: -2 * p.rho**2``, added to ℓ.
    calibration
        What intervals and tests use with the curve free: "adjusted", or the paper's "chi2".
    labels
        Names for the studies, used in messages and reports.
    """
    region = Region(min_probability, max_slope, max_rho)
    refuse_tracers("fit", y, se, mask, selection, region, start)
    data, studies = data_sets(y, se, mask, moderators, cluster, labels, expect="one")
    assert studies is not None
    options = checked_options(
        1,
        method,
        selection,
        region,
        start,
        solver,
        penalty,
        calibration,
        model,
        data.moderator_names,
    )
    result = Fit(fit_all(data, options), studies)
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
    for caveat in options.model.caveats(studies.y, studies.se):
        warn(caveat)
    if not result.converged:
        warn(f"the fit did not converge: {result.status.message}")
    return result


def fit_batch(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    model: Model | None = None,
    moderators: Any = None,
    cluster: Any = None,
    method: str = "full",
    selection: Any = None,
    min_probability: Any = None,
    max_slope: Any = None,
    max_rho: Any = None,
    start: Any = None,
    solver: Any = "newton",
    penalty: Callable[[Any], Any] | None = None,
    calibration: str = "adjusted",
) -> BatchFit:
    """Fit many data sets: arrays of shape (data sets, studies), or a list of (y, se) pairs.

    The options are those of `fit`, and each number among them may be an array with one entry a
    data set. An unusable data set gets NaN estimates and its own `status`.
    """
    region = Region(min_probability, max_slope, max_rho)
    refuse_tracers("fit_batch", y, se, mask, selection, region, start)
    data = data_sets(y, se, mask, moderators, cluster, expect="many").data
    options = checked_options(
        len(data),
        method,
        selection,
        region,
        start,
        solver,
        penalty,
        calibration,
        model,
        data.moderator_names,
    )
    fits = BatchFit(fit_all(data, options))
    for code in np.unique(fits.status[fits.status != Status.OK]):
        rows = np.flatnonzero(fits.status == code)
        warn(
            f"in {len(rows):,} of {len(fits):,} data sets (the first at index {rows[0]}), "
            f"{Status(code).message}; see .status"
        )
    if few := (fits.converged & (fits.n < FEW_STUDIES)).sum():
        warn(f"{few:,} of {len(fits):,} data sets have fewer than {FEW_STUDIES} studies")
    if options.general_model:
        usable = np.flatnonzero(fits.converged)
        caveats = [c for row in usable[:, None] for c in options.model.caveats(*data.flat(row))]
        if caveats:
            warn(f"in {len(caveats):,} of {len(fits):,} data sets, as in the first: {caveats[0]}")
    return fits
