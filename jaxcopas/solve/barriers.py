"""Which values XLA writes to memory, and so where one kernel ends and the next begins."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.solve.device import on_accelerator

Tree = TypeVar("Tree")


def stored(values: Tree) -> Tree:
    """The same arrays, which a CPU computes once. XLA would compute them again for each use.

    A GPU would rather do that than launch another kernel. JAX 0.10 takes no notice.
    """
    return values if on_accelerator() else jax.tree.map(lax.optimization_barrier, values)


def own_kernel(values: Tree) -> Tree:
    """The same arrays, which a GPU writes out before it goes on.

    Its compiler takes many minutes over a kernel that both computes and sums long formulas.
    """
    return lax.optimization_barrier(values) if on_accelerator() else values


def packing(like: Tree) -> tuple[Callable[[Tree], object], Callable[..., Tree]]:
    """To a GPU's one matrix from arrays like these, whose last axis is the lanes, and back.

    One kernel writes that matrix, where each shape of array would need its own.
    """
    if not on_accelerator():
        return (lambda values: values), (lambda values: values)
    leaves, structure = jax.tree.flatten(like)
    lanes = leaves[0].shape[-1]
    ends = np.cumsum([leaf.size // lanes for leaf in leaves])

    def pack(values: Tree) -> Array:
        rows = [leaf.reshape(-1, lanes) for leaf in jax.tree.leaves(values)]
        return lax.optimization_barrier(jnp.concatenate(rows))

    def unpack(matrix: Array) -> Tree:
        parts = zip(jnp.split(matrix, ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(structure, [a.reshape(b.shape).astype(b.dtype) for a, b in parts])

    return pack, unpack


def packed(values: Tree) -> Tree:
    """The same arrays, by way of `packing`."""
    pack, unpack = packing(values)
    return unpack(pack(values))
