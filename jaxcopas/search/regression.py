"""Variables for θ and the slopes: steps along an orthonormal basis of those that are free.

So moderators of any unit, origin or correlation give the solver the same well-scaled problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class MeanBasis(NamedTuple):
    """Variables x stand for the coefficients origin + mixing @ x and the means fitted + basis @ x.

    A held coefficient has a zero column in `basis` and `mixing`. `projection` takes a change in
    the coefficients to the variables that come closest to it.
    """

    origin: Array
    mixing: Array
    fitted: Array
    basis: Array
    projection: Array


def times(matrix: Array, vector: Array) -> Array:
    """A product too small to be worth a call to a library."""
    return (matrix * vector).sum(axis=-1)


def regress(y: Array, moderators: Array | None, weight: Array, held: Array) -> MeanBasis:
    """Weighted least squares by Gram–Schmidt. The weights sum to 1; `held` is NaN where free."""
    columns = jnp.ones((len(y), 1))
    if moderators is not None:
        columns = jnp.hstack([columns, jnp.where(weight[:, None] > 0, moderators, 0)])
    free, size = jnp.isnan(held), len(held)
    basis, mixing = jnp.zeros_like(columns), jnp.zeros((size, size))
    for index in range(size):
        column, mix = columns[:, index] * free[index], jnp.eye(size)[index] * free[index]
        if index:
            overlap = times(basis.T, weight * column)
            column, mix = column - times(basis, overlap), mix - times(mixing, overlap)
        length = jnp.sqrt(jnp.where(free[index], (weight * column**2).sum(), 1))
        basis = basis.at[:, index].set(column / length)
        mixing = mixing.at[:, index].set(mix / length)
    known = jnp.where(free, 0, held)
    origin = known + times(mixing, times(basis.T, weight * (y - times(columns, known))))
    projection = (basis.T[:, None] * (weight * columns.T)).sum(axis=-1)
    return MeanBasis(origin, mixing, times(columns, origin), basis, projection)
