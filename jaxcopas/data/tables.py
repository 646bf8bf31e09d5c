"""The 2×2 tables and the group sizes that studies may carry."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from jaxcopas.data.arrays import namespace
from jaxcopas.data.studies import Studies

if TYPE_CHECKING:
    from jax import Array

Values = TypeVar("Values", "Array", np.ndarray)


@dataclass(frozen=True, eq=False)
class Cells(Generic[Values]):
    """The patients with and without the event in each group. They need not be whole numbers."""

    events1: Values
    others1: Values
    events2: Values
    others2: Values

    @classmethod
    def of(cls, events1: Values, n1: Values, events2: Values, n2: Values) -> "Cells[Values]":
        """From each group's events and patients."""
        # Products of counts overflow as integers.
        a, c = events1 * 1.0, events2 * 1.0
        return cls(a, n1 * 1.0 - a, c, n2 * 1.0 - c)

    @property
    def each(self) -> list[Values]:
        return [self.events1, self.others1, self.events2, self.others2]

    @property
    def n1(self) -> Values:
        return self.events1 + self.others1

    @property
    def n2(self) -> Values:
        return self.events2 + self.others2

    @property
    def sizes(self) -> tuple[Values, Values]:
        return self.n1, self.n2

    @property
    def size(self) -> Values:
        return self.n1 + self.n2

    @property
    def events(self) -> Values:
        return self.events1 + self.events2

    @property
    def are_counts(self) -> Values:
        """Whether each table's cells are whole numbers, 0 or more."""
        xp = namespace(self.events1)
        cells = xp.stack(self.each)
        return ((cells >= 0) & (cells == xp.round(cells)) & xp.isfinite(cells)).all(axis=0)

    def plus(self, amount: Values | float) -> "Cells[Values]":
        return Cells(*(cell + amount for cell in self.each))

    def take(self, rows: np.ndarray | slice) -> "Cells[Values]":
        return Cells(*(cell[rows] for cell in self.each))


def tables_of(studies: Studies) -> Cells[np.ndarray] | None:
    """None unless the effects were computed from counts."""
    roles = "events1", "n1", "events2", "n2"
    if not studies.summaries.keys() >= set(roles):
        return None
    return Cells.of(*(np.asarray(studies.summaries[role], float) for role in roles))


def se_from_sizes(studies: Studies) -> np.ndarray | None:
    """√(1/n1 + 1/n2), an SMD's standard error at no effect. None for other studies."""
    if studies.measure != "SMD" or not studies.summaries.keys() >= {"n1", "n2"}:
        return None
    return np.sqrt(sum(1 / np.asarray(studies.summaries[role], float) for role in ("n1", "n2")))
