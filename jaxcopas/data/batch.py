"""Many data sets, handed out a block at a time so that no copy of the whole batch is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.errors import FEWEST_STUDIES, MOST_STUDIES, InputError, Status, warn
from jaxcopas.data.moderators import (
    Coding,
    Column,
    Moderators,
    cluster_ids,
    columns_of,
    fewest_clusters,
    identifies_slopes,
    joined,
)
from jaxcopas.data.studies import (
    Studies,
    check_aligned,
    checked_mask,
    checked_studies,
    numbers,
    paired,
)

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
    coding = Coding({})
    clustered = False

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects and standard errors of these data sets, end to end."""

    @abstractmethod
    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        """Their coded moderators, one row a study. Only for data sets that have some."""

    @abstractmethod
    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        """Their cluster ids, NaN if missing. Only for data sets that are clustered."""

    @property
    def moderator_names(self) -> tuple[str, ...]:
        return self.coding.names

    def moderator_block(self, rows: np.ndarray, width: int) -> np.ndarray:
        """(rows, width, slopes), laid out as `block` is, with zeros in the padding."""
        matrix = np.zeros((len(rows), width, len(self.moderator_names)))
        if self.moderator_names:
            matrix[np.arange(width) < self.sizes[rows, None]] = self.flat_moderators(rows)
        return matrix

    def cluster_block(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Codes that count each row's clusters from 0, with zeros in the padding.

        Without clusters each study is its own.
        """
        mask = np.arange(width) < self.sizes[rows, None]
        if not self.clustered:
            return np.arange(width) * mask
        ids = np.full(mask.shape, np.inf)
        ids[mask] = self.flat_clusters(rows)
        order = ids.argsort(axis=1)
        ids = np.take_along_axis(ids, order, axis=1)
        codes = np.zeros(mask.shape, int)
        np.put_along_axis(codes, order[:, 1:], np.cumsum(ids[:, 1:] != ids[:, :-1], axis=1), axis=1)
        return codes * mask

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

    def slab_places(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """`groups` in pieces small enough for NumPy to work on whole."""
        for width, places in self.groups(rows):
            for piece in pieces(places, max(_SLAB_STUDIES // width, 1)):
                yield width, piece

    def slabs(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Block]]:
        """`rows` in such pieces, each with its block."""
        for width, places in self.slab_places(rows):
            yield rows[places], self.block(rows[places], width)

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

    def _classify_designs(self) -> None:
        """Mark the data sets, usable so far, whose moderators or clusters are not."""
        slopes = len(self.moderator_names)
        if not (slopes or self.clustered):
            return
        for rows, (_, _, mask) in self.slabs(np.flatnonzero(self.status == Status.OK)):
            width = mask.shape[1]
            if self.clustered:
                bad = self.cluster_block(rows, width).max(axis=1) + 1 < fewest_clusters(slopes)
                bad[np.nonzero(mask)[0][np.isnan(self.flat_clusters(rows))]] = True
                self.status[rows[bad]] = Status.UNUSABLE_CLUSTERS
            if slopes:
                bad = ~identifies_slopes(self.moderator_block(rows, width), mask)
                bad |= self.sizes[rows] < FEWEST_STUDIES + slopes
                self.status[rows[bad]] = Status.UNUSABLE_MODERATORS


def pieces(values: Any, size: int) -> list[Any]:
    return [values[start : start + size] for start in range(0, len(values), size)]


class _Entry(NamedTuple):
    """One data set of a list."""

    y: np.ndarray
    se: np.ndarray
    moderators: dict[str, Column]
    cluster: np.ndarray | None


def _entry(given: Any) -> _Entry | None:
    """None unless it is Studies, (y, se), (y, se, moderators) or (y, se, moderators, cluster)."""
    if isinstance(given, Studies):
        given = given.y, given.se, given.moderators, given.cluster
    try:
        y, se, *design = given
        moderators, cluster = design + [None] * (2 - len(design))
        check_aligned(y, moderators, "moderators")
        check_aligned(y, cluster, "cluster")
        entry = _Entry(
            *paired(y, se),
            {} if moderators is None else columns_of(moderators),
            None if cluster is None else cluster_ids(cluster),
        )
    except (TypeError, ValueError):
        return None
    columns = [entry.se, entry.cluster, *(column.values for column in entry.moderators.values())]
    fits = all(column is None or column.shape == entry.y.shape for column in columns)
    return entry if fits and entry.y.ndim == 1 else None


class Listed(DataSets):
    """Data sets of any sizes, copied end to end."""

    def __init__(self, pairs: Any) -> None:
        entries = [_entry(pair) for pair in pairs]
        usable = [entry for entry in entries if entry is not None]
        self.sizes = np.array([0 if entry is None else len(entry.y) for entry in entries], int)
        self._y = np.concatenate([np.empty(0), *(entry.y for entry in usable)])
        self._se = np.concatenate([np.empty(0), *(entry.se for entry in usable)])
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.status = self._classify(self._y, self._se, self.sizes)
        self.status[np.array([entry is None for entry in entries], bool)] = Status.MALFORMED
        self._join_designs(usable)
        self._classify_designs()

    def _join_designs(self, entries: list[_Entry]) -> None:
        kinds = {tuple(sorted(entry.moderators)) for entry in entries}
        if len(kinds) > 1:
            first, second = (", ".join(kind) or "none" for kind in sorted(kinds)[:2])
            raise InputError(
                f"the data sets of a batch need the same moderators, but one has {first} and "
                f"another {second}"
            )
        if entries and entries[0].moderators:
            moderators = Moderators(
                {
                    name: joined([e.moderators[name] for e in entries]).without_unused_levels()
                    for name in entries[0].moderators
                }
            )
            self.coding, self._matrix = moderators.coding, moderators.matrix
        self.clustered = any(entry.cluster is not None for entry in entries)
        if self.clustered:
            self._ids = np.concatenate(
                [np.arange(len(e.y)) if e.cluster is None else e.cluster for e in entries]
            )

    def _index(self, rows: np.ndarray) -> np.ndarray:
        sizes = self.sizes[rows]
        jumps = self._starts[rows] - (np.cumsum(sizes) - sizes)
        return np.repeat(jumps, sizes) + np.arange(sizes.sum())

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = self._index(rows)
        return self._y[index], self._se[index]

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix[self._index(rows)]

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._ids[self._index(rows)]


class Padded(DataSets):
    """The caller's own two-dimensional arrays of effects and standard errors, not copied."""

    def __init__(
        self, y: Any, se: Any, mask: Any, moderators: Any = None, cluster: Any = None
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
        self.sizes = np.empty(shape[0], int)
        self.status = np.empty(shape[0], np.int8)
        self._checksums = np.empty(shape[0], np.uint64)
        for rows in pieces(np.arange(shape[0]), _SLAB_STUDIES // (shape[1] + 1) + 1):
            self.sizes[rows] = self._mask[rows].sum(axis=1)
            y, se, self._checksums[rows] = self._read(rows)
            self.status[rows] = self._classify(y, se, self.sizes[rows])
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

    def _code(self, moderators: Any) -> None:
        shape = self._y.shape
        is_own = not hasattr(moderators, "items") and np.shape(moderators)[:2] == shape
        # With as many data sets as studies, (n, p) and (sets, n) differ: p is less than n.
        columns = columns_of(moderators, 2 if is_own else 1)
        for name, column in columns.items():
            values = self._shared_or_own(column.values, f"the moderator {name!r}")
            used = self._mask if values.ndim == 2 else self._mask.any(axis=0)
            columns[name] = column.without_unused_levels(used)
        if columns:
            coded = Moderators(columns)
            self.coding = coded.coding
            self._matrix = np.broadcast_to(coded.matrix, (*shape, len(coded.names)))

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix[rows][self._mask[rows]]

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._ids[rows][self._mask[rows]]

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
        self.coding, self.clustered = whole.coding, whole.clustered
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


def _one_a_data_set(values: Any, name: str, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"with a list of {count} data sets, {name} must list one entry for each")
    return list(values)


def _listed(sets: Any, moderators: Any, cluster: Any) -> Listed:
    """Data sets, with moderators or clusters listed beside them in place of their own."""
    if moderators is None and cluster is None:
        return Listed(sets)

    def extended(given: Any, *design: Any) -> Any:
        if isinstance(given, Studies):
            given = given.y, given.se, given.moderators, given.cluster
        if not np.iterable(given):
            return None
        parts = zip_longest(given, (None, None, *design))
        return [own if new is None else new for own, new in parts]

    sets = list(sets)
    moderators = _one_a_data_set(moderators, "moderators", len(sets))
    return Listed(map(extended, sets, moderators, _one_a_data_set(cluster, "cluster", len(sets))))


def data_sets(
    y: Any, se: Any = None, mask: Any = None, moderators: Any = None, cluster: Any = None
) -> DataSets:
    """Padded arrays, a list of (y, se) pairs or of Studies, or a list of each."""
    if isinstance(y, DataSets):
        if moderators is not None or cluster is not None:
            raise InputError("these data sets carry their own moderators and clusters")
        return y
    if se is None:
        if mask is not None or getattr(y, "ndim", 3) != 3 or not np.iterable(y):
            raise InputError("give y and se, or one list of (y, se) pairs")
        return _listed(y, moderators, cluster)
    if mask is None and isinstance(y, list | tuple) and isinstance(se, list | tuple):
        if len(y) != len(se):
            raise InputError(f"unequal lengths: y lists {len(y)} data sets and se {len(se)}")
        if not y or np.iterable(y[0]):
            return _listed(zip(y, se, strict=True), moderators, cluster)
    return Padded(y, se, mask, moderators, cluster)


def one_or_many(
    y: Any, se: Any, mask: Any, moderators: Any = None, cluster: Any = None
) -> tuple[DataSets, bool]:
    """The data sets, and whether just one was given. That one is refused if it is unusable."""
    if isinstance(getattr(y, "studies", None), Studies):  # a fit
        y = y.studies
    if isinstance(y, Studies):
        studies = y.with_design(moderators, cluster)
        y, se, moderators, cluster = studies.y, studies.se, studies.moderators, studies.cluster
    if se is None or (np.iterable(y) and any(map(np.iterable, islice(y, 1)))):
        return data_sets(y, se, mask, moderators, cluster), False
    return Listed([checked_studies(y, se, mask=mask, moderators=moderators, cluster=cluster)]), True


def say_ignored(method: str, data: DataSets | Studies, *, clusters: bool = True) -> None:
    """Warn that `method` does not use the moderators, or the clusters, that the data carry."""
    if isinstance(data, Studies):
        data = Listed([data])
    ignored = ["moderators"] * bool(data.moderator_names) + ["clusters"] * (
        clusters and data.clustered
    )
    if ignored:
        warn(f"{method} ignores the {' and '.join(ignored)} of these studies")


def each_data_set(
    name: str, kind: Any, statistic: Callable[[Block], Sequence[np.ndarray]], *given: Any
) -> Any:
    """A NamedTuple `kind` of numbers for one data set, or of arrays for many, NaN if unusable.

    For a method, `name`, that uses only the effects and standard errors of (y, se, mask).
    """
    data, single = one_or_many(*given)
    say_ignored(name, data)
    results = np.full((len(kind._fields), len(data)), np.nan)
    for rows, block in data.slabs(np.flatnonzero(data.status == Status.OK)):
        results[:, rows] = statistic(block)
    return kind(*(results[:, 0].tolist() if single else results))
