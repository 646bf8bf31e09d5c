"""Many data sets, handed out a block at a time so that no copy of the whole batch is made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arms import ROLES, Arms
from jaxcopas.data.arrays import check_aligned, checked_mask, namespace, numbers, paired
from jaxcopas.data.columns import as_array, joined
from jaxcopas.data.errors import FEWEST_STUDIES, MOST_STUDIES, InputError, Status
from jaxcopas.data.known import Known
from jaxcopas.data.moderators import (
    Coding,
    ColumnsLike,
    Moderators,
    cluster_ids,
    fewest_clusters,
    identifies_slopes,
    moderators_from,
)
from jaxcopas.data.studies import Studies

# (y, se, mask), each of shape (data sets, width). The mask is false in the padding.
Block = tuple[np.ndarray, np.ndarray, np.ndarray]
# The same, but perhaps on a device.
ProgramBlock = tuple[ArrayLike, ArrayLike, ArrayLike]
_Sliceable = TypeVar("_Sliceable", np.ndarray, range, list, tuple)

# NumPy code works on a slab of data sets at a time, with about this many studies in all.
SLAB_STUDIES = 1 << 16


def padded_width(sizes: np.ndarray) -> np.ndarray:
    """Round sizes up to 32, 64, 96, 128, 192, 256, ...: each width is a compiled program."""
    power = 2 ** np.ceil(np.log2(np.maximum(sizes, 32))).astype(int)
    return np.where((power >= 128) & (sizes <= 0.75 * power), power * 3 // 4, power)


def faults_of(y: np.ndarray, se: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faults that `status_of` takes, for padded data sets in NumPy or JAX arrays."""
    xp = namespace(y)
    not_finite = ~(xp.isfinite(y) & xp.isfinite(se))
    return (mask & (se <= 0)).any(axis=1), (mask & not_finite).any(axis=1)


def status_of(sizes: np.ndarray, se_not_positive: np.ndarray, not_finite: np.ndarray) -> np.ndarray:
    """Each data set's status, from its size and whether any of its studies has each fault."""
    status = np.zeros(len(sizes), np.int8)
    status[se_not_positive] = Status.SE_NOT_POSITIVE
    status[not_finite] = Status.NOT_FINITE
    status[sizes < FEWEST_STUDIES] = Status.TOO_FEW_STUDIES
    status[sizes > MOST_STUDIES] = Status.TOO_MANY_STUDIES
    return status


def refuse_dropping(moderators: Moderators) -> None:
    if moderators.drops_missing:
        raise InputError(
            "drop_missing is for one data set; for many, give a mask, or list studies that have "
            "been through read_studies or with_design"
        )


class DataSets(ABC):
    """`sizes` and `status` hold one entry a data set.

    So does `measures`, if any data set has figures for its groups: its effect measure, or "".
    """

    sizes: np.ndarray
    status: np.ndarray
    coding = Coding({})
    clustered = False
    measures: np.ndarray | None = None
    known: Known | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects and standard errors of these data sets, end to end."""

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        """The coded moderators of these data sets, one row a study."""
        return np.empty((self.sizes[rows].sum(), 0))

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        """The cluster ids of these data sets, NaN if missing. Only if they are clustered."""
        return np.full(self.sizes[rows].sum(), np.nan)

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        """The `Arms.figures` of these data sets, one row a study."""
        return np.full((self.sizes[rows].sum(), len(ROLES)), np.nan)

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

    def program_block(self, rows: np.ndarray, width: int, size: int) -> ProgramBlock:
        """`block`, for a compiled program. Arrays on a device come filled to `size` rows."""
        return self.block(rows, width)

    def slots(self, rows: np.ndarray) -> np.ndarray:
        """Where the studies of each row go in a result with one value a study."""
        return np.arange(self.sizes[rows].max(initial=0)) < self.sizes[rows, None]

    def groups(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each padded width among `rows`, with the positions in `rows` that have it."""
        widths = padded_width(self.sizes[rows])
        for width in np.unique(widths):
            yield int(width), np.flatnonzero(widths == width)

    def slab_places(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Like `groups`, but with each group cut into slabs of about `SLAB_STUDIES` studies."""
        for width, places in self.groups(rows):
            for piece in pieces(places, max(SLAB_STUDIES // width, 1)):
                yield width, piece

    def slabs(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Block]]:
        """`rows` in slabs of one padded width, each with its block."""
        for width, places in self.slab_places(rows):
            yield rows[places], self.block(rows[places], width)

    def usable_slabs(self) -> Iterator[tuple[np.ndarray, Block]]:
        """The `slabs` of every data set whose status is OK."""
        return self.slabs(np.flatnonzero(self.status == Status.OK))

    def passing(self, rows: np.ndarray, test: Callable[..., ArrayLike]) -> np.ndarray:
        """For each of `rows`, ``test(y, se, mask)`` of padded arrays, with the studies anywhere.

        It may be compiled, so it must be hashable and take NumPy and JAX arrays alike.
        """
        found = np.empty(len(rows), bool)
        for width, places in self.slab_places(rows):
            found[places] = test(*self.block(rows[places], width))
        return found

    def _classify_designs(self) -> None:
        """Set the status of data sets whose only fault lies in their moderators or clusters."""
        slopes = len(self.moderator_names)
        if not (slopes or self.clustered):
            return
        for rows, (_, _, mask) in self.usable_slabs():
            width = mask.shape[1]
            if self.clustered:
                bad = self.cluster_block(rows, width).max(axis=1) + 1 < fewest_clusters(slopes)
                bad[np.nonzero(mask)[0][np.isnan(self.flat_clusters(rows))]] = True
                self.status[rows[bad]] = Status.UNUSABLE_CLUSTERS
            if slopes:
                bad = ~identifies_slopes(self.moderator_block(rows, width), mask)
                bad |= self.sizes[rows] < FEWEST_STUDIES + slopes
                self.status[rows[bad]] = Status.UNUSABLE_MODERATORS


def pieces(values: _Sliceable, size: int) -> list[_Sliceable]:
    """Consecutive slices of this size; the last may be shorter."""
    return [values[start : start + size] for start in range(0, len(values), size)]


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


def _status_end_to_end(y: np.ndarray, se: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    faults, ends = np.zeros((2, len(sizes)), bool), np.cumsum(sizes)
    for fault, bad in zip(faults, (se <= 0, ~(np.isfinite(y) & np.isfinite(se))), strict=True):
        fault[np.searchsorted(ends, np.flatnonzero(bad), side="right")] = True
    return status_of(sizes, *faults)


class Listed(DataSets):
    """Data sets of any sizes, copied end to end."""

    def __init__(self, pairs: Iterable[ListedDataSet]) -> None:
        entries = [_entry(pair) for pair in pairs]
        usable = [entry for entry in entries if entry is not None]
        self.sizes = np.array([0 if entry is None else len(entry.y) for entry in entries], int)
        self._y = np.concatenate([np.empty(0), *(entry.y for entry in usable)])
        self._se = np.concatenate([np.empty(0), *(entry.se for entry in usable)])
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.status = _status_end_to_end(self._y, self._se, self.sizes)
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
            refuse_dropping(entry.moderators)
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
