"""No selection: the random-effects model."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.region import Region
from jaxcopas.data.types import Record
from jaxcopas.likelihood.outcomes import Outcome
from jaxcopas.likelihood.parameters import Own
from jaxcopas.models.base import Model
from jaxcopas.models.part import Prior, Uniform


@dataclass(frozen=True, eq=False)
class NoSelection(Model):
    """Every study is published. It serves to fit or simulate a distribution of effects alone.

    Examples
    --------
    >>> jc.simulate(0, {"tau": 0.2, "theta": 0.4}, 30, model=jc.models.NoSelection())[2].all()
    np.True_
    """

    noun = "no-selection"
    mechanism = "no selection"
    principle = "every study is published"
    selects = False

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log π = 0."""
        return jnp.zeros_like(y)

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q = 0."""
        return jnp.zeros_like(se + mean)

    def selected(self, own: Own, outcome: Outcome) -> tuple[Array, Array]:
        """Both are 0."""
        zero = jnp.zeros_like(outcome.study.z + outcome.mean)
        return zero, zero

    @property
    def region(self) -> dict[str, float]:
        """Nothing limits it."""
        return {}

    def assumptions(self, region: Region) -> dict[str, str]:
        """It has no bounds."""
        return {}

    def starts(self) -> np.ndarray:
        """Only τ can have two peaks."""
        return np.array([(0.0, 1.0)])

    def prior(self, region: Region) -> Prior:
        """It has no parameters, unless a subclass adds some."""
        return super().prior(region) if self.names else Uniform((), self.principle)

    def record(self) -> Record:
        """Its name."""
        return {"name": "none"}
