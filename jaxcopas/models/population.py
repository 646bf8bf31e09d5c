"""Draw effects from a model, given whether their studies were published."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.arms import Arms
from jaxcopas.likelihood.loglik import Selection
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.identity import Changeable

# Midpoints across the standard normal, fine enough to place a jump in the chance of publication.
_STEP = 0.004
_GRID = np.arange(-7 + _STEP / 2, 7, _STEP)
_MASS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()


@partial(jax.jit, static_argnums=0)
def _on_grid(model: Selection, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
    if isinstance(model, Changeable):
        model.require_unchanged()
    y = mean + jnp.sqrt(tau2 + se**2) * _GRID
    return jnp.exp(model.log_probability(own, y, se, mean, tau2))


class Drawn(NamedTuple):
    y: np.ndarray
    se: np.ndarray
    arms: Arms | None = None


@dataclass(frozen=True, eq=False)
class Population:
    """Studies with these standard errors and means. Any model's are drawn on a fine grid."""

    model: Selection
    own: np.ndarray
    se: np.ndarray
    mean: np.ndarray
    tau: float

    @cached_property
    def _published_mass(self) -> np.ndarray:
        """For each study, the chance of each cell of the grid and of publication."""
        columns = self.se[:, None], self.mean[:, None]
        with own_settings(), uninterrupted():
            return _MASS * np.asarray(_on_grid(self.model, self.own, *columns, self.tau**2))

    def chances(self) -> np.ndarray:
        """The chance of publication at each standard error."""
        return self._published_mass.sum(axis=1)

    def effects(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> np.ndarray:
        """An effect for each of the studies `chosen`, given that it was or was not published."""
        mass = self._published_mass[chosen]
        cell = choose(rng, mass if published else np.maximum(_MASS - mass, 0))
        z = _GRID[cell] + _STEP * (rng.random(len(chosen)) - 0.5)
        return self.mean[chosen] + np.hypot(self.tau, self.se[chosen]) * z

    def studies(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> Drawn:
        """`effects` with the rest of what each study would report."""
        return Drawn(self.effects(rng, chosen, published), self.se[chosen])


def choose(rng: np.random.Generator, mass: np.ndarray) -> np.ndarray:
    """One column for each row, with chances in proportion to its `mass`."""
    running = np.cumsum(mass, axis=1)
    return (running < running[:, -1:] * rng.random((len(mass), 1))).sum(axis=1)
