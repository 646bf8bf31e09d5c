"""A model for studies of which some were sure to be published, whatever they found."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Own
from jaxcopas.models.base import Model
from jaxcopas.models.none import NoSelection

OwnValues = TypeVar("OwnValues", Own, np.ndarray)


def without_selection(model: Model, own: OwnValues) -> tuple[Model, OwnValues]:
    """The model's distribution of effects alone, and its parameters."""
    return model.with_selection(NoSelection()), own[len(model.selection.names) :]


class _Exempting(NamedTuple):
    model: Model
    exempt: Array

    def probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return jnp.exp(self.log_probability(own, y, se, mean, tau2))

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        (certain, of_effects), study = without_selection(self.model, own), (y, se, mean, tau2)
        if_exempt = certain.log_probability(of_effects, *study)
        return jnp.where(self.exempt, if_exempt, self.model.log_probability(own, *study))

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        return jnp.where(self.exempt, 0, self.model.miss(own, se, mean, tau2))

    def log_q(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        return jnp.where(self.exempt, 0, self.model.log_q(own, se, mean, tau2))

    def published(
        self, own: Own, study: Sampling[Array], mean: Array, tau2: Array
    ) -> tuple[Array, Array]:
        certain, of_effects = without_selection(self.model, own)
        if_exempt = certain.published(of_effects, study, mean, tau2)[0]
        density, miss = self.model.published(own, study, mean, tau2)
        return jnp.where(self.exempt, if_exempt, density), jnp.where(self.exempt, 0, miss)


def exempting(model: Model, exempt: Array | None) -> Model | _Exempting:
    """`model` with π = q = 1 for each study that is `exempt`."""
    return model if exempt is None else _Exempting(model, exempt)
