"""What every batch of data sets provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arms import ROLES
from jaxcopas.data.arrays import namespace
from jaxcopas.data.errors import FEWEST_STUDIES, MOST_STUDIES, InputError, Status
from jaxcopas.data.known import Known
from jaxcopas.data.moderators import Coding, Moderators, fewest_clusters, identifies_slopes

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
