"""Many small arrays as the columns of one matrix, since a call pays for each array it is given."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxcopas.methods.average.table import Column

# JAX uses an array in place only if it begins at a multiple of this many bytes.
_ALIGNMENT = 64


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


def first_rows(matrix: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """A block of this size that begins with these rows of the matrix. The rest is left unset."""
    room = np.empty(size * matrix.shape[1] + _ALIGNMENT // 8)
    start = -room.ctypes.data % _ALIGNMENT // 8
    block = room[start : start + size * matrix.shape[1]].reshape(size, -1)
    matrix.take(rows, axis=0, out=block[: len(rows)], mode="clip")
    return block
