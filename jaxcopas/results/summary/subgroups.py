"""The effect in each level of a categorical moderator."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcopas.inference.moderated import Shifted
from jaxcopas.inference.pooling import RandomEffects
from jaxcopas.methods.average.result import Average
from jaxcopas.results.comparison import MethodEffect, average_estimate, fit_estimate

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit

# Each subgroup takes an interval of its own.
MOST_LEVELS = 12


class Subgroup(NamedTuple):
    """The effects are with any other moderators at their average over all the studies."""

    moderator: str
    level: str
    members: np.ndarray
    uncorrected: MethodEffect
    corrected: MethodEffect
    averaged: MethodEffect | None

    @property
    def effects(self) -> list[MethodEffect]:
        return [self.uncorrected, *filter(None, [self.averaged]), self.corrected]


def _averaged_at(average: Average, origin: np.ndarray, level: float) -> MethodEffect:
    """The priors refer to the studies' average, so they stay the same as the origin moves."""
    moved: Average = Average(
        Shifted(average._data.reported, origin), average._priors, average.studies
    )
    return average_estimate(moved, level, intercept=True)


def subgroups(
    fit: "Fit", plain: RandomEffects, average: Average | None, level: float, calibration: str
) -> Iterator[Subgroup]:
    if (moderators := fit.studies.moderators) is None or "theta" in fit.hold:
        return
    for name, category in moderators.categorical.items():
        if len(category.levels) > MOST_LEVELS:
            continue
        for label, origin in moderators.subgroup_rows(name).items():
            effect = plain._contrast(np.append(1, origin))
            ends = effect.confint(level)
            yield Subgroup(
                moderator=name,
                level=label,
                members=category.members(label),
                uncorrected=MethodEffect("Uncorrected", "no correction", effect.estimate, *ends),
                corrected=fit_estimate(fit, fit._effect_at(origin, level, calibration)),
                averaged=_averaged_at(average, origin, level) if average else None,
            )
