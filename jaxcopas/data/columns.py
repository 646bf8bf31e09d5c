"""Columns of numbers or categories, from whatever holds them."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from operator import attrgetter
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame, Index


_DITTO = {'"', '""', "''", "〃", "”", "“", "„", "″", ",,", '-"-'}
_DITTO |= {"ditto", "do.", "idem", "ibid", "ibid.", "as above", "same as above"}
_CODE = re.compile(r"-[19]|9|-?(9+[6-9]|88+|77+|666+)|-?9+\.9+")
USED_AS_A_FIGURE = (
    "which is used as a figure; if it stands for a missing value, leave the cell empty"
)


def is_ditto(text: str) -> bool:
    return text.strip().casefold() in _DITTO


def looks_like_code(value: float) -> bool:
    """Whether it is among the numbers that are used for a missing value."""
    return (value == -1 or abs(value) >= 9) and bool(_CODE.fullmatch(f"{value:.15g}"))


def is_blatant(value: float) -> bool:
    """Whether it is a code that is seldom a real figure."""
    return bool(re.fullmatch(r"-99+(\.9+)?|999+(\.9+)?", f"{value:.15g}"))


# One number or category for each study, with None or NaN where it is missing.
ColumnLike: TypeAlias = "ArrayLike | Sequence[float | str | None] | Column"
# One such column, or several.
PlainColumns: TypeAlias = "ColumnLike | Mapping[str, ColumnLike] | DataFrame"
# Names a study in a message, given its position.
Namer: TypeAlias = Callable[[int], str]


class Column(NamedTuple):
    """Numbers or, where there are `levels`, positions among them. NaN is a missing value.

    `reference` is the level that the user chose to compare the others with, and `is_declared`
    says that the user asked for categories, so that they are no guess.
    """

    values: np.ndarray
    levels: tuple[str, ...] | None = None
    reference: str | None = None
    is_declared: bool = False

    def with_levels(self, levels: tuple[str, ...]) -> "Column":
        place = {level: index for index, level in enumerate(levels)}
        places = np.array([*(place.get(level, np.nan) for level in self.levels or ()), np.nan])
        values = places[np.nan_to_num(self.values, nan=-1).astype(int)]
        return self._replace(values=values, levels=levels)

    def without_unused_levels(self, used: np.ndarray | np.bool_ | EllipsisType = ...) -> "Column":
        if self.levels is None:
            return self
        values = self.values[used]
        present = np.unique(values[~np.isnan(values)]).astype(int)
        return self.with_levels(tuple(self.levels[index] for index in present))

    def take(self, mask: np.ndarray, what: str) -> "Column":
        """The studies in `mask`, with the levels that they have."""
        if self.values.shape != mask.shape:
            raise InputError(
                f"unequal lengths: {len(mask)} effects but {what} has shape {self.values.shape}"
            )
        return self._replace(values=self.values[mask]).without_unused_levels()

    def require_finite(self, what: str, name: Namer) -> None:
        if (bad := ~np.isfinite(self.values)).any():
            first, more = int(bad.argmax()), int(bad.sum()) - 1
            raise InputError(
                f"{what} is {'missing' if np.isnan(self.values[first]) else 'infinite'} for "
                f"{name(first)}{f' and {more} more' if more else ''}; fill it in or leave the "
                "study out"
            )

    def with_reference(self, level: str | float, name: str) -> "Column":
        levels, wanted = self.without_unused_levels().levels or (), level_name(level)
        alike = [each for each in levels if each.casefold() == wanted.casefold()]
        if wanted not in levels and len(alike) != 1:
            raise InputError(
                f"the reference of {name!r} must be one of its levels, "
                f"{', '.join(map(repr, levels[:20]))}, not {wanted!r}"
            )
        return self._replace(reference=wanted if wanted in levels else alike[0])


def is_absent(value: Hashable) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, Real):
        return bool(np.isnan(float(value)))
    return value is None or str(value) in ("<NA>", "NaT")


def alphabetical(levels: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(levels), key=lambda level: (level.casefold(), level)))


def in_natural_order(levels: Iterable[str]) -> tuple[str, ...]:
    """By size if they all start with a number, as 2, 5 and 10+ do; otherwise alphabetical."""
    ordered = alphabetical(levels)
    starts = {level: re.match(r"-?[0-9]+([.,][0-9]+)?", level) for level in ordered}
    sizes = {level: float(start[0].replace(",", ".")) for level, start in starts.items() if start}
    return tuple(sorted(ordered, key=sizes.__getitem__)) if len(sizes) == len(ordered) else ordered


def level_name(value: object) -> str:
    """The level that a code stands for: 2, 2.0 and '2.0' are all '2'."""
    return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", str(value))


def column_of_levels(texts: Sequence[str | None], levels: tuple[str, ...]) -> Column:
    place = {level: index for index, level in enumerate(levels)}
    return Column(np.array([np.nan if x is None else place[x] for x in texts], float), levels)


def refuse_ditto(cells: Iterable[Hashable], what: str) -> None:
    if marks := [cell for cell in cells if isinstance(cell, str) and is_ditto(cell)]:
        raise InputError(
            f"{what} has the ditto mark {marks[0]!r}; write the value out, or let read_studies "
            "read the table"
        )


def as_array(values: object) -> np.ndarray:
    """Lists become arrays of objects, or NumPy would turn the numbers beside any text into text."""
    return np.asanyarray(values, dtype=None if hasattr(values, "dtype") else object)


def column_of(values: PlainColumns, what: str, as_levels: bool = False) -> Column:
    """Text is categorical, its levels in alphabetical order; a pandas category keeps its own.

    With `as_levels`, numbers are categories too.
    """
    if isinstance(values, Column):
        return values
    categorical = getattr(values, "cat", values)
    if hasattr(categorical, "categories") and hasattr(categorical, "codes"):
        codes, levels = np.asarray(categorical.codes), tuple(map(str, categorical.categories))
        return Column(np.where(codes < 0, np.nan, codes), levels, is_declared=True)
    array = np.asarray(as_array(values))
    if array.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations; give numbers, such as years")
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array)
    if array.dtype.kind in "biuf" and not as_levels:
        return Column(array.astype(float))
    cells = [None if is_absent(cell) else cell for cell in array.ravel()]
    present = [cell for cell in cells if cell is not None]
    if not as_levels:
        if all(isinstance(cell, Real | np.bool_) for cell in present):
            return Column(np.array(cells, dtype=float).reshape(array.shape))
        if odd := [cell for cell in present if not isinstance(cell, str)]:
            raise InputError(f"{what} must hold numbers only or text only, but it has {odd[0]!r}")
    spelled, order = (level_name, in_natural_order) if as_levels else (str, alphabetical)
    levels = order(map(spelled, present))
    refuse_ditto(levels, what)
    places = column_of_levels([None if cell is None else spelled(cell) for cell in cells], levels)
    return Column(places.values.reshape(array.shape), levels, is_declared=as_levels)


def named_columns(moderators: PlainColumns, dimensions: int = 1) -> dict[str, PlainColumns]:
    """The columns of a mapping, a data frame, or an array with one more axis than a column."""
    named: list[tuple[str, PlainColumns]]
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
    if repeated := [name for name, count in Counter(n for n, _ in named).items() if count > 1]:
        raise InputError(f"two moderators are named {repeated[0]!r}")
    return dict(named)


def indexes_of(given: PlainColumns) -> "tuple[Index, ...]":
    """The row labels of any pandas objects among these columns."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    return tuple(attrgetter("index")(part) for part in parts if hasattr(part, "iloc"))


def joined(columns: Sequence[Column]) -> Column:
    """The columns of several data sets end to end, with the levels of them all."""
    references = {column.reference for column in columns if column.reference is not None}
    if len(references) > 1:
        chosen = " and ".join(map(repr, sorted(references)))
        raise InputError(f"the data sets of a batch need one reference level, not {chosen}")
    orders = {column.levels for column in columns}
    if len(orders) == 1:
        values = np.concatenate([column.values for column in columns])
        return Column(values, orders.pop(), min(references, default=None))
    if None in orders:
        raise InputError("a moderator holds numbers in some data sets and text in others")
    every = alphabetical(level for order in orders for level in order or ())
    levels = next((c.levels for c in columns if len(c.levels or ()) == len(every)), None) or every
    return joined([column.with_levels(levels) for column in columns])
