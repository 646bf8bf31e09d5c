"""Many small arrays as the columns of one matrix, since a call pays for each array it is given."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxcopas.methods.average.density.table import Column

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
