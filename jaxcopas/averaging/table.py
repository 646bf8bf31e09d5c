"""The data sets as the traced code sees them.

Studies lie end to end in a table of fixed length, so one program serves data sets of every size.
"""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from jaxcopas.likelihood.outcomes import Sampling

# The rows of a summary. With moderators, θ and the slopes follow.
MISSING = 0
PREDICTION = 1
TAU = 2
EFFECT = 3

# JAX arrays while traced, and NumPy arrays outside.
Column = TypeVar("Column", bound=Array | np.ndarray)


class Sets(NamedTuple, Generic[Column]):
    """One entry a data set. `centre` and `prior_scale` are for the effect and each slope.

    `contrasts` turn the effect and the standardised slopes into the effect, θ and β, whose spread
    clusters `widen`. `origin` is a rough value for each row of a summary.
    """

    first: Column
    studies: Column
    nodes: Column
    unit: Column
    least_se: Column
    most_se: Column
    typical_se: Column
    knee: Column
    centre: Column
    prior_scale: Column
    tau_scale: Column
    power: Column
    contrasts: Column
    widen: Column
    origin: Column


class KnownTable(NamedTuple):
    """Which studies are `exempt`, and the se of unpublished ones, which lie end to end too.

    By data set: where those begin, how many they are, and the share of all the unpublished studies
    that are not among them.
    """

    exempt: Array
    unpublished_se: Array
    first: Array
    precise: Array
    unseen_share: Array


class StudyArrays(NamedTuple):
    """The studies, and nodes that stand for them in sums of smooth functions of s.

    A node has a standard error, and weights for 1, for r and for r², where r is y less the
    uncorrected effect. With moderators, each study is its own node. With a `sampling`, which is in
    the user's units, there is no use for nodes.
    """

    y: Array
    se: Array
    moderators: list[Array]
    nodes: list[Array]
    sets: Sets[Array]
    sampling: Sampling[Array] | None
    known: KnownTable | None


_ALIGNMENT_BYTES = 64


def as_matrix(fields: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([field.reshape(len(field), -1) for field in fields], axis=1, dtype=float)


def as_fields(matrix: Column, shapes: Sequence[tuple[int, ...]]) -> list[Column]:
    """The inverse of `as_matrix`, given each field's shape in one row. NumPy's are views."""
    fields: list[Column] = []
    start = 0
    for shape in shapes:
        field = matrix[:, start : start + math.prod(shape)].reshape(len(matrix), *shape)
        fields.append(cast(Column, field))
        start += math.prod(shape)
    return fields


def aligned(length: int, dtype: np.dtype) -> np.ndarray:
    """An array whose entries are not set, and which JAX can use on a CPU without a copy."""
    room = np.empty(length * dtype.itemsize + _ALIGNMENT_BYTES, np.uint8)
    start = -room.__array_interface__["data"][0] % _ALIGNMENT_BYTES
    return room[start : start + length * dtype.itemsize].view(dtype)


def first_rows(matrix: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """A block of this size that begins with these rows of the matrix. The rest is left unset."""
    block = aligned(size * matrix.shape[1], matrix.dtype).reshape(size, -1)
    matrix.take(rows, axis=0, out=block[: len(rows)], mode="clip")
    return block
