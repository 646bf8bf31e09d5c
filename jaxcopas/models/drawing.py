"""Draw a study's result, given its design and whether it was published.

The density that the likelihood uses is tabulated over the study's possible results, and its
distribution function is inverted. So one method serves every model, distribution of effects and
likelihood, and it takes no longer when publication is unlikely.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxcopas.likelihood.loglik import StudyData, study_term
from jaxcopas.likelihood.outcomes import GRID
from jaxcopas.likelihood.parameters import Params
from jaxcopas.models.base import Model
from jaxcopas.models.part import ROUNDING


def _finest_near_zero(reach: float, count: int) -> np.ndarray:
    return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))


# A normal study's cells end at these many standard deviations from its mean, and at these values of
# z = y/s, where selection can gather results however far away the mean is.
_DEVIATIONS, _Z_VALUES = _finest_near_zero(100, 2048), _finest_near_zero(40, 1024)


class ResultGrid(NamedTuple):
    """One study's possible results, in rising cells.

    `at(k + share)` is the result that lies that share of the way through cell k. `log_drawn` is the
    log chance of each cell before selection, and `log_published` that of appearing in it.
    """

    at: Callable[[Array], StudyData]
    log_drawn: Array
    log_published: Array


def cells_of(model: Model, params: Params, study: StudyData, mean: Array, tau: Array) -> ResultGrid:
    """For one study. Its design is kept: the standard error, or the sizes and margins."""
    if (design := study.sampling) is None:
        in_z = study.se * np.r_[_Z_VALUES, model.selection.breaks]
        ends = jnp.sort(jnp.append(mean + jnp.hypot(tau, study.se) * _DEVIATIONS, in_z))
        widths = jnp.diff(ends)
    else:
        widths = design.possible(jnp.arange(GRID) + 0.5, mean, tau)[1]

    def at(places: Array) -> StudyData:
        if design is not None:
            return study._replace(sampling=design.possible(places, mean, tau)[0])
        cell = places.astype(int).clip(max=len(widths) - 1)
        return study._replace(y=ends[cell] + (places - cell) * widths[cell])

    def log_mass(results: StudyData) -> Array:
        log_density = study_term(model, params, results, mean, tau**2).log_density
        # A user's formula may be NaN in tails that are too remote to be checked.
        return jnp.fmax(jnp.log(widths) + log_density, -jnp.inf)

    middles = at(jnp.arange(len(widths)) + 0.5)
    drawn, published = log_mass(middles._replace(exempt=jnp.array(True))), log_mass(middles)
    return ResultGrid(at, drawn - logsumexp(drawn), published - logsumexp(drawn))


def draw_given(
    model: Model,
    params: Params,
    study: StudyData,
    mean: Array,
    tau: Array,
    published: Array,
    uniform: Array,
) -> StudyData:
    """A result of one study for each `uniform` number, given whether it was `published`."""
    cells = cells_of(model, params, study, mean, tau)
    drawn, log_published = jnp.exp(cells.log_drawn), cells.log_published
    lost = drawn - jnp.exp(log_published)
    if model.reworks_results:
        # What some cells gain was reworked, from an equal share of every cell that loses.
        losing = jnp.where(lost > ROUNDING * drawn, drawn, 0)
        lost -= losing * jnp.maximum(-lost, 0).sum() / losing.sum()
    mass = jnp.where(published, jnp.exp(log_published - log_published.max()), jnp.fmax(lost, 0))
    below = jnp.append(0, jnp.cumsum(mass))
    return cells.at(jnp.interp(uniform, below / below[-1], jnp.arange(len(below), dtype=float)))
