"""The figures of each study's two groups, which its own likelihood needs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

ROLES = ("events1", "n1", "events2", "n2")


class Arms(NamedTuple):
    """`figures` has one row a study and a column for each of `ROLES`, NaN where it is unknown."""

    measure: str
    figures: np.ndarray

    @classmethod
    def of(cls, measure: str | None, summaries: Mapping[str, np.ndarray]) -> "Arms | None":
        """None unless the measure and both groups' sizes are known."""
        if measure is None or not summaries.keys() >= {"n1", "n2"}:
            return None
        unknown = np.full(np.shape(summaries["n1"]), np.nan)
        return cls(measure, np.column_stack([summaries.get(role, unknown) for role in ROLES]))

    @property
    def summaries(self) -> dict[str, np.ndarray]:
        """The columns that are known, by role."""
        columns = zip(ROLES, self.figures.T, strict=True)
        return {role: values for role, values in columns if not np.isnan(values).all()}
