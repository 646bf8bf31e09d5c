"""Is a user's function a probability, and is its q right? Checked on the first few data sets."""

from functools import partial
from itertools import islice, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.errors import InputError, warn
from jaxcopas.inference.drawing import population_of
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.sampled import Sampled
from jaxcopas.models.base import Model
from jaxcopas.runtime.guards import own_settings, uninterrupted

_DATA_SETS, _STUDIES = 5, 32
_NORMAL = np.linspace(-6, 6, 20001)
_Q_TOLERANCE = 0.01


@partial(jax.jit, static_argnums=0)
def _examine(
    model: Model, own: Array, y: Array, se: Array, mean: Array, tau2: Array
) -> tuple[Array, ...]:
    """Effects to try, the observed one first; π at each; and q by the model and by brute force."""
    tried = jnp.vstack([y, mean + jnp.sqrt(tau2 + se**2) * _NORMAL[:, None]])
    chance, mass = model.probability(own, tried, se, mean, tau2), np.exp(-0.5 * _NORMAL**2)
    return tried, chance, 1 - model.miss(own, se, mean, tau2), mass / mass.sum() @ chance[1:]


def _check(
    model: Model,
    own: np.ndarray,
    y: np.ndarray,
    se: np.ndarray,
    mean: np.ndarray,
    tau2: float,
    of_q: bool,
) -> None:
    some = np.argsort(se)[np.linspace(0, len(se) - 1, _STUDIES).astype(int)]
    y, se, mean = y[some], se[some], np.broadcast_to(mean, len(y))[some]
    with own_settings(), uninterrupted():
        tried, chance, q, integral = jax.device_get(_examine(model, own, y, se, mean, tau2))
    at = ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.names, own, strict=True))
    most = np.inf if model.reworks_results else 1 + 1e-12
    if (wrong := np.argwhere(~((chance >= 0) & (chance <= most)))).size:
        row, study = wrong[0]
        raise InputError(
            f"the model's function is not a probability: it gives {chance[row, study]:.4g} at "
            f"y = {tried[row, study]:.4g} and se = {se[study]:.4g}, with {at}. It must lie from 0 "
            "to 1 for every y, anywhere within the bounds"
        )
    if not of_q:
        return
    if (chance[0] == 0).any():
        study = chance[0].argmin()
        raise InputError(
            f"with {at}, the model gives no chance of publication to the study with "
            f"y = {y[study]:.4g} and se = {se[study]:.4g}, yet it was published"
        )
    study = np.abs(q / integral - 1).argmax()
    if not abs(q[study] - integral[study]) <= 2e-4 + _Q_TOLERANCE * integral[study]:
        found = f"{q[study]:.4g} at se = {se[study]:.4g} with {at}, not {integral[study]:.4g}"
        if model.work == 1:
            raise InputError(f"q must be the mean of the probability over y, but it is {found}")
        warn(
            f"quadrature is too coarse for this model, so results are unreliable: q is {found}. "
            "Name the values of y/se at which it jumps or turns sharply in `breaks`, or give q"
        )


def check_model(model: Model, data: Sampled, rows: np.ndarray) -> None:
    """Before a fit: at the first guess, and at up to 64 corners of the region."""
    model = model.selection
    if model.has_user_code and len(rows):
        (y, se), guess, ends = data.tested(rows[0]), model.first_guess(), model.usual_limits()
        corners = islice(product(*np.where(np.isinf(ends), guess, ends).T), 64)
        for index, own in enumerate((guess, *corners)):
            _check(model, np.array(own), y, se, y.mean(), y.var(), of_q=index == 0)


def check_at_estimates(fitted: Fitted) -> None:
    model = fitted.options.model.selection
    if model.has_user_code:
        for index in np.flatnonzero(np.isfinite(fitted.peak.loglik))[:_DATA_SETS]:
            (y, se), at = fitted.data.tested(fitted.rows[index]), population_of(fitted, index)
            _check(model, at.own[: len(model.names)], y, se, at.mean, at.tau**2, of_q=True)
