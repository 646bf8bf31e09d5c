"""Data sets that are read from others."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch.base import DataSets, ProgramBlock
from jaxcopas.data.errors import FEWEST_STUDIES, Status
from jaxcopas.data.known import Known


class Derived(DataSets):
    """The same data sets, for a subclass to show differently."""

    def __init__(self, source: DataSets) -> None:
        self._source, self.sizes, self.status = source, source.sizes, source.status
        self.coding, self.clustered = source.coding, source.clustered
        self.measures, self.known = source.measures, source.known

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._source.flat(rows)

    def program_block(self, rows: np.ndarray, width: int, size: int) -> ProgramBlock:
        return self._source.program_block(rows, width, size)

    def passing(self, rows: np.ndarray, test: Callable[..., ArrayLike]) -> np.ndarray:
        return self._source.passing(rows, test)

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._source.flat_moderators(rows)

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._source.flat_clusters(rows)

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        return self._source.flat_figures(rows)

    def slots(self, rows: np.ndarray) -> np.ndarray:
        return self._source.slots(rows)


def knowing(data: DataSets, known: Known | None) -> DataSets:
    """The same data sets with this in place of what was known."""
    informed = Derived(data)
    informed.known = known
    return informed


class LeftOut(DataSets):
    """Each of some data sets without each of its studies in turn, built only when read."""

    def __init__(self, whole: DataSets, rows: np.ndarray) -> None:
        counts = whole.sizes[rows]
        self._whole, self.owners = whole, np.repeat(rows, counts)
        self._absent = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.sizes, self.status = whole.sizes[self.owners] - 1, whole.status[self.owners]
        self.status[self.sizes < FEWEST_STUDIES] = Status.TOO_FEW_STUDIES
        self.coding, self.clustered = whole.coding, whole.clustered
        self.measures = None if whole.measures is None else whole.measures[self.owners]
        self.known = whole.known and whole.known.of_rows(self.owners).without(self._absent)
        self._classify_designs()

    def _without_absent(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        counts = self.sizes[rows] + 1
        return np.delete(values, np.cumsum(counts) - counts + self._absent[rows], axis=0)

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, se = self._whole.flat(self.owners[rows])
        return self._without_absent(y, rows), self._without_absent(se, rows)

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._without_absent(self._whole.flat_moderators(self.owners[rows]), rows)

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._without_absent(self._whole.flat_clusters(self.owners[rows]), rows)

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        return self._without_absent(self._whole.flat_figures(self.owners[rows]), rows)
