"""The moderators of a data set."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators.coding import Coding, Term
from jaxcopas.data.moderators.columns import Column, PlainColumns, column_of, named_columns

if TYPE_CHECKING:
    from pandas import Index


class Category(NamedTuple):
    """A categorical moderator.

    Attributes
    ----------
    levels
        Those that the studies have, in order.
    reference
        The level that the others are compared with.
    codes
        Each study's level, as a position among `levels`, or -1 if it is missing.
    """

    levels: tuple[str, ...]
    reference: str
    codes: np.ndarray

    def members(self, level: str) -> np.ndarray:
        """True for the studies of this level."""
        return self.codes == self.levels.index(level)


@dataclass(frozen=True, eq=False)
class Moderators:
    """The moderators of a data set, as `Studies` carry them and `code_moderators` returns them.

    Attributes
    ----------
    columns
        Each moderator by its name.
    interactions
        For each interaction, the names of its moderators.
    drops_missing
        Whether a study that lacks a value is to be left out, and not refused.
    is_reviewed
        Whether any doubts about the values have been warned of already.
    indexes
        The row labels of the pandas objects that they came from, until the effects are matched.

    Examples
    --------
    >>> moderators = jc.code_moderators({"site": ["b", "a", "c", "a"]}, reference={"site": "b"})
    >>> moderators.names
    ('site[a]', 'site[c]')
    >>> moderators.categorical["site"]
    Category(levels=('a', 'b', 'c'), reference='b', codes=array([1, 0, 2, 0]))
    >>> moderators.subgroup_rows("site")
    {'a': array([1., 0.]), 'b': array([0., 0.]), 'c': array([0., 1.])}
    """

    columns: Mapping[str, Column]
    interactions: tuple[Term, ...] = ()
    drops_missing: bool = False
    is_reviewed: bool = False
    indexes: "tuple[Index, ...]" = ()

    def __post_init__(self) -> None:
        if "theta" in self.columns:
            raise InputError("'theta' is the name of the intercept; give the moderator another")

    @property
    def coding(self) -> Coding:
        """The levels and the reference of each moderator, and the interactions."""
        return Coding(
            {name: column.levels for name, column in self.columns.items()},
            {name: c.reference for name, c in self.columns.items() if c.reference is not None},
            self.interactions,
        )

    @property
    def terms(self) -> tuple[str, ...]:
        """The moderators and then their interactions: `year`, `design`, `year:design`."""
        return tuple(map(":".join, self.coding.terms))

    @property
    def names(self) -> tuple[str, ...]:
        """One for each slope: `year`, `design[rct]`, `year:design[rct]`."""
        return self.coding.names

    @cached_property
    def matrix(self) -> np.ndarray:
        """One row a study and one column for each of `names`, with no intercept."""
        for name, column in self.columns.items():
            if column.levels is not None and len(column.levels) < 2:
                raise constant(name)
        matrix = self.coding.matrix(self._values)
        matrix.flags.writeable = False
        return matrix

    @property
    def _values(self) -> dict[str, np.ndarray]:
        return {name: column.values for name, column in self.columns.items()}

    @property
    def categorical(self) -> dict[str, Category]:
        """The categorical moderators by name, each with its `levels`, `reference` and `codes`."""
        reference = self.coding.reference
        return {
            name: Category(c.levels, reference(name), np.nan_to_num(c.values, nan=-1).astype(int))
            for name, c in self.columns.items()
            if c.levels is not None
        }

    def values(self, name: str) -> list[float] | list[str]:
        """One moderator as it was given.

        Parameters
        ----------
        name
            That of a moderator.

        Returns
        -------
        list
            A number or a level for each study; NaN or "" where it is missing.
        """
        if (category := self.categorical.get(name)) is None:
            return self.columns[name].values.tolist()
        return [category.levels[code] if code >= 0 else "" for code in category.codes]

    def subgroup_rows(self, name: str) -> dict[str, np.ndarray]:
        """Each subgroup's coded row x, at which its effect is θ + xᵀβ.

        Parameters
        ----------
        name
            That of a categorical moderator.

        Returns
        -------
        dict
            By level, in order: the mean row of `matrix` if every study had that level. So the
            other moderators are at their average over all the studies.
        """
        if (category := self.categorical.get(name)) is None:
            known = ", ".join(map(repr, self.categorical)) or "none"
            raise InputError(f"{name!r} is not a categorical moderator; those are {known}")
        coding, count = self.coding, len(category.codes)
        return {
            level: coding.matrix(self._values | {name: np.full(count, float(index))}).mean(axis=0)
            for index, level in enumerate(category.levels)
        }


# One column or several, coded or not.
ColumnsLike: TypeAlias = "PlainColumns | Moderators"


def constant(name: str) -> InputError:
    return InputError(f"the moderator {name!r} is the same in every study, so it has no slope")


def moderators_from(given: ColumnsLike, dimensions: int = 1) -> Moderators:
    """Whatever a user passes as moderators, unchecked. A column has this many dimensions."""
    if isinstance(given, Moderators):
        return given
    named = named_columns(given, dimensions)
    return Moderators({name: column_of(x, f"the moderator {name!r}") for name, x in named.items()})
