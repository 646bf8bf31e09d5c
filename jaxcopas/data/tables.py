"""The 2×2 tables and the group sizes that studies may carry."""

from typing import NamedTuple

import numpy as np

from jaxcopas.data.studies import Studies


class Counts(NamedTuple):
    """Each study's events and patients in the treated group and in the control group."""

    events1: np.ndarray
    n1: np.ndarray
    events2: np.ndarray
    n2: np.ndarray

    @property
    def events(self) -> np.ndarray:
        return self.events1 + self.events2

    @property
    def size(self) -> np.ndarray:
        return self.n1 + self.n2

    @property
    def cells(self) -> np.ndarray:
        """The four cells, along a first axis."""
        return np.array(
            [self.events1, self.n1 - self.events1, self.events2, self.n2 - self.events2]
        )

    @property
    def least(self) -> np.ndarray:
        """The fewest events that the margins allow the treated group."""
        return np.maximum(self.events - self.n2, 0)

    @property
    def most(self) -> np.ndarray:
        return np.minimum(self.events, self.n1)

    def take(self, rows: np.ndarray | slice) -> "Counts":
        return Counts(*(column[rows] for column in self))


def tables_of(studies: Studies) -> Counts | None:
    """None unless the effects were computed from counts."""
    if not studies.summaries.keys() >= set(Counts._fields):
        return None
    return Counts(*(np.asarray(studies.summaries[role], float) for role in Counts._fields))


def se_from_sizes(studies: Studies) -> np.ndarray | None:
    """√(1/n1 + 1/n2), an SMD's standard error at no effect. None for other studies."""
    if studies.measure != "SMD" or not studies.summaries.keys() >= {"n1", "n2"}:
        return None
    return np.sqrt(sum(1 / np.asarray(studies.summaries[role], float) for role in ("n1", "n2")))
