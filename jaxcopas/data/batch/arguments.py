"""From the arguments of a method to its data sets."""

from collections.abc import Callable, Sequence
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from jaxcopas.data.batch.base import Block, DataSets
from jaxcopas.data.batch.kinds import Listed, Padded
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.studies import (
    Studies,
    checked_studies,
)


def _one_a_data_set(values: Any, name: str, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"with a list of {count} data sets, {name} must list one entry for each")
    return list(values)


def _listed(sets: Any, moderators: Any, cluster: Any) -> Listed:
    """Data sets, with moderators or clusters listed beside them in place of their own."""
    if moderators is None and cluster is None:
        return Listed(sets)

    def extended(given: Any, *design: Any) -> Any:
        if isinstance(given, Studies):
            given = given.y, given.se, given.moderators, given.cluster
        if not np.iterable(given):
            return None
        parts = zip_longest(given, (None, None, *design))
        return [own if new is None else new for own, new in parts]

    sets = list(sets)
    moderators = _one_a_data_set(moderators, "moderators", len(sets))
    return Listed(map(extended, sets, moderators, _one_a_data_set(cluster, "cluster", len(sets))))


def data_sets(
    y: Any, se: Any = None, mask: Any = None, moderators: Any = None, cluster: Any = None
) -> DataSets:
    """Padded arrays, a list of (y, se) pairs or of Studies, or a list of each."""
    if isinstance(y, DataSets):
        if moderators is not None or cluster is not None:
            raise InputError("these data sets carry their own moderators and clusters")
        return y
    if se is None:
        if mask is not None or getattr(y, "ndim", 3) != 3 or not np.iterable(y):
            raise InputError("give y and se, or one list of (y, se) pairs")
        return _listed(y, moderators, cluster)
    if mask is None and isinstance(y, list | tuple) and isinstance(se, list | tuple):
        if len(y) != len(se):
            raise InputError(f"unequal lengths: y lists {len(y)} data sets and se {len(se)}")
        if not y or np.iterable(y[0]):
            return _listed(zip(y, se, strict=True), moderators, cluster)
    return Padded(y, se, mask, moderators, cluster)


def one_or_many(
    y: Any, se: Any, mask: Any, moderators: Any = None, cluster: Any = None
) -> tuple[DataSets, bool]:
    """The data sets, and whether just one was given. That one is refused if it is unusable."""
    if isinstance(getattr(y, "studies", None), Studies):  # a fit
        y = y.studies
    if isinstance(y, Studies):
        studies = y.with_design(moderators, cluster)
        y, se, moderators, cluster = studies.y, studies.se, studies.moderators, studies.cluster
    if se is None or (np.iterable(y) and any(map(np.iterable, islice(y, 1)))):
        return data_sets(y, se, mask, moderators, cluster), False
    return Listed([checked_studies(y, se, mask=mask, moderators=moderators, cluster=cluster)]), True


def say_ignored(method: str, data: DataSets | Studies, *, clusters: bool = True) -> None:
    """Warn that `method` does not use the moderators, or the clusters, that the data carry."""
    if isinstance(data, Studies):
        data = Listed([data])
    ignored = ["moderators"] * bool(data.moderator_names) + ["clusters"] * (
        clusters and data.clustered
    )
    if ignored:
        warn(f"{method} ignores the {' and '.join(ignored)} of these studies")


def each_data_set(
    name: str, kind: Any, statistic: Callable[[Block], Sequence[np.ndarray]], *given: Any
) -> Any:
    """A NamedTuple `kind` of numbers for one data set, or of arrays for many, NaN if unusable.

    For a method, `name`, that uses only the effects and standard errors of (y, se, mask).
    """
    data, single = one_or_many(*given)
    say_ignored(name, data)
    results = np.full((len(kind._fields), len(data)), np.nan)
    for rows, block in data.slabs(np.flatnonzero(data.status == Status.OK)):
        results[:, rows] = statistic(block)
    return kind(*(results[:, 0].tolist() if single else results))
