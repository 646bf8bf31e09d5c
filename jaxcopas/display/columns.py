"""Tables of arrays, cut short when they are long."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.display.layout import printable
from jaxcopas.display.numbers import shown

MOST_ROWS = 12


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype == bool:
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind not in "fiu":
        return [printable(str(value)) for value in values]
    sizes = np.abs(values[np.isfinite(values)])
    whole = (sizes == sizes.round()).all() and sizes.max(initial=0) < 1e7
    return [shown(value, 1000 if whole else sizes.max() / 10) for value in values.tolist()]


def column_rows(
    columns: Mapping[str, ArrayLike], index: str | None = None, most: int = MOST_ROWS
) -> list[list[str]]:
    """A header, then a row for each entry, or only the first and last few if there are over `most`.

    `index`, if given, is the heading of a first column that numbers the entries from 0.
    """
    arrays = {name: np.ravel(values) for name, values in columns.items()}
    count = len(next(iter(arrays.values())))
    kept = np.arange(count) if count <= most else np.r_[: most // 2, count - most // 2 : count]
    cells = {index: list(map(str, kept))} if index else {}
    cells |= {name: _cells(values[kept]) for name, values in arrays.items()}
    rows = [list(row) for row in zip(*cells.values(), strict=True)]
    if count > most:
        rows.insert(most // 2, ["..."] * len(cells))
    return [list(cells), *rows]
