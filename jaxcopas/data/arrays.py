"""For formulas that serve both NumPy arrays and traced JAX ones."""

from types import ModuleType

import numpy as np


def namespace(array: object) -> ModuleType:
    """`numpy` or `jax.numpy`, whichever this array belongs to. Formulas call it `xp`."""
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np
