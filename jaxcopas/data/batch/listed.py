"""Data sets that are given as a list."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcopas.data.arms import ROLES, Arms
from jaxcopas.data.batch.base import (
    DataSets,
    refuse_dropping,
    status_of,
)
from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.inputs import check_aligned, paired
from jaxcopas.data.known import Known
from jaxcopas.data.moderators import ColumnsLike, Moderators, cluster_ids, moderators_from
from jaxcopas.data.moderators.columns import joined
from jaxcopas.data.studies import Studies

# Studies, (y, se), (y, se, moderators) or (y, se, moderators, cluster). Anything else in a list of
# data sets, such as None, gets the status MALFORMED.
ListedDataSet: TypeAlias = "Studies | Iterable[ColumnsLike | None] | None"


class _Entry(NamedTuple):
    """One data set of a list."""

    y: np.ndarray
    se: np.ndarray
    moderators: Moderators
    cluster: np.ndarray | None
    arms: Arms | None
    informed: Studies | None


def parts_of(given: ListedDataSet) -> list:
    """y, se and any moderators, cluster and arms, unchecked; nothing if `given` has no parts."""
    if isinstance(given, Studies):
        arms = Arms.of(given.measure, given.summaries)
        return [given.y, given.se, given.moderators, given.cluster, arms]
    return list(given) if np.iterable(given) else []


def _entry(given: ListedDataSet) -> _Entry | None:
    """None if the data set is malformed."""
    try:
        y, se, *design = parts_of(given)
        moderators, cluster, arms = design + [None] * (3 - len(design))
        if not isinstance(arms, Arms | None):
            return None
        check_aligned(y, moderators, "moderators")
        check_aligned(y, cluster, "cluster")
        entry = _Entry(
            *paired(y, se),
            moderators_from({} if moderators is None else moderators),
            None if cluster is None else cluster_ids(cluster),
            arms if arms and len(arms.figures) == len(y) else None,
            given if isinstance(given, Studies) and given.is_informed else None,
        )
    except (TypeError, ValueError):
        return None
    columns = [entry.se, entry.cluster, *(c.values for c in entry.moderators.columns.values())]
    fits = all(column is None or column.shape == entry.y.shape for column in columns)
    return entry if fits and entry.y.ndim == 1 else None


def _status_end_to_end(y: np.ndarray, se: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    faults, ends = np.zeros((2, len(sizes)), bool), np.cumsum(sizes)
    for fault, bad in zip(faults, (se <= 0, ~(np.isfinite(y) & np.isfinite(se))), strict=True):
        fault[np.searchsorted(ends, np.flatnonzero(bad), side="right")] = True
    return status_of(sizes, *faults)


class Listed(DataSets):
    """Data sets of any sizes, copied end to end."""

    def __init__(self, pairs: Iterable[ListedDataSet]) -> None:
        entries = [_entry(pair) for pair in pairs]
        usable = [entry for entry in entries if entry is not None]
        self.sizes = np.array([0 if entry is None else len(entry.y) for entry in entries], int)
        self._y = np.concatenate([np.empty(0), *(entry.y for entry in usable)])
        self._se = np.concatenate([np.empty(0), *(entry.se for entry in usable)])
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.status = _status_end_to_end(self._y, self._se, self.sizes)
        self.status[np.array([entry is None for entry in entries], bool)] = Status.MALFORMED
        self.known = Known.of_studies([entry and entry.informed for entry in entries], self.sizes)
        self._join_designs(usable)
        self._classify_designs()
        if any(entry.arms for entry in usable):
            self.measures = np.array([e.arms.measure if e and e.arms else "" for e in entries])
            unknown = np.full(len(ROLES), np.nan)
            self._figures = np.concatenate(
                [e.arms.figures if e.arms else np.tile(unknown, (len(e.y), 1)) for e in usable]
            )

    def _join_designs(self, entries: list[_Entry]) -> None:
        kinds = {tuple(sorted(entry.moderators.terms)) for entry in entries}
        if len(kinds) > 1:
            first, second = (", ".join(kind) or "none" for kind in sorted(kinds)[:2])
            raise InputError(
                f"the data sets of a batch need the same moderators, but one has {first} and "
                f"another {second}"
            )
        for entry in entries:
            refuse_dropping(entry.moderators)
        if entries and (first_set := entries[0].moderators).columns:
            columns = {
                name: joined([e.moderators.columns[name] for e in entries]).without_unused_levels()
                for name in first_set.columns
            }
            moderators = Moderators(columns, first_set.interactions)
            self.coding, self._matrix = moderators.coding, moderators.matrix
        self.clustered = any(entry.cluster is not None for entry in entries)
        if self.clustered:
            self._ids = np.concatenate(
                [np.arange(len(e.y)) if e.cluster is None else e.cluster for e in entries]
            )

    def _index(self, rows: np.ndarray) -> np.ndarray:
        sizes = self.sizes[rows]
        jumps = self._starts[rows] - (np.cumsum(sizes) - sizes)
        return np.repeat(jumps, sizes) + np.arange(sizes.sum())

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = self._index(rows)
        return self._y[index], self._se[index]

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix[self._index(rows)]

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._ids[self._index(rows)]

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        if self.measures is None:
            return super().flat_figures(rows)
        return self._figures[self._index(rows)]
