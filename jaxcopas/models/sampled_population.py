"""Draw counts or means from a model, given their designs and whether they were published."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.outcomes import GRID, Sampling
from jaxcopas.models.base import Model
from jaxcopas.models.exempt import without_selection
from jaxcopas.models.population import Drawn, Population, choose
from jaxcopas.runtime.blocks import filled, run_blocks
from jaxcopas.runtime.programs import Traced

_BLOCK_STUDIES = 16


def on_grid(
    model: Model, study: tuple[Sampling[Array], Array], parameters: tuple[Array, Array]
) -> tuple[Array, Array]:
    """For each of one study's possible results, the chance of it, and of it being published."""
    (design, mean), (own, tau) = study, parameters
    results, widths = design.possible(jnp.arange(GRID) + 0.5, mean, tau)
    certain, of_effects = without_selection(model, own)
    everything = certain.published(of_effects, results, mean, tau**2)
    mass = widths * jnp.exp(everything[0])
    published = widths * jnp.exp(model.published(own, results, mean, tau**2)[0])
    return mass / mass.sum(), published / mass.sum()


@dataclass(frozen=True, eq=False)
class SampledPopulation(Population):
    """Studies with the sizes and margins of `designs`."""

    model: Model
    designs: Sampling[np.ndarray]

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        def some(piece: np.ndarray, block: int) -> tuple[Sampling[np.ndarray], np.ndarray]:
            return filled(jax.tree.map(itemgetter(piece), (self.designs, self.mean)), block)

        traced = Traced(on_grid, self.model, one_by_one=True, fingerprint=self.model.fingerprint)
        shared = np.asarray(self.own, float), np.array(self.tau)
        blocks = run_blocks(traced, np.arange(len(self.se)), _BLOCK_STUDIES, some, shared)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(found for _, found in blocks))

    def chances(self) -> np.ndarray:
        return np.minimum(self._masses[1].sum(axis=1), 1)

    def results(
        self, rng: np.random.Generator, chosen: np.ndarray, published: bool
    ) -> Sampling[np.ndarray]:
        """The figures of the studies `chosen`, given that they were or were not published."""
        every, seen = (mass[chosen] for mass in self._masses)
        cell = choose(rng, seen if published else np.maximum(every - seen, 0))
        designs = jax.tree.map(itemgetter(chosen), self.designs)
        return designs.possible(cell + rng.random(len(chosen)), self.mean[chosen], self.tau)[0]

    def studies(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> Drawn:
        results = self.results(rng, chosen, published)
        return Drawn(*results.reported(), results.arms)

    def effects(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> np.ndarray:
        return self.studies(rng, chosen, published).y
