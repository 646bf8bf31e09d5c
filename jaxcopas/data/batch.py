"""Many data sets, handed out a block at a time so that no copy of the whole batch is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from jaxcopas.data.errors import FEWEST_STUDIES, MOST_STUDIES, InputError, Status
from jaxcopas.data.studies import Studies, checked_mask, checked_studies, numbers, paired

Block = tuple[np.ndarray, np.ndarray, np.ndarray]

_SLAB_STUDIES = 1 << 16


def padded_width(sizes: np.ndarray) -> np.ndarray:
    """Round sizes up to 32, 64, 96, 128, 192, 256, ...: each width is a compiled program."""
    power = 2 ** np.ceil(np.log2(np.maximum(sizes, 32))).astype(int)
    return np.where((power >= 128) & (sizes <= 0.75 * power), power * 3 // 4, power)


class DataSets(ABC):
    """`sizes` and `status` hold one entry a data set."""

    sizes: np.ndarray
    status: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects and standard errors of these data sets, end to end."""

    def block(self, rows: np.ndarray, width: int) -> Block:
        """(y, se, mask) with the studies at the front of each row, and (0, 1) after them."""
        mask = np.arange(width) < self.sizes[rows, None]
        y, se = np.zeros(mask.shape), np.ones(mask.shape)
        y[mask], se[mask] = self.flat(rows)
        return y, se, mask

    def slots(self, rows: np.ndarray) -> np.ndarray:
        """Where the studies of each row go in a result with one value a study."""
        return np.arange(self.sizes[rows].max(initial=0)) < self.sizes[rows, None]

    def groups(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each padded width among `rows`, with the positions in `rows` that have it."""
        widths = padded_width(self.sizes[rows])
        for width in np.unique(widths):
            yield int(width), np.flatnonzero(widths == width)

    def slabs(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Block]]:
        """`rows` in pieces small enough for NumPy to work on whole."""
        for width, places in self.groups(rows):
            for piece in pieces(rows[places], max(_SLAB_STUDIES // width, 1)):
                yield piece, self.block(piece, width)

    def _classify(self, y: np.ndarray, se: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The status of data sets that lie end to end."""
        status = np.zeros(len(sizes), np.int8)
        ends = np.cumsum(sizes)
        for bad, code in (
            (se <= 0, Status.SE_NOT_POSITIVE),
            (~(np.isfinite(y) & np.isfinite(se)), Status.NOT_FINITE),
        ):
            status[np.searchsorted(ends, np.flatnonzero(bad), side="right")] = code
        status[sizes < FEWEST_STUDIES] = Status.TOO_FEW_STUDIES
        status[sizes > MOST_STUDIES] = Status.TOO_MANY_STUDIES
        return status


def pieces(values: Any, size: int) -> list[Any]:
    return [values[start : start + size] for start in range(0, len(values), size)]


class Listed(DataSets):
    """Data sets of any sizes, copied end to end."""

    def __init__(self, pairs: Any) -> None:
        columns = [self._columns(pair) for pair in pairs]
        usable = [pair for pair in columns if pair is not None] or [(np.empty(0), np.empty(0))]
        self.sizes = np.array([0 if pair is None else len(pair[0]) for pair in columns], int)
        self._y, self._se = (np.concatenate(column) for column in zip(*usable, strict=True))
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.status = self._classify(self._y, self._se, self.sizes)
        self.status[np.array([pair is None for pair in columns], bool)] = Status.MALFORMED

    @staticmethod
    def _columns(pair: Any) -> tuple[np.ndarray, np.ndarray] | None:
        try:
            y, se = (pair.y, pair.se) if isinstance(pair, Studies) else pair
            y, se = paired(y, se)
        except (TypeError, ValueError):
            return None
        return (y, se) if y.ndim == 1 and y.shape == se.shape else None

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = self.sizes[rows]
        jumps = self._starts[rows] - (np.cumsum(sizes) - sizes)
        index = np.repeat(jumps, sizes) + np.arange(sizes.sum())
        return self._y[index], self._se[index]


class Padded(DataSets):
    """The caller's own two-dimensional arrays, not copied."""

    def __init__(self, y: Any, se: Any, mask: Any) -> None:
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
        self.sizes = np.empty(shape[0], int)
        self.status = np.empty(shape[0], np.int8)
        self._checksums = np.empty(shape[0], np.uint64)
        for rows in pieces(np.arange(shape[0]), _SLAB_STUDIES // (shape[1] + 1) + 1):
            self.sizes[rows] = self._mask[rows].sum(axis=1)
            y, se, self._checksums[rows] = self._read(rows)
            self.status[rows] = self._classify(y, se, self.sizes[rows])

    def slots(self, rows: np.ndarray) -> np.ndarray:
        return self._mask[rows]

    def _read(self, rows: np.ndarray) -> Block:
        mask = self._mask[rows]
        y, se = (array[rows][mask].astype(float, copy=False) for array in (self._y, self._se))
        running = np.zeros(len(y) + 1, np.uint64)
        np.cumsum(y.view(np.uint64) * np.uint64(3) + se.view(np.uint64), out=running[1:])
        return y, se, np.diff(running[np.append(0, np.cumsum(mask.sum(axis=1)))])

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, se, checksums = self._read(rows)
        if (checksums != self._checksums[rows]).any():
            raise InputError(
                "the arrays given to fit_batch have changed since the fit, and intervals and "
                "tests read them again; pass copies if you reuse them"
            )
        return y, se


class LeftOut(DataSets):
    """Each of some data sets without each of its studies in turn, built only when read."""

    def __init__(self, whole: DataSets, rows: np.ndarray) -> None:
        counts = whole.sizes[rows]
        self._whole, self.owners = whole, np.repeat(rows, counts)
        self._absent = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.sizes, self.status = whole.sizes[self.owners] - 1, whole.status[self.owners]
        self.status[self.sizes < FEWEST_STUDIES] = Status.TOO_FEW_STUDIES

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = self.sizes[rows] + 1
        absent = np.cumsum(counts) - counts + self._absent[rows]
        y, se = self._whole.flat(self.owners[rows])
        return np.delete(y, absent), np.delete(se, absent)


def data_sets(y: Any, se: Any = None, mask: Any = None) -> DataSets:
    """Padded arrays, a list of (y, se) pairs, or a list of each."""
    if isinstance(y, DataSets):
        return y
    if se is None:
        if mask is not None or getattr(y, "ndim", 3) != 3 or not np.iterable(y):
            raise InputError("give y and se, or one list of (y, se) pairs")
        return Listed(y)
    if mask is None and isinstance(y, list | tuple) and isinstance(se, list | tuple):
        if len(y) != len(se):
            raise InputError(f"unequal lengths: y lists {len(y)} data sets and se {len(se)}")
        if not y or np.iterable(y[0]):
            return Listed(zip(y, se, strict=True))
    return Padded(y, se, mask)


def each_data_set(
    kind: Any, statistic: Callable[[Block], Sequence[np.ndarray]], y: Any, se: Any, mask: Any
) -> Any:
    """A NamedTuple `kind` of numbers for one data set, or of arrays for many, NaN if unusable."""
    if isinstance(y, Studies):
        y, se = y.y, y.se
    single = se is not None and not (np.iterable(y) and any(map(np.iterable, islice(y, 1))))
    data = Listed([checked_studies(y, se, mask=mask)]) if single else data_sets(y, se, mask)
    results = np.full((len(kind._fields), len(data)), np.nan)
    for rows, block in data.slabs(np.flatnonzero(data.status == Status.OK)):
        results[:, rows] = statistic(block)
    return kind(*(results[:, 0].tolist() if single else results))
