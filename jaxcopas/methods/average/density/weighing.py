"""Importance weights, and each job's part in the moments of a posterior."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.methods.average.density.table import Column
from jaxcopas.runtime.programs import Traced
from jaxcopas.solve.barriers import stored

# The log evidence of a mechanism that cannot have produced the studies.
IMPOSSIBLE = -1e300


# The columns of a job's sums. The first is the logarithm of its largest weight, of which the others
# are taken as shares. Then come the weighted sums of 1, of the weight, of the mean number missing,
# of each row of a summary as measured from the data set's origin, and of the squares of those.
TOP, TOTAL, SQUARES, MEAN_MISSING, MOMENTS = 0, 1, 2, 3, slice(4, None)


class Weighed(NamedTuple, Generic[Column]):
    """By job: the `weights` of its points, as shares of the largest, and its `sums`."""

    weights: Column
    sums: Column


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
    totals = [top, _sum(weights), _sum(weights * weights), _sum(weights * missing)]
    moments = [_sum(weights[:, None] * gaps), _sum(weights[:, None] * gaps * gaps)]
    return Weighed(weights, jnp.column_stack(stored([*totals, *moments])))


def _of_block(_: None, block: tuple[Array, Array, Array, Array], __: None) -> Weighed[Array]:
    return weighed(*block)


# For densities that the host has changed, as it does when the number of studies is known.
WEIGHING = Traced(_of_block, None)
