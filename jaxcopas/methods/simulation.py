"""`simulate`: data sets from the model, each determined by the key and its own index."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopas.data.batch import Block, pieces
from jaxcopas.data.checks import require, whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import numbers
from jaxcopas.inference.options import checked_gamma
from jaxcopas.likelihood.general import split_parameters
from jaxcopas.likelihood.normal import log_ndtr
from jaxcopas.likelihood.sampling import draw_studies, paper_standard_errors
from jaxcopas.models import Copas, Step
from jaxcopas.models.base import GeneralModel, Model, checked_model
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.keys import as_key

Sampler = Callable[[Array, tuple[int, ...]], Any]

_BLOCK_STUDIES = 1 << 16


@uninterrupted()
@jax.jit
def _keys(key: Array, indices: Array) -> tuple[Array, Array]:
    pairs = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(indices)
    return pairs[:, 0], pairs[:, 1]


_draw = uninterrupted()(jax.jit(jax.vmap(draw_studies, in_axes=(0, None, 0))))
_paper = jax.jit(jax.vmap(paper_standard_errors, in_axes=(0, None)), static_argnums=1)


@partial(jax.jit, static_argnums=0)
def _draw_selected(model: Model, keys: Array, gamma: Array, se: Array) -> tuple[Array, Array]:
    own, tau, (theta,) = split_parameters(model, gamma, first=0)

    def one(key: Array, se: Array) -> tuple[Array, Array]:
        between, within, lottery = jax.random.normal(key, (3, *se.shape))
        y = theta + tau * between + se * within
        return y, model.log_probability(own, y, se, theta, tau**2) - log_ndtr(lottery)

    return jax.vmap(one)(keys, se)


def _draw_for(model: Model | None, keys: Array, gamma: Any, se: np.ndarray) -> tuple[Any, Any]:
    if not isinstance(model, GeneralModel):
        return _draw(keys, gamma, se)
    with uninterrupted():
        y, margin = _draw_selected(model, keys, np.array(gamma), se)
    if np.isnan(margin).any():
        raise InputError("the model's function is not a probability for some of the studies drawn")
    return y, margin > 0


def checked_truth(model: Model | None, gamma: Any) -> tuple[float, ...]:
    """The model's own parameters, then tau and theta, from a sequence or a dict by name."""
    names = *(Copas() if model is None else checked_model(model)).names, "tau", "theta"
    if isinstance(gamma, Mapping):
        if set(gamma) != set(names):
            raise InputError(
                f"gamma must name {', '.join(names)}, not {', '.join(map(str, gamma))}"
            )
        gamma = [gamma[name] for name in names]
    if not isinstance(model, GeneralModel):
        return checked_gamma(gamma)
    values = numbers(gamma, "gamma")
    if values.shape != (len(names),):
        raise InputError(f"gamma must hold the values ({', '.join(names)}), not {gamma!r}")
    require(np.isfinite(values), values, "gamma", "finite")
    require(values[-2] >= 0, values[-2], "tau", "at least 0")
    if isinstance(model, Step):
        require((values[:-2] >= 0) & (values[:-2] <= 1), values[:-2], "a weight", "from 0 to 1")
    return tuple(values.tolist())


def _sampled(sampler: Sampler, keys: Array, used: int, N: int) -> np.ndarray:
    if sampler is paper_standard_errors:
        with uninterrupted():
            return np.asarray(_paper(keys, (N,)))

    def traced(key: Array) -> Array:
        values = sampler(key, (N,))
        # Under vmap, a sampler with its own randomness would be called once for all.
        if not isinstance(values, jax.core.Tracer):
            raise TypeError("not a JAX sampler")
        return values

    try:
        values = numbers(jax.vmap(traced)(keys), "the sampled se")
    except TypeError:
        drawn = numbers([sampler(key, (N,)) for key in keys[:used]], "the sampled se")
        values = drawn[np.minimum(np.arange(len(keys)), used - 1)]
    if values.shape != (len(keys), N):
        raise InputError(f"se(key, shape) must return the shape {(N,)}, not {values.shape[1:]}")
    return values


def simulate_rows(
    key: Array,
    gamma: Any,
    N: int,
    indices: np.ndarray,
    se: Sampler | np.ndarray,
    model: Model | None = None,
) -> Block:
    """The replicates with these indices. An array `se` has one row for each."""
    shape, size = (len(indices), N), min(max(_BLOCK_STUDIES // N, 1), 256)
    y, errors, mask = np.empty(shape), np.empty(shape), np.empty(shape, bool)
    with own_settings():
        for at in pieces(np.arange(len(indices)), size):
            # One block shape means one program, and so the same bits however rows are grouped.
            filled = at[np.minimum(np.arange(size), len(at) - 1)]
            se_keys, study_keys = _keys(key, indices[filled].astype(np.uint32))
            drawn = _sampled(se, se_keys, len(at), N) if callable(se) else se[filled]
            require(np.isfinite(drawn) & (drawn > 0), drawn, "se", "positive and finite")
            effects, published = _draw_for(model, study_keys, gamma, drawn)
            for output, values in ((y, effects), (errors, drawn), (mask, published)):
                output[at] = np.asarray(values)[: len(at)]
    return y, errors, mask


def simulate(
    key: Any,
    gamma: Any,
    N: int,
    replicates: int | None = None,
    *,
    se: Any = None,
    model: Model | None = None,
) -> Block:
    """Draw meta-analyses of N studies each, and which of the studies are published.

    Parameters
    ----------
    key
        A JAX random key, or a whole-number seed.
    gamma
        (gamma1, gamma2, rho, tau, theta). ``gamma1=math.inf`` publishes every study. For another
        `model`, its own parameters and then tau and theta. A dict by name does as well.
    replicates
        The number of data sets. Asking for more leaves the first ones unchanged.
    se
        A sampler ``se(key, shape)``, or standard errors of shape (N,) or (replicates, N). By
        default s = |0.25 + √0.5 · z|, as in the paper.

    Returns
    -------
    y, se, mask
        NumPy arrays of shape (replicates, N), or (N,) without `replicates`. `mask` is true for
        published studies; the other slots hold the studies that nobody saw.
    """
    N = whole_number(N, "N")
    count = 1 if replicates is None else whole_number(replicates, "replicates")
    if se is None:
        se = paper_standard_errors
    elif not callable(se):
        se = numbers(se, "se")
        if se.shape not in ((), (N,), (count, N)):
            raise InputError(f"se must have the shape {(N,)} or {(count, N)}, not {se.shape}")
        se = np.broadcast_to(se, (count, N))
    y, se, mask = simulate_rows(
        as_key(key), checked_truth(model, gamma), N, np.arange(count), se, model
    )
    return (y[0], se[0], mask[0]) if replicates is None else (y, se, mask)
