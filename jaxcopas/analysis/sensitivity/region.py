"""Selection that is estimated, under each floor on the chance of publication."""

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.analysis.fitting import inherited_options
from jaxcopas.analysis.sensitivity.refits import INSTEAD, checked_grid, copies, fit_copies
from jaxcopas.analysis.sensitivity.result import Sensitivity, sensitivity_of
from jaxcopas.effects.base import Effects
from jaxcopas.methods.arguments import OneDataSet, as_studies, refuse_tracers
from jaxcopas.models.base import Model


def region_sensitivity(
    y: OneDataSet,
    se: ArrayLike | None = None,
    *,
    model: Model | None = None,
    effects: Effects | None = None,
    sampling: str | None = None,
    probabilities: ArrayLike | None = None,
    level: float = 0.95,
    null: float = 0.0,
    max_slope: float | None = None,
    max_rho: float | None = None,
    calibration: str | None = None,
) -> Sensitivity:
    """θ and its interval with selection estimated, at each `min_probability`.

    Parameters
    ----------
    y, se
        One data set, as for `fit`. A fit lends its model, likelihood, penalty and solver, any held
        τ or slopes, and the options below unless they are given.
    model, effects, sampling, max_slope, max_rho, calibration
        As for `fit`.
    probabilities
        The values of `min_probability`. By default 1 down to 0.01 in steps of 0.01.
    level, null
        The level of the intervals, and the θ that means no effect.

    Returns
    -------
    Sensitivity
        The fit under each assumption, and where the conclusion changes.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> jc.region_sensitivity(studies, probabilities=[0.9, 0.1]).tipping_point
    0.1
    """
    instead = INSTEAD.format("min_probability=")
    refuse_tracers("region_sensitivity", instead, y, se, probabilities, max_slope, max_rho)
    studies, probability = as_studies(y, se), checked_grid(probabilities, np.arange(1, 100) / 100)
    limits = {"max_slope": max_slope, "max_rho": max_rho}
    own = inherited_options(y, studies, model, effects, calibration, sampling, **limits)
    options = copies(own.without(own.model.selection.names), len(probability))
    options = options.within(options.region._replace(min_probability=probability), len(studies))
    return sensitivity_of(
        fit_copies(studies, options), probability, studies, level, null, imposed=False
    )
