"""The ends of an interval that keeps every value which either of two likelihoods accepts."""

from typing import NamedTuple

import numpy as np

from jaxcopas.inference.engine import Engine, Fitted
from jaxcopas.inference.intervals import interval_ends, reaches_further


class Found(NamedTuple):
    """The `ends` and the bounds that set them, each of shape (2, data sets).

    `rise` is how far a likelihood rose above its maximum on the way.
    """

    ends: np.ndarray
    flags: np.ndarray
    rise: np.ndarray


def _by_one(
    fitted: Fitted, engine: Engine, name: str, cuts: np.ndarray, known: np.ndarray
) -> Found:
    count = len(fitted.rows)
    ends, flags, rise = np.full((2, count), np.nan), np.zeros((2, count), int), np.zeros(count)
    for at in fitted.estimated():
        ends[:, at], flags[:, at], rise[at] = interval_ends(
            engine, fitted.rows[at], fitted.peak.parameters[at], name, cuts[:, at], known[:, at]
        )
    return Found(ends, flags, rise)


def outermost(fitted: Fitted, name: str, cuts: np.ndarray, other_cuts: np.ndarray | None) -> Found:
    """At `cuts` in the fit's own likelihood, and at any `other_cuts` in the other."""
    unknown = np.full(cuts.shape, np.nan)
    if other_cuts is None:
        return _by_one(fitted, fitted.engine, name, cuts, unknown)
    # The other likelihood usually reaches further, and the fit's own then need only be checked.
    other = _by_one(fitted, fitted.other_engine, name, other_cuts, unknown)
    own = _by_one(fitted, fitted.engine, name, cuts, other.ends)
    further = reaches_further(own.ends, other.ends)
    ends, flags = (np.where(further, *both) for both in zip(own[:2], other[:2], strict=True))
    return Found(ends, flags, np.fmax(own.rise, other.rise))
