"""`simulate`: data sets from the model, each determined by the key and its own index."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcopas.data.batch import Block, pieces
from jaxcopas.data.checks import in_order, require, whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import numbers
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.likelihood.sampling import paper_standard_errors
from jaxcopas.models.base import Model
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.keys import as_key

Sampler: TypeAlias = Callable[[Array, tuple[int, ...]], ArrayLike]
Truth: TypeAlias = ArrayLike | Mapping[str, float]

_BLOCK_STUDIES = 1 << 16


@uninterrupted()
@jax.jit
def _keys(key: Array, indices: Array) -> tuple[Array, Array]:
    pairs = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(indices)
    return pairs[:, 0], pairs[:, 1]


_paper = jax.jit(jax.vmap(paper_standard_errors, in_axes=(0, None)), static_argnums=1)


@uninterrupted()
@partial(jax.jit, static_argnums=0)
def _draw(model: Model, keys: Array, gamma: tuple[Array, ...], se: Array) -> tuple[Array, Array]:
    *own, tau, theta = gamma
    return jax.vmap(lambda key, se: model.draw(key, jax.numpy.array(own), se, theta, tau))(keys, se)


def checked_truth(model: Model, gamma: Truth) -> tuple[float, ...]:
    """The model's own parameters, then tau and theta, from a sequence or a dict by name."""
    names = *model.names, "tau", "theta"
    if isinstance(gamma, Mapping):
        gamma = in_order(gamma, "gamma", names)
    values = numbers(gamma, "gamma")
    if values.shape != (len(names),):
        raise InputError(
            f"gamma must hold the {len(names)} values ({', '.join(names)}), not {gamma!r}"
        )
    for name, value in zip(names, values, strict=True):
        declared = model.parameter(name)
        lowest, highest = (0, np.inf) if name == "tau" else declared.possible
        publishes_all = value == np.inf and declared.unselected == CERTAIN
        require(np.isfinite(value) or publishes_all, value, name, "finite")
        rule = (
            f"at least {lowest:g}" if highest == np.inf else f"between {lowest:g} and {highest:g}"
        )
        require(lowest <= value <= highest, value, name, rule)
    return tuple(values.tolist())


def _sampled(sampler: Sampler, keys: Array, used: int, N: int) -> np.ndarray:
    if sampler is paper_standard_errors:
        with uninterrupted():
            return np.asarray(_paper(keys, (N,)))

    def traced(key: Array) -> ArrayLike:
        values = sampler(key, (N,))
        # Under vmap, a sampler with its own randomness would be called once for all.
        if not isinstance(values, jax.core.Tracer):
            raise TypeError("not a JAX sampler")
        return values

    try:
        values = numbers(jax.vmap(traced)(keys), "the sampled se")
    except TypeError:
        drawn = np.array([numbers(sampler(key, (N,)), "the sampled se") for key in keys[:used]])
        values = drawn[np.minimum(np.arange(len(keys)), used - 1)]
    if values.shape != (len(keys), N):
        raise InputError(f"se(key, shape) must return the shape {(N,)}, not {values.shape[1:]}")
    return values


def simulate_rows(
    key: Array,
    gamma: tuple[float, ...],
    N: int,
    indices: np.ndarray,
    se: Sampler | np.ndarray,
    model: Model,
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
            effects, margin = map(np.asarray, _draw(model, study_keys, tuple(gamma), drawn))
            if np.isnan(margin).any():
                raise InputError(
                    "the model's function is not a probability for some of the studies drawn"
                )
            for output, values in ((y, effects), (errors, drawn), (mask, margin > 0)):
                output[at] = values[: len(at)]
    return y, errors, mask


def simulate(
    key: Array | int,
    gamma: Truth,
    N: int,
    replicates: int | None = None,
    *,
    se: Sampler | ArrayLike | None = None,
    model: Model | None = None,
    effects: Effects | None = None,
) -> Block:
    """Draw meta-analyses of N studies each, and which of the studies are published.

    Parameters
    ----------
    key
        A JAX random key, or a whole-number seed.
    gamma
        (gamma1, gamma2, rho, tau, theta). ``gamma1=math.inf`` publishes every study. For another
        `model`, its own parameters and then tau and theta. A dict by name does as well.
    N
        The number of studies in each, published or not.
    replicates
        The number of data sets. Asking for more leaves the first ones unchanged.
    se
        A sampler ``se(key, shape)``, or standard errors of shape (N,) or (replicates, N). By
        default s = |0.25 + √0.5 · z|, as in the paper.
    model, effects
        As for `fit`.

    Returns
    -------
    y, se, mask
        NumPy arrays of shape (replicates, N), or (N,) without `replicates`. `mask` is true for
        published studies; the other slots hold the studies that nobody saw.

    Examples
    --------
    >>> y, se, mask = jc.simulate(0, (-0.6, 0.8, 0.2, 0.5, 0.4), N=30, replicates=200)
    >>> y.shape, round(float(mask.mean()), 1)
    ((200, 30), 0.8)
    """
    model = joined(model, effects)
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
