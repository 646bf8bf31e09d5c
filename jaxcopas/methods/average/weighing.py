"""Importance weights, and each job's part in the moments of a posterior."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.methods.average.table import Column
from jaxcopas.runtime.programs import Traced

# The log evidence of a mechanism that cannot have produced the studies.
IMPOSSIBLE = -1e300


class Weighed(NamedTuple, Generic[Column]):
    """By job: the weights of its points, as shares of the largest, whose logarithm is `top`.

    The rest are weighted sums: of 1, of the weight, of the mean number missing, and of each row of
    a summary and its square, measured from the data set's origin.
    """

    weights: Column
    top: Column
    total: Column
    squares: Column
    missing: Column
    first: Column
    second: Column


def _sum(values: Array) -> Array:
    """Over a last axis whose length is a power of 2. From JAX 0.12, `sum` is not vectorised."""
    while (half := values.shape[-1] // 2) >= 1:
        values = values[..., :half] + values[..., half:]
    return values[..., 0]


def weighed(log_ratio: Array, missing: Array, rows: Array, origin: Array) -> Weighed[Array]:
    # A density of 0 throughout leaves equal weights and no evidence.
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, IMPOSSIBLE)
    top = log_ratio.max(axis=1)
    weights, gaps = jnp.exp(log_ratio - top[:, None]), rows - origin[..., None]
    return Weighed(
        weights=weights,
        top=top,
        total=_sum(weights),
        squares=_sum(weights * weights),
        missing=_sum(weights * missing),
        first=_sum(weights[:, None] * gaps),
        second=_sum(weights[:, None] * gaps * gaps),
    )


def _of_block(_: None, block: tuple[Array, Array, Array, Array], __: None) -> Weighed[Array]:
    return weighed(*block)


# For densities that the host has changed, as it does when the number of studies is known.
WEIGHING = Traced(_of_block, None)
