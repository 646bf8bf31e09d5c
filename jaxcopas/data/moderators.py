"""Moderators and cluster ids: columns of numbers or categories, and how they are coded."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

# One number or category for each study, with None or NaN where it is missing.
ColumnLike: TypeAlias = "ArrayLike | Sequence[float | str | None] | Column"
# One such column, or several.
ColumnsLike: TypeAlias = "ColumnLike | Mapping[str, ColumnLike] | DataFrame | Moderators"
# A number or a category for each moderator, by its name.
ModeratorValues: TypeAlias = Mapping[str, float | str]

# Moderators count as collinear if their matrix, with each column centred and scaled to length 1,
# has a singular value below this. Rounding would then decide the slopes.
_COLLINEAR = 1e-6


class Column(NamedTuple):
    """Numbers or, where there are `levels`, positions among them. NaN is a missing value."""

    values: np.ndarray
    levels: tuple[str, ...] | None = None

    def with_levels(self, levels: tuple[str, ...]) -> "Column":
        place = {level: index for index, level in enumerate(levels)}
        places = np.array([*(place.get(level, np.nan) for level in self.levels or ()), np.nan])
        return Column(places[np.nan_to_num(self.values, nan=-1).astype(int)], levels)

    def without_unused_levels(self, used: np.ndarray | np.bool_ | EllipsisType = ...) -> "Column":
        if self.levels is None:
            return self
        values = self.values[used]
        present = np.unique(values[~np.isnan(values)]).astype(int)
        return self.with_levels(tuple(self.levels[index] for index in present))


def _is_missing(value: Hashable) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, Real):
        return bool(np.isnan(float(value)))
    return value is None or str(value) in ("<NA>", "NaT")


def _alphabetical(levels: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(levels), key=lambda level: (level.casefold(), level)))


def as_array(values: ColumnsLike) -> np.ndarray:
    """Lists become arrays of objects, or NumPy would turn the numbers beside any text into text."""
    return np.asanyarray(values, dtype=None if hasattr(values, "dtype") else object)


def column_of(values: ColumnsLike, what: str) -> Column:
    """Text is categorical, its levels in alphabetical order; a pandas category keeps its own."""
    if isinstance(values, Column):
        return values
    categorical = getattr(values, "cat", values)
    if hasattr(categorical, "categories") and hasattr(categorical, "codes"):
        codes = np.asarray(categorical.codes)
        return Column(np.where(codes < 0, np.nan, codes), tuple(map(str, categorical.categories)))
    array = np.asarray(as_array(values))
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array)
    if array.dtype.kind in "biuf":
        return Column(array.astype(float))
    cells = [None if _is_missing(cell) else cell for cell in array.ravel()]
    present = [cell for cell in cells if cell is not None]
    if all(isinstance(cell, Real | np.bool_) for cell in present):
        return Column(np.array(cells, dtype=float).reshape(array.shape))
    if odd := [cell for cell in present if not isinstance(cell, str)]:
        raise InputError(f"{what} must hold numbers only or text only, but it has {odd[0]!r}")
    levels = _alphabetical(map(str, present))
    place = {level: index for index, level in enumerate(levels)}
    places = [np.nan if cell is None else place[cell] for cell in cells]
    return Column(np.array(places, dtype=float).reshape(array.shape), levels)


def columns_of(moderators: ColumnsLike, dimensions: int = 1) -> dict[str, Column]:
    """Named columns from a mapping, a data frame, or an array with one more axis than a column."""
    if isinstance(moderators, Moderators):
        return dict(moderators.columns)
    named: list[tuple[str, ColumnsLike]]
    if hasattr(moderators, "iloc") and getattr(moderators, "ndim", None) == 1:
        title = getattr(moderators, "name", None)
        named = [(title if isinstance(title, str) else "x1", moderators)]
    elif items := getattr(moderators, "items", None):
        named = [(str(name), values) for name, values in items()]
    elif hasattr(moderators, "categories"):
        named = [("x1", moderators)]
    else:
        array = as_array(moderators)
        if array.ndim not in (dimensions, dimensions + 1):
            raise InputError(
                "moderators must be an array with one row a study, a dict of columns or a data "
                f"frame, not {type(moderators).__name__} of shape {array.shape}"
            )
        parts = [array] if array.ndim == dimensions else np.moveaxis(array, -1, 0)
        named = [(f"x{place}", values) for place, values in enumerate(parts, 1)]
    names = [name for name, _ in named]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two moderators are named {repeated[0]!r}")
    if "theta" in names:
        raise InputError("'theta' is the name of the intercept; give the moderator another")
    return {name: column_of(values, f"the moderator {name!r}") for name, values in named}


def joined(columns: Sequence[Column]) -> Column:
    """The columns of several data sets end to end, with the levels of them all."""
    orders = {column.levels for column in columns}
    if len(orders) == 1:
        return Column(np.concatenate([column.values for column in columns]), orders.pop())
    if None in orders:
        raise InputError("a moderator holds numbers in some data sets and text in others")
    every = _alphabetical(level for order in orders for level in order or ())
    levels = next((c.levels for c in columns if len(c.levels or ()) == len(every)), None) or every
    return joined([column.with_levels(levels) for column in columns])


@dataclass(frozen=True)
class Coding:
    """Each moderator's levels, or None if it is numeric. The first level is the reference."""

    levels: Mapping[str, tuple[str, ...] | None]

    @property
    def names(self) -> tuple[str, ...]:
        """One for each slope: `year`, `design[rct]`."""
        return tuple(
            slope
            for name, levels in self.levels.items()
            for slope in ([name] if levels is None else [f"{name}[{x}]" for x in levels[1:]])
        )

    def row(self, values: ModeratorValues) -> np.ndarray:
        """The coded row of a study with these values, such as {"year": 1990, "design": "rct"}."""
        known = ", ".join(map(repr, self.levels)) or "none"
        if unknown := [name for name in values if name not in self.levels]:
            raise InputError(f"{unknown[0]!r} is not a moderator; the moderators are {known}")
        row: list[float] = []
        for name, levels in self.levels.items():
            if name not in values:
                raise InputError(f"give a value for every moderator ({known}); {name!r} has none")
            value = values[name]
            if levels is None:
                if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
                    raise InputError(f"the moderator {name!r} must be a number, not {value!r}")
                row.append(float(value))
            elif str(value) in levels:
                row.extend(float(level == str(value)) for level in levels[1:])
            else:
                choices = ", ".join(map(repr, levels))
                raise InputError(f"the moderator {name!r} must be one of {choices}, not {value!r}")
        return np.array(row)


@dataclass(frozen=True, eq=False)
class Moderators:
    """The checked moderators of a data set.

    Attributes
    ----------
    columns
        Each moderator by its name.
    """

    columns: Mapping[str, Column]

    @property
    def coding(self) -> Coding:
        """The levels of each moderator."""
        return Coding({name: column.levels for name, column in self.columns.items()})

    @property
    def names(self) -> tuple[str, ...]:
        """One for each slope: `year`, `design[rct]`."""
        return self.coding.names

    @cached_property
    def matrix(self) -> np.ndarray:
        """One row a study and one column for each of `names`, with no intercept."""
        parts = []
        for name, (values, levels) in self.columns.items():
            if levels is None:
                parts.append(values)
            elif len(levels) < 2:
                raise _constant(name)
            else:
                missing = np.isnan(values)
                parts += [np.where(missing, np.nan, values == i) for i in range(1, len(levels))]
        matrix = np.stack(np.broadcast_arrays(*parts), axis=-1)
        matrix.flags.writeable = False
        return matrix

    def values(self, name: str) -> list[float] | list[str]:
        """One moderator as it was given: a number or a level for each study."""
        values, levels = self.columns[name]
        return values.tolist() if levels is None else [levels[int(index)] for index in values]


def _constant(name: str) -> InputError:
    return InputError(f"the moderator {name!r} is the same in every study, so it has no slope")


def _unit_columns(matrix: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Centred columns of length 1, or 0 if constant to within rounding; (rows, studies, p)."""
    size = np.abs(matrix).max(axis=1, keepdims=True)
    scaled = matrix / np.where(size > 0, size, 1)
    centre = scaled.sum(axis=1, keepdims=True) / mask.sum(axis=1)[:, None, None]
    centred = (scaled - centre) * mask[..., None]
    length = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(length > 1e-10, length, np.inf)


def identifies_slopes(matrix: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each data set of a block, whether its moderators are finite, varied and not collinear."""
    finite = np.isfinite(matrix).all(axis=(1, 2))
    unit = _unit_columns(np.where(finite[:, None, None], matrix, 0), mask)
    return np.linalg.svd(unit, compute_uv=False)[:, -1] > _COLLINEAR


def _one_a_study(column: Column, what: str, mask: np.ndarray, name: Callable[[int], str]) -> Column:
    if column.values.shape != mask.shape:
        raise InputError(
            f"unequal lengths: {len(mask)} effects but {what} has shape {column.values.shape}"
        )
    kept = column._replace(values=column.values[mask])
    if (bad := ~np.isfinite(kept.values)).any():
        first, more = int(bad.argmax()), int(bad.sum()) - 1
        raise InputError(
            f"{what} is {'missing' if np.isnan(kept.values[first]) else 'infinite'} for "
            f"{name(first)}{f' and {more} more' if more else ''}; fill it in or leave the study out"
        )
    return kept.without_unused_levels()


def checked_moderators(
    moderators: ColumnsLike, mask: np.ndarray, name: Callable[[int], str], fewest: int
) -> Moderators | None:
    """The moderators of the studies in `mask`; `name(i)` names the ith of them in messages."""
    columns = {
        title: _one_a_study(column, f"the moderator {title!r}", mask, name)
        for title, column in columns_of(moderators).items()
    }
    if not columns:
        return None
    for title, column in columns.items():
        if not _unit_columns(column.values[None, :, None], mask[None, mask]).any():
            raise _constant(title)
    checked = Moderators(columns)
    names, count = checked.names, int(mask.sum())
    if count < fewest + len(names):
        raise InputError(
            f"at least {fewest + len(names)} studies are needed for the slopes of "
            f"{', '.join(map(repr, columns))} ({len(names)} in all), but there are {count}"
        )
    unit = _unit_columns(checked.matrix[None], mask[None, mask])[0]
    _, singular, directions = np.linalg.svd(unit, full_matrices=False)
    if singular[-1] <= _COLLINEAR:
        involved = np.abs(directions[singular <= _COLLINEAR]).max(axis=0) > 1e-4
        raise InputError(
            f"the moderators {', '.join(repr(names[i]) for i in np.flatnonzero(involved))} are "
            "collinear, so their slopes cannot be told apart; leave one out"
        )
    return checked


def cluster_ids(cluster: ColumnsLike) -> np.ndarray:
    """A number for each id, NaN where it is missing. Ids are only compared, never rounded."""
    array = as_array(cluster)
    if array.dtype.kind in "biuf":
        codes = np.unique(np.asarray(array), return_inverse=True)[1].reshape(array.shape)
        return np.where(np.isnan(np.asarray(array)) | np.ma.getmaskarray(array), np.nan, codes)
    seen: dict[Hashable, int] = {}
    try:
        ids = [np.nan if _is_missing(x) else seen.setdefault(x, len(seen)) for x in array.ravel()]
    except TypeError:
        raise InputError("cluster must hold one number or name for each study") from None
    return np.array(ids, dtype=float).reshape(array.shape)


def fewest_clusters(slopes: int) -> int:
    """One for θ, one for each slope, and one more to estimate the variation between clusters."""
    return slopes + 2


def checked_cluster(
    cluster: ColumnsLike, mask: np.ndarray, name: Callable[[int], str], slopes: int
) -> np.ndarray:
    """Codes from 0 for the clusters of the studies in `mask`."""
    ids = _one_a_study(Column(cluster_ids(cluster)), "the cluster", mask, name).values
    distinct, codes = np.unique(ids, return_inverse=True)
    if len(distinct) < fewest_clusters(slopes):
        raise InputError(
            f"at least {fewest_clusters(slopes)} clusters are needed"
            f"{' with these moderators' if slopes else ''}, but there are {len(distinct)}"
        )
    codes.flags.writeable = False
    return codes
