"""Draw studies from a fitted model, given whether they were published."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.general import split_parameters, study_means
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models.base import GeneralModel, Model
from jaxcopas.runtime.guards import own_settings, uninterrupted

# Midpoints across the standard normal, fine enough to place a jump in the chance of publication.
_STEP = 0.004
GRID = np.arange(-7 + _STEP / 2, 7, _STEP)
_MASS = np.exp(-0.5 * GRID**2) / np.exp(-0.5 * GRID**2).sum()


@partial(jax.jit, static_argnums=0)
def _on_grid(model: Model, own: Any, se: Any, mean: Any, tau2: Any) -> Any:
    y = mean + jnp.sqrt(tau2 + se**2) * GRID
    return jnp.exp(model.log_probability(own, y, se, mean, tau2))


@dataclass(frozen=True, eq=False)
class Population:
    """One fit's parameters, with standard errors and moderators for the studies to be drawn."""

    model: Model
    parameters: np.ndarray
    se: np.ndarray
    moderators: np.ndarray | None = None

    @classmethod
    def of(cls, fitted: Fitted, index: int = 0) -> "Population":
        data, options, row = fitted.engine.data, fitted.engine.options, fitted.rows[[index]]
        se = data.flat(row)[1]
        moderators = data.moderator_block(row, len(se))[0] if options.slopes else None
        return cls(options.model, fitted.peak.parameters[index], se, moderators)

    @cached_property
    def _parts(self) -> tuple[np.ndarray, float, np.ndarray]:
        own, tau, means = split_parameters(self.model, self.parameters)
        return own, tau, np.broadcast_to(study_means(means, self.moderators), self.se.shape)

    def _u(self) -> np.ndarray:
        own = self._parts[0]
        return np.nan_to_num(own[0] + own[1] / self.se, nan=CERTAIN)

    @cached_property
    def _published_mass(self) -> np.ndarray:
        """For each study, the chance of each cell of `GRID` and of publication."""
        own, tau, mean = self._parts
        if np.isnan(own).any():
            return np.tile(_MASS, (len(self.se), 1))
        with own_settings(), uninterrupted():
            return _MASS * np.asarray(
                _on_grid(self.model, own, self.se[:, None], mean[:, None], tau**2)
            )

    def chances(self) -> np.ndarray:
        """The chance of publication at each standard error."""
        if isinstance(self.model, GeneralModel):
            return self._published_mass.sum(axis=1)
        return ndtr(self._u())

    def effects(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> np.ndarray:
        """An effect for each of the studies `chosen`, given that it was or was not published."""
        (own, tau, mean), se = self._parts, self.se[chosen]
        if isinstance(self.model, GeneralModel):
            mass = self._published_mass[chosen]
            running = np.cumsum(mass if published else np.maximum(_MASS - mass, 0), axis=1)
            cell = (running < running[:, -1:] * rng.random((len(se), 1))).sum(axis=1)
            z = GRID[cell] + _STEP * (rng.random(len(se)) - 0.5)
            return mean[chosen] + np.hypot(tau, se) * z
        sign, rho = 1 if published else -1, np.nan_to_num(own[2])
        tail = log_ndtr(sign * self._u()[chosen]) - rng.exponential(size=len(se))
        between, independent = rng.standard_normal((2, len(se)))
        within = -rho * sign * ndtri_exp(tail) + np.sqrt(1 - rho**2) * independent
        return mean[chosen] + tau * between + se * within


def chances(fit: Any, se: np.ndarray) -> np.ndarray:
    """The chance of publication at each standard error, for a study with average moderators."""
    population = Population.of(fit._fitted)
    average = None if population.moderators is None else population.moderators.mean(axis=0)
    return Population(population.model, population.parameters, se, average).chances()


def missing_studies(fit: Any, most: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """One seeded draw of the (y, se) of the N − n unpublished studies, or of `most` of them."""
    count, population = min(round(fit.N - fit.n), most), Population.of(fit._fitted)
    if not count:
        return np.empty(0), np.empty(0)
    share = np.cumsum(fit.weights() * (1 - population.chances()))
    chosen = np.searchsorted(share, share[-1] * (np.arange(count) + 0.5) / count)
    return population.effects(np.random.default_rng(0), chosen, False), population.se[chosen]
