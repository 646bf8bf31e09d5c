"""One fit of the same studies for each assumption."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import Listed
from jaxcopas.data.checks import require
from jaxcopas.data.errors import LEAST_PROBABILITY
from jaxcopas.data.inputs import numbers
from jaxcopas.data.studies import Studies
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.options import Options
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.results.comparison import centre

INSTEAD = "Use the pure JAX functions jaxcopas.estimate and jaxcopas.interval, with {}."


def checked_grid(probabilities: ArrayLike | None, default: np.ndarray) -> np.ndarray:
    values = numbers(default if probabilities is None else probabilities, "probabilities").ravel()
    valid = (values >= LEAST_PROBABILITY) & (values <= 1)
    require(valid, values, "probabilities", f"from {LEAST_PROBABILITY:g} to 1")
    return np.unique(np.append(values, 1))[::-1]


def copies(own: Options, count: int) -> Options:
    """The options for so many copies of the studies, with θ and the number of studies free."""
    options = own.without(("theta", *COUNTS)).for_refit(np.zeros(count, int))
    # EM has no profile intervals, so the full likelihood stands in for it.
    method = "full" if own.method == "em" else own.method
    return replace(options, method=method, plug_in=None, start=None, knows_total=False)


def fit_copies(studies: Studies, options: Options) -> Fitted:
    """One fit for each row of the options, with any moderators measured from their average."""
    data = Listed([studies] * np.size(options.region.min_probability))
    # These analyses vary how many studies are missing, so what is known of that is set aside.
    data.known = data.known and data.known.of_exempt_alone()
    fitted = fit_all(data, options)
    if studies.moderators is None:
        return fitted
    return measured_from(fitted, centre(studies))
