"""What a caller passes as plain arrays, and formulas for NumPy and JAX arrays alike."""

import sys
from collections.abc import Iterator
from operator import attrgetter
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.columns import indexes_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators import ColumnsLike, Moderators


def is_traced(values: object) -> bool:
    """Whether any of them is under one of JAX's transformations, and so has no value yet."""
    # Nothing can be traced unless the caller has imported JAX.
    jax = sys.modules.get("jax")
    if jax is None:
        return False
    # JAX would sort a dict's keys, which may be models, and warns of a generator.
    leaves = jax.tree.leaves(values, is_leaf=lambda value: isinstance(value, dict | Iterator))
    return any(
        is_traced(list(leaf.values()))
        if isinstance(leaf, dict)
        else isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def numbers(values: ArrayLike, name: str) -> np.ndarray:
    """A fresh float64 array, in which a NumPy masked array's hidden entries are NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        if is_traced(values):
            raise InputError(
                f"{name} must be known here, so this call cannot run under jit, vmap or grad. The "
                "pure JAX functions are jaxcopas.estimate, interval and the log-likelihoods."
            ) from None
        raise InputError(f"{name} must be real numbers: {error}") from None


def check_aligned(y: ArrayLike, other: "ColumnsLike | None", name: str) -> None:
    """Refuse a pandas object whose index is that of `y` in another order."""
    if not hasattr(y, "iloc") or other is None:
        return
    ours = attrgetter("index")(y)
    for theirs in other.indexes if isinstance(other, Moderators) else indexes_of(other):
        if set(ours) == set(theirs) and not ours.equals(theirs):
            raise InputError(
                f"y and {name} have the same labels in different orders; align them first"
            )


def paired(y: ArrayLike, se: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Effects and standard errors as arrays."""
    check_aligned(y, se, "se")
    return numbers(y, "the effects"), numbers(se, "the standard errors")


def checked_mask(mask: ArrayLike) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise InputError("mask must be true for a study and false for padding")
    return mask.astype(bool, copy=False)


def namespace(array: object) -> ModuleType:
    """`numpy` or `jax.numpy`, whichever this array belongs to. Formulas call it `xp`."""
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np
