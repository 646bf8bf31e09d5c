"""How much each study matters: by derivative, and by leaving it out."""

import numpy as np

from jaxcopas.data.batch import LeftOut
from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError
from jaxcopas.inference import kernels
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.engine import Fitted


def derivatives(fitted: Fitted, name: str) -> tuple[np.ndarray, np.ndarray]:
    """∂estimate/∂y_i and ∂estimate/∂se_i, each in its study's own slot."""
    options = fitted.options
    one_of(name, "the parameter", options.names)
    column = options.names.index(name)
    if options.method == "em" or options.plug_in:
        raise InputError(
            "EM and plugged-in curves are not one maximum, so they have no influence by "
            "derivative; use leave_one_out(), or hold the curve at its numbers"
        )
    found = [(at, y[:, column], se[:, column]) for at, (y, se) in fitted.each(kernels.influence)]
    by_y = fitted.by_study((at, y) for at, y, _ in found)
    by_se = fitted.by_study((at, se) for at, _, se in found)
    # The implicit function theorem needs a true maximum, and an estimate to move.
    undefined = np.isnan(fitted.peak.parameters[:, column]) | (fitted.status != 0)
    by_y[undefined] = by_se[undefined] = np.nan
    return by_y, by_se


def leave_one_out(fitted: Fitted) -> Fitted:
    """One full refit for each study of each data set."""
    data = LeftOut(fitted.data.reported, fitted.rows)
    return fit_all(data, fitted.options.for_refit(data.owners))
