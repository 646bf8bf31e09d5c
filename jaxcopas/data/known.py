"""What is known of the studies that are missing, and of those that could not have been."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import numbers
from jaxcopas.data.checks import each, require
from jaxcopas.data.errors import MOST_STUDIES, InputError

# The number of studies in all, or the pair (least, most).
Total: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike]
# For each study or, with many data sets, a row or a list for each.
ByStudy: TypeAlias = ArrayLike | Sequence[ArrayLike]


@dataclass(frozen=True, eq=False)
class Known:
    """One row a data set, of `sizes` published studies.

    `stated` holds the least and the most for N, or NaN. `exempt` has the studies at the front of
    each row. Of the `listed` unpublished studies, `unpublished_se` holds those standard errors that
    are known, and then NaN.
    """

    sizes: np.ndarray
    stated: np.ndarray
    exempt: np.ndarray
    listed: np.ndarray
    unpublished_se: np.ndarray

    @classmethod
    def nothing(cls, sizes: np.ndarray) -> "Known":
        count = len(sizes)
        unstated, none = np.full((count, 2), np.nan), np.empty((count, 0))
        return cls(sizes, unstated, none.astype(bool), np.zeros(count, int), none)

    @classmethod
    def of_lists(
        cls,
        sizes: np.ndarray,
        stated: ArrayLike,
        exempt: Sequence[ArrayLike],
        unpublished_se: Sequence[ArrayLike],
    ) -> "Known":
        """From an entry for each data set."""
        listed = np.array(list(map(np.size, unpublished_se)))
        table = np.sort(as_table(unpublished_se, np.nan), axis=1)
        return cls(sizes, np.array(stated, float), as_table(exempt, 0) > 0, listed, table)

    def of_rows(self, rows: np.ndarray) -> "Known":
        return Known(*(field[rows] for field in vars(self).values()))

    @property
    def totals(self) -> np.ndarray:
        """The least and the most for N. Unless N is stated, a list of unpublished ones is whole."""
        seen = self.sizes + self.listed
        default = np.column_stack([seen, np.where(self.listed > 0, seen, np.inf)])
        return np.where(np.isnan(self.stated), default, self.stated)

    @property
    def is_exact(self) -> np.ndarray:
        """Whether each data set's N is known, and not only bounded."""
        return np.equal(*self.totals.T)

    @property
    def bounds_total(self) -> np.ndarray:
        """Whether anything is known of each data set's N."""
        least, most = self.totals.T
        return (least > self.sizes) | (most < np.inf)

    def exempt_block(self, rows: np.ndarray, width: int) -> np.ndarray:
        exempt = self.exempt[rows, :width]
        return np.pad(exempt, ((0, 0), (0, width - exempt.shape[1])))

    def usable_se(self, moderated: bool) -> np.ndarray:
        """The `unpublished_se` that the likelihood can use.

        A list that may be only a part of what is missing need not be typical of it, and with
        moderators a study's chance of publication depends on values that are not known.
        """
        usable = self.is_exact[:, None] & (not moderated)
        se = np.where(usable, self.unpublished_se, np.nan)
        return se[:, : np.isfinite(se).sum(axis=1).max(initial=0)]


def as_table(rows: Sequence[ArrayLike], filler: float = np.nan) -> np.ndarray:
    """Lists of any lengths, padded to the longest."""
    lengths = np.array([np.size(row) for row in rows], int)
    table = np.full((len(rows), lengths.max(initial=0)), filler, float)
    table[np.arange(table.shape[1]) < lengths[:, None]] = np.concatenate([(), *rows])
    return table


def _as_rows(values: ByStudy, name: str, count: int) -> np.ndarray:
    """One row for each data set. A flat list is shared by all."""
    if isinstance(values, list | tuple) and any(map(np.iterable, values)):
        values = as_table([numbers(row, name).ravel() for row in values])
    table = np.atleast_2d(numbers(cast(ArrayLike, values), name))
    if table.ndim != 2 or len(table) not in (1, count):
        rows = "" if count == 1 else f", or one such list for each of the {count} data sets"
        raise InputError(f"{name} must be a list of values{rows}, not of shape {table.shape}")
    return np.broadcast_to(table, (count, table.shape[1]))


def checked_total(N: Total, count: int) -> np.ndarray:
    """The least and the most for N, with a row for each of `count` data sets."""
    is_pair = isinstance(N, tuple) or (isinstance(N, list) and (count == 1 or N[-1:] == [np.inf]))
    ends = list(N) if is_pair and isinstance(N, tuple | list) else [N, N]
    if len(ends) != 2:
        raise InputError(f"N must be a number, or a pair such as (73, math.inf), not {N!r}")
    least, most = (each(np.asarray(end), "N", count) for end in ends)
    for end in (least, most):
        require(end == end.round(), end, "N", "a whole number")
    require(least < 1e9, least, "N, or the least for it,", "below a billion")
    require(most >= least, most, "the most for N", "no less than the least")
    return np.column_stack([least, most])


def checked_exempt(exempt: ByStudy, slots: np.ndarray) -> np.ndarray:
    """True or false for each of `slots`, which marks where the studies lie in the arrays given."""
    if isinstance(exempt, str):
        raise InputError(
            f"exempt must be true or false for each study; to name the column {exempt!r}, use "
            "read_studies(..., exempt=...)"
        )
    if isinstance(exempt, list | tuple) and any(map(np.iterable, exempt)):
        lengths, sizes = [np.size(row) for row in exempt], slots.sum(axis=1).tolist()
        if lengths not in (sizes, [slots.shape[1]] * len(slots)):
            raise InputError("exempt must have one value for each study of each data set")
        if lengths == sizes:
            values, exempt = (
                [numbers(row, "exempt").ravel() for row in exempt],
                np.zeros(slots.shape),
            )
            exempt[slots] = np.concatenate(values)
    table = _as_rows(exempt, "exempt", len(slots))
    if table.shape != slots.shape:
        raise InputError(
            f"exempt must be true or false for each of the {slots.shape[1]} studies, but it has "
            f"{table.shape[1]} values"
        )
    require((table == 0) | (table == 1) | ~slots, table, "exempt", "true or false for each study")
    return table == 1


def checked_unpublished(unpublished_se: ByStudy, count: int, padded: bool) -> np.ndarray:
    """A row for each of `count` data sets. If they are `padded`, NaN marks an empty place."""
    table = np.sort(_as_rows(unpublished_se, "unpublished_se", count), axis=1)
    valid = ((table > 0) & (table < np.inf)) | (np.isnan(table) & padded)
    rule = "positive (count a study of unknown precision in N instead)"
    require(valid, table, "each of unpublished_se", rule)
    table = table[:, : np.isfinite(table).sum(axis=1).max(initial=0)]
    if table.shape[1] > MOST_STUDIES:
        raise InputError(
            f"unpublished_se can list at most {MOST_STUDIES:,} studies; give N instead"
        )
    return table
