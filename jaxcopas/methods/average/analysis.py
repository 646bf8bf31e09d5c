"""`average`: the posterior over mechanisms of selection, for one data set or many."""

from typing import Any

import numpy as np

from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.methods.arguments import data_sets, refuse_tracers
from jaxcopas.methods.average.priors import DEFAULT_REGION, DRAWS, checked_priors
from jaxcopas.methods.average.result import Average
from jaxcopas.methods.average.text import DOUBT


def average(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    favours: str = "either",
    null_weight: float = 0.0,
    models: Any = None,
    moderators: Any = None,
    cluster: Any = None,
    theta_scale: Any = None,
    tau_scale: Any = None,
    slope_scale: Any = None,
    min_probability: float = DEFAULT_REGION.min_probability,
    max_rho: float = DEFAULT_REGION.max_rho,
    draws: int = DRAWS,
) -> Average:
    """Average the corrected effect over mechanisms of selection, by their posterior probability.

    Parameters
    ----------
    y, se, mask
        One data set as for `fit`, or many as for `fit_batch`.
    favours
        The results that selection may favour: "positive", "negative" or "either".
    null_weight
        The prior weight, from 0 to below 1, of an effect of exactly 0.
    models
        A list of models from `jc.models`, or a dict of their prior weights. Mechanisms also go
        by name: that of a built-in model, "outliers", "steps" or "two-sided". A model that
        names a direction keeps it.
    moderators, cluster
        As for `fit`. By default, those that the studies carry.
    theta_scale, tau_scale, slope_scale
        The scales of the priors about 0 of the effect, of τ, and of a slope per SD of its
        moderator: numbers in the unit of y, or one for each data set. By default 3, 1 and 2
        times the geometric mean of se.
    min_probability, max_rho
        The limits of the Copas mechanism's prior.
    draws
        The effective number of draws that integration aims at. More are slower and more exact.
    """
    refuse_tracers("average", y, se, mask)
    data, studies = data_sets(y, se, mask, moderators, cluster)
    priors = checked_priors(
        len(data), favours, null_weight, models, theta_scale, tau_scale, slope_scale,
        min_probability, max_rho, draws,
    )  # fmt: skip
    result = Average(data, priors, studies)
    if studies is not None:
        if np.isnan(result.theta):
            raise InputError("these models give some published study no chance of publication")
        if result.doubtful:
            warn(DOUBT)
        return result
    for code in np.unique(result.status[result.status != Status.OK]):
        rows = np.flatnonzero(result.status == code)
        message = DOUBT if code == Status.NOT_CONVERGED else Status(code).message
        warn(
            f"in {len(rows):,} of {len(data):,} data sets (the first at index {rows[0]}), "
            f"{message}; see .status"
        )
    return result
