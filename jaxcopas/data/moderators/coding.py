"""From the moderators' values to one column for each slope."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from numbers import Real
from typing import TypeAlias

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators.columns import level_name

# A number or a category for each moderator, by its name.
ModeratorValues: TypeAlias = Mapping[str, float | str]
# The moderators that are multiplied: one for a main effect, and more for an interaction.
Term: TypeAlias = tuple[str, ...]

# The time and memory of a fit grow with the cube of this.
MOST_SLOPES = 50
# A search is compiled with a term for each pair of parameters: past this, for many minutes.
MOST_SELECTION_SLOPES = 30


@dataclass(frozen=True)
class Coding:
    """Each moderator's levels, or None if it is numeric, and the interactions among them.

    The reference is the first level, unless `references` names another.
    """

    levels: Mapping[str, tuple[str, ...] | None]
    references: Mapping[str, str] = field(default_factory=dict)
    interactions: tuple[Term, ...] = ()

    @property
    def terms(self) -> tuple[Term, ...]:
        return *((name,) for name in self.levels), *self.interactions

    def reference(self, name: str) -> str:
        levels, chosen = self.levels[name] or ("",), self.references.get(name)
        return chosen if chosen is not None and chosen in levels else levels[0]

    def _compared(self, name: str) -> dict[str, int | None]:
        """A moderator's slopes by name, each with the position of its level if it has one."""
        levels, reference = self.levels[name], self.reference(name)
        if levels is None:
            return {name: None}
        return {f"{name}[{x}]": index for index, x in enumerate(levels) if x != reference}

    @property
    def names(self) -> tuple[str, ...]:
        """One for each slope: `year`, `design[rct]`, `year:design[rct]`."""
        return tuple(
            ":".join(parts) for term in self.terms for parts in product(*map(self._compared, term))
        )

    def refuse_too_many(self) -> None:
        counts = {":".join(t): math.prod(len(self._compared(x)) for x in t) for t in self.terms}
        if (total := sum(counts.values())) > MOST_SLOPES:
            largest = max(counts, key=counts.__getitem__)
            advice = "leave some moderators out"
            if counts[largest] > 1:
                advice = (
                    f"{largest!r} alone needs {counts[largest]:,}, so merge its levels or, if it "
                    "tells which effects belong together, make it the cluster"
                )
            raise InputError(
                f"at most {MOST_SLOPES} slopes can be fitted, but the moderators need {total:,}; "
                + advice
            )

    def matrix(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """A last axis for `names`, from each moderator's numbers or positions among its levels."""
        self.refuse_too_many()
        coded = {
            name: [
                own if index is None else np.where(np.isnan(own), np.nan, own == index)
                for index in self._compared(name).values()
            ]
            for name, own in values.items()
        }
        columns = [
            reduce(np.multiply, parts)
            for term in self.terms
            for parts in product(*(coded[name] for name in term))
        ]
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)

    def row(self, values: ModeratorValues) -> np.ndarray:
        """The coded row of a study with these values, such as {"year": 1990, "design": "rct"}."""
        known = ", ".join(map(repr, self.levels)) or "none"
        if unknown := [name for name in values if name not in self.levels]:
            raise InputError(f"{unknown[0]!r} is not a moderator; the moderators are {known}")
        if lacking := [name for name in self.levels if name not in values]:
            raise InputError(f"give a value for every moderator ({known}); {lacking[0]!r} has none")
        return self.matrix({name: np.array(self._place(name, x)) for name, x in values.items()})

    def _place(self, name: str, value: float | str) -> float:
        levels = self.levels[name]
        if levels is None:
            if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
                raise InputError(f"the moderator {name!r} must be a number, not {value!r}")
            return float(value)
        for spelling in (str(value), level_name(value)):
            if spelling in levels:
                return float(levels.index(spelling))
        choices = ", ".join(map(repr, levels))
        raise InputError(f"the moderator {name!r} must be one of {choices}, not {value!r}")
