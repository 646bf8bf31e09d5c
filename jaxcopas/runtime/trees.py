"""Pytrees of NumPy or JAX arrays that have one row for each problem."""

from typing import TypeVar

import jax
import numpy as np

from jaxcopas.data.arrays import namespace

Tree = TypeVar("Tree")


def choose(condition: np.ndarray | jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` for every array of two like trees. `condition` is one for all rows, or one a row."""
    where = namespace(condition).where
    return jax.tree.map(lambda a, b: where(condition, a.T, b.T).T, chosen, otherwise)
