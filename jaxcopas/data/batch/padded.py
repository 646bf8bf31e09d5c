"""Data sets that are the rows of padded arrays."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch.base import (
    SLAB_STUDIES,
    Block,
    DataSets,
    faults_of,
    pieces,
    refuse_dropping,
    status_of,
)
from jaxcopas.data.errors import InputError
from jaxcopas.data.inputs import checked_mask, numbers
from jaxcopas.data.moderators import ColumnsLike, Moderators, cluster_ids, moderators_from
from jaxcopas.data.moderators.columns import as_array


class Padded(DataSets):
    """The caller's own two-dimensional arrays of effects and standard errors, not copied."""

    def __init__(
        self,
        y: ArrayLike,
        se: ArrayLike,
        mask: ArrayLike | None,
        moderators: "ColumnsLike | None" = None,
        cluster: "ColumnsLike | None" = None,
    ) -> None:
        self._y, self._se = (
            a if type(a) is np.ndarray and a.dtype.kind == "f" else numbers(a, name)
            for a, name in ((y, "y"), (se, "se"))
        )
        shape = self._y.shape
        self._mask = np.broadcast_to(True, shape) if mask is None else checked_mask(mask)
        if len(shape) != 2 or not shape == self._se.shape == self._mask.shape:
            raise InputError(
                "y, se and mask must have one shape, (data sets, studies), but their shapes are "
                f"{shape}, {self._se.shape} and {self._mask.shape}"
            )
        self.sizes, faults = np.empty(shape[0], int), np.zeros((2, shape[0]), bool)
        for rows in self._in_slabs(np.arange(shape[0])):
            y, se, mask = self._read(rows)
            self.sizes[rows] = np.einsum("ij->i", mask.view(np.uint8), dtype=np.int32)
            # Most slabs have no fault, and are spared the search for its rows.
            if (mask > (np.isfinite(y) & np.isfinite(se) & (se > 0))).any():
                faults[:, rows] = faults_of(y, se, mask)
        self.status = status_of(self.sizes, *faults)
        # Of each row's studies when they were first read, or 0 before that.
        self._checksums = np.zeros(shape[0], np.uint64)
        if moderators is not None:
            self._code(moderators)
        if cluster is not None:
            ids = self._shared_or_own(cluster_ids(cluster), "cluster")
            self.clustered, self._ids = True, np.broadcast_to(ids, shape)
        self._classify_designs()

    def _shared_or_own(self, values: np.ndarray, name: str) -> np.ndarray:
        shape = self._y.shape
        if values.shape not in (shape, shape[1:]):
            raise InputError(
                f"{name} must have the shape of y, {shape}, or {shape[1:]} if all data sets share "
                f"it, not {values.shape}"
            )
        return values

    def _code(self, moderators: ColumnsLike) -> None:
        shape = self._y.shape
        # An array of shape (data sets, studies, ...) gives each data set its own moderators. A
        # shared one, (studies, slopes), never has that shape, as slopes are fewer than studies.
        is_named = hasattr(moderators, "items") or isinstance(moderators, Moderators)
        is_own = not is_named and as_array(moderators).shape[:2] == shape
        given = moderators_from(moderators, 2 if is_own else 1)
        refuse_dropping(given)
        columns = dict(given.columns)
        for name, column in columns.items():
            values = self._shared_or_own(column.values, f"the moderator {name!r}")
            used = self._mask if values.ndim == 2 else self._mask.any(axis=0)
            columns[name] = column.without_unused_levels(used)
        if columns:
            coded = Moderators(columns, given.interactions)
            self.coding = coded.coding
            self._matrix = np.broadcast_to(coded.matrix, (*shape, len(coded.names)))

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix[rows][self._mask[rows]]

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._ids[rows][self._mask[rows]]

    def slots(self, rows: np.ndarray) -> np.ndarray:
        return self._mask[rows]

    def _in_slabs(self, rows: np.ndarray) -> list[np.ndarray]:
        return pieces(rows, SLAB_STUDIES // (self._y.shape[1] + 1) + 1)

    def _read(self, rows: np.ndarray) -> Block:
        is_run = len(rows) > 1 and (np.diff(rows) == 1).all()
        index = slice(rows[0], rows[-1] + 1) if is_run else rows
        return (
            np.asarray(self._y[index], float),
            np.asarray(self._se[index], float),
            self._mask[index],
        )

    def passing(self, rows: np.ndarray, test: Callable[..., ArrayLike]) -> np.ndarray:
        # The slots outside the mask may hold anything.
        with np.errstate(all="ignore"):
            found = [test(*self._read(some)) for some in self._in_slabs(rows)]
        return np.concatenate([np.empty(0, bool), *found])

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, se, mask = self._read(rows)
        places = np.flatnonzero(mask)
        y, se = y.take(places), se.take(places)
        if len(y) != self.sizes[rows].sum() or self._have_changed(rows, y, se):
            raise InputError(
                "the arrays given to fit_batch have changed since the fit, and intervals and "
                "tests read them again; pass copies if you reuse them"
            )
        return y, se

    def _have_changed(self, rows: np.ndarray, y: np.ndarray, se: np.ndarray) -> bool:
        """Whether these studies differ from those of the first reading, which every fit makes."""
        rows = rows[self.sizes[rows] > 0]
        starts = np.cumsum(self.sizes[rows]) - self.sizes[rows]
        of_y, of_se = (np.add.reduceat(each.view(np.uint64), starts) for each in (y, se))
        now, before = 3 * of_y + of_se, self._checksums[rows]
        if ((before != now) & (before != 0)).any():
            return True
        self._checksums[rows] = now
        return False
