"""Map over only the first rows of an array, so that the padding after them costs nothing."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Args = TypeVarTuple("Args")
Results = TypeVar("Results")


def by_tiles(
    function: Callable[[*Args], Results], count: Array, tile: int, *arguments: *Args
) -> Results:
    """Apply `function` to `tile` rows at a time, until `count` are done. Later tiles give 0."""
    size, mapped = len(jax.tree.leaves(arguments)[0]), jax.jit(function)
    if tile >= size:
        return mapped(*arguments)

    def part(index: Array | int) -> tuple[*Args]:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * tile, tile), arguments)

    def fill(index: Array, results: Results) -> Results:
        def put(whole: Array, piece: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, piece, index * tile, 0)

        return jax.tree.map(put, results, mapped(*part(index)))

    shapes = jax.eval_shape(mapped, *part(0))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // tile), fill, blank)


def map_first(
    function: Callable[[*Args], Results], count: Array, tile: int, *arguments: *Args
) -> Results:
    """`by_tiles` for a function of one row."""
    return by_tiles(jax.vmap(function), count, tile, *arguments)
