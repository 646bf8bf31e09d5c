"""The data of a scenario's replicates, from the model or from a generator."""

import hashlib
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import Batch, ListedDataSet, listed_batch, padded_batch
from jaxcopas.data.errors import FEWEST_STUDIES, InputError, Status
from jaxcopas.inputs.arguments import data_sets
from jaxcopas.inputs.sampled import sampled_batch, sampled_studies
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.models import Model
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.keys import as_key
from jaxcopas.simulation.scenarios import Precision, Scenario
from jaxcopas.simulation.scoring import FACTS, of_unpublished
from jaxcopas.simulation.settings import known_keys, number
from jaxcopas.simulation.simulate import simulate_rows, simulate_trials
from jaxcopas.simulation.trials import Trials

# One data set: its parts in order, or by name.
Drawn: TypeAlias = "ListedDataSet | Sampling | Mapping[str, ArrayLike]"
Generator: TypeAlias = Callable[[np.random.Generator, Scenario], Drawn]

_PARTS = ("y", "se", "moderators", "cluster")


def _parts(drawn: Drawn) -> ListedDataSet:
    if isinstance(drawn, Sampling):
        return sampled_studies(drawn, fewest=0).studies
    if not isinstance(drawn, Mapping):
        return drawn
    known_keys(drawn, (*_PARTS, *FACTS), "the result of the generator")
    y, se, moderators, cluster = parts = [drawn.get(part) for part in _PARTS]
    if not drawn.keys() & FACTS or y is None or se is None or np.size(y) < FEWEST_STUDIES:
        return parts
    N, unpublished_se, exempt = map(drawn.get, FACTS)
    if N is None and unpublished_se is not None and not np.size(unpublished_se):
        N = np.size(y)
    return data_sets(
        y,
        se,
        None,
        moderators,
        cluster,
        None,
        "one",
        N=N,
        unpublished_se=unpublished_se,
        exempt=exempt,
    ).studies


def replicate_data(
    seed: int,
    scenario: Scenario,
    indices: np.ndarray,
    samplers: Mapping[str, Precision],
    source: Generator | Model,
    with_unpublished: bool = False,
) -> Batch:
    """The data depend on the seed, the scenario's own values and the index, and on nothing else."""
    digest = hashlib.sha256(scenario._identity().encode()).digest()
    words = np.frombuffer(digest[:8], "<u4").tolist()
    if not isinstance(source, Model):
        streams = (np.random.default_rng([seed, *words, index]) for index in indices)
        generated = listed_batch(_parts(source(rng, scenario)) for rng in streams)
        if (generated.status == Status.MALFORMED).any():
            raise InputError(
                "generator(rng, scenario) must return (y, se), (y, se, moderators) or "
                "(y, se, moderators, cluster), of equal length"
            )
        return generated
    with own_settings(), uninterrupted():
        key = as_key(seed)
        for word in words:
            key = jax.random.fold_in(key, np.uint32(word))
    truth = tuple(number(scenario[name], name) for name in (*source.names, "tau", "theta"))
    if isinstance(precision := samplers[scenario._precision()], Trials):
        studies, mask = simulate_trials(key, truth, scenario.N0, indices, precision, source)
        data = sampled_batch(studies, mask)
        # A table without events says nothing, whether or not it is published.
        with np.errstate(all="ignore"):
            se = np.where(studies.is_informative, studies.null_se, np.nan)
    else:
        y, se, mask = simulate_rows(key, truth, scenario.N0, indices, precision, source)
        data = padded_batch(y, se, mask)
    return of_unpublished(data, np.where(mask, np.nan, se)) if with_unpublished else data
