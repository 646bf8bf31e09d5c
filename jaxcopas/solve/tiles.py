"""Map over the front of a block, so that the filler behind it costs nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def by_tiles(function: Callable[..., Any], count: Array, tile: int, *arguments: Any) -> Any:
    """A function of many rows, on a `tile` at a time, for at least `count`. The rest give 0."""
    size, mapped = len(jax.tree.leaves(arguments)[0]), jax.jit(function)
    if tile >= size:
        return mapped(*arguments)

    def part(index: Any) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * tile, tile), arguments)

    def fill(index: Array, results: Any) -> Any:
        def put(whole: Array, piece: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, piece, index * tile, 0)

        return jax.tree.map(put, results, mapped(*part(index)))

    shapes = jax.eval_shape(mapped, *part(0))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // tile), fill, blank)


def map_first(function: Callable[..., Any], count: Array, tile: int, *arguments: Any) -> Any:
    """`by_tiles` for a function of one row."""
    return by_tiles(jax.vmap(function), count, tile, *arguments)
