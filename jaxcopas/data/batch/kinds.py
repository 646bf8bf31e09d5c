"""Data sets in a list, in padded arrays, or each with one study left out."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arms import ROLES, Arms
from jaxcopas.data.batch.base import SLAB_STUDIES, DataSets, ProgramBlock, pieces
from jaxcopas.data.errors import FEWEST_STUDIES, InputError, Status
from jaxcopas.data.known import Known
from jaxcopas.data.moderators import ColumnsLike, Moderators, cluster_ids, moderators_from
from jaxcopas.data.moderators.columns import as_array, joined
from jaxcopas.data.studies import Studies, check_aligned, checked_mask, numbers, paired

# Studies, (y, se), (y, se, moderators) or (y, se, moderators, cluster). Anything else in a list of
# data sets, such as None, gets the status MALFORMED.
ListedDataSet: TypeAlias = "Studies | Iterable[ColumnsLike | None] | None"


class _Entry(NamedTuple):
    """One data set of a list."""

    y: np.ndarray
    se: np.ndarray
    moderators: Moderators
    cluster: np.ndarray | None
    arms: Arms | None
    informed: Studies | None


def parts_of(given: ListedDataSet) -> list:
    """y, se and any moderators, cluster and arms, unchecked; nothing if `given` has no parts."""
    if isinstance(given, Studies):
        arms = Arms.of(given.measure, given.summaries)
        return [given.y, given.se, given.moderators, given.cluster, arms]
    return list(given) if np.iterable(given) else []


def _entry(given: ListedDataSet) -> _Entry | None:
    """None if the data set is malformed."""
    try:
        y, se, *design = parts_of(given)
        moderators, cluster, arms = design + [None] * (3 - len(design))
        if not isinstance(arms, Arms | None):
            return None
        check_aligned(y, moderators, "moderators")
        check_aligned(y, cluster, "cluster")
        entry = _Entry(
            *paired(y, se),
            moderators_from({} if moderators is None else moderators),
            None if cluster is None else cluster_ids(cluster),
            arms if arms and len(arms.figures) == len(y) else None,
            given if isinstance(given, Studies) and given.is_informed else None,
        )
    except (TypeError, ValueError):
        return None
    columns = [entry.se, entry.cluster, *(c.values for c in entry.moderators.columns.values())]
    fits = all(column is None or column.shape == entry.y.shape for column in columns)
    return entry if fits and entry.y.ndim == 1 else None


def _refuse_dropping(moderators: Moderators) -> None:
    if moderators.drops_missing:
        raise InputError(
            "drop_missing is for one data set; for many, give a mask, or list studies that have "
            "been through read_studies or with_design"
        )


class Listed(DataSets):
    """Data sets of any sizes, copied end to end."""

    def __init__(self, pairs: Iterable[ListedDataSet]) -> None:
        entries = [_entry(pair) for pair in pairs]
        usable = [entry for entry in entries if entry is not None]
        self.sizes = np.array([0 if entry is None else len(entry.y) for entry in entries], int)
        self._y = np.concatenate([np.empty(0), *(entry.y for entry in usable)])
        self._se = np.concatenate([np.empty(0), *(entry.se for entry in usable)])
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.status = self._classify(self._y, self._se, self.sizes)
        self.status[np.array([entry is None for entry in entries], bool)] = Status.MALFORMED
        self.known = Known.of_studies([entry and entry.informed for entry in entries], self.sizes)
        self._join_designs(usable)
        self._classify_designs()
        if any(entry.arms for entry in usable):
            self.measures = np.array([e.arms.measure if e and e.arms else "" for e in entries])
            unknown = np.full(len(ROLES), np.nan)
            self._figures = np.concatenate(
                [e.arms.figures if e.arms else np.tile(unknown, (len(e.y), 1)) for e in usable]
            )

    def _join_designs(self, entries: list[_Entry]) -> None:
        kinds = {tuple(sorted(entry.moderators.terms)) for entry in entries}
        if len(kinds) > 1:
            first, second = (", ".join(kind) or "none" for kind in sorted(kinds)[:2])
            raise InputError(
                f"the data sets of a batch need the same moderators, but one has {first} and "
                f"another {second}"
            )
        for entry in entries:
            _refuse_dropping(entry.moderators)
        if entries and (first_set := entries[0].moderators).columns:
            columns = {
                name: joined([e.moderators.columns[name] for e in entries]).without_unused_levels()
                for name in first_set.columns
            }
            moderators = Moderators(columns, first_set.interactions)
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

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        if self.measures is None:
            return super().flat_figures(rows)
        return self._figures[self._index(rows)]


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
        self.sizes = np.empty(shape[0], int)
        self.status = np.empty(shape[0], np.int8)
        self._checksums = np.empty(shape[0], np.uint64)
        for rows in pieces(np.arange(shape[0]), SLAB_STUDIES // (shape[1] + 1) + 1):
            y, se, mask, self._checksums[rows] = self._read(rows)
            sizes = self.sizes[rows] = np.einsum("ij->i", mask, dtype=np.int32)
            # Picking out the studies is the slow part, and is needed only to name a fault.
            faulty = mask & ~(np.isfinite(y) & (se > 0) & (se < np.inf))
            picked = mask if faulty.any() else faulty
            self.status[rows] = self._classify(y[picked], se[picked], sizes)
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
        _refuse_dropping(given)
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

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """y, se, the mask, and a checksum of each row's studies to notice if they are changed."""
        is_run = len(rows) > 1 and (np.diff(rows) == 1).all()
        index = slice(rows[0], rows[-1] + 1) if is_run else rows
        y, se = (np.ascontiguousarray(array[index], float) for array in (self._y, self._se))
        mask = self._mask[index]
        used = mask.astype(np.uint64)
        of_y, of_se = (np.einsum("ij,ij->i", each.view(np.uint64), used) for each in (y, se))
        return y, se, mask, 3 * of_y + of_se

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, se, mask, checksums = self._read(rows)
        if (checksums != self._checksums[rows]).any():
            raise InputError(
                "the arrays given to fit_batch have changed since the fit, and intervals and "
                "tests read them again; pass copies if you reuse them"
            )
        places = np.flatnonzero(mask)
        return y.take(places), se.take(places)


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
