"""The data of a scenario's replicates, from the model or from a generator."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcopas.data.batch import DataSets, Listed, Padded
from jaxcopas.data.errors import InputError, Status
from jaxcopas.methods.simulation import Sampler, simulate_rows
from jaxcopas.models import Copas, Model
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.keys import as_key
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.settings import known_keys

Generator = Callable[[np.random.Generator, Scenario], Any]

_PARTS = ("y", "se", "moderators", "cluster")


def _parts(drawn: Any) -> Any:
    if not isinstance(drawn, Mapping):
        return drawn
    known_keys(drawn, _PARTS, "the result of the generator")
    return [drawn.get(part) for part in _PARTS]


def replicate_data(
    seed: int,
    scenario: Scenario,
    indices: np.ndarray,
    samplers: Mapping[str, Sampler],
    generator: Generator | None,
    model: Model | None = None,
) -> DataSets:
    """The data depend on the seed, the scenario's own values and the index, and on nothing else."""
    digest = hashlib.sha256(scenario._identity().encode()).digest()
    words = np.frombuffer(digest[:8], "<u4").tolist()
    if generator is not None:
        streams = (np.random.default_rng([seed, *words, index]) for index in indices)
        data = Listed(_parts(generator(rng, scenario)) for rng in streams)
        if (data.status == Status.MALFORMED).any():
            raise InputError(
                "generator(rng, scenario) must return (y, se), (y, se, moderators) or "
                "(y, se, moderators, cluster), of equal length"
            )
        return data
    with own_settings(), uninterrupted():
        key = as_key(seed)
        for word in words:
            key = jax.random.fold_in(key, np.uint32(word))
    gamma = scenario[:-2] if model else scenario.gamma
    return Padded(
        *simulate_rows(key, gamma, scenario.N0, indices, samplers[scenario.se], model or Copas())
    )
