"""From whatever a user passes to data sets. Every method takes its studies through `data_sets`."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import Block, DataSets, Listed, Padded
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.studies import Studies, checked_studies

if TYPE_CHECKING:
    from pandas import DataFrame


class HasStudies(Protocol):
    """A result that stands in for the studies it was computed from, as a fit does."""

    @property
    def studies(self) -> Studies | None: ...


class HasDataSets(Protocol):
    """A result that stands in for its many data sets, as a batch of fits does."""

    @property
    def _data_sets(self) -> DataSets: ...


OneDataSet: TypeAlias = "ArrayLike | Studies | DataFrame | HasStudies"
AnyDataSets: TypeAlias = "OneDataSet | Iterable[OneDataSet] | DataSets | HasDataSets"
Columns: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | DataFrame | Sequence[object]"
Result = TypeVar("Result")


class Given(NamedTuple):
    """The data sets, and the `studies` themselves if the user gave just one data set."""

    data: DataSets
    studies: Studies | None


def refuse_tracers(name: str, *arguments: object) -> None:
    # Nothing can be traced unless the caller has imported JAX.
    if jax := sys.modules.get("jax"):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            raise InputError(
                f"{name} checks its data and returns NumPy results, so it cannot run under jit, "
                "vmap or grad; use jaxcopas.estimate, the same fit as a pure JAX function"
            )


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def _is_whole(value: object) -> bool:
    """Whether it holds one data set's effects and standard errors together."""
    if isinstance(value, Studies) or _is_frame(value):
        return True
    return isinstance(getattr(value, "studies", None), Studies)


def _is_nested(values: object) -> bool:
    if hasattr(values, "ndim"):
        return values.ndim > 1
    return isinstance(values, Iterable) and any(map(np.iterable, islice(values, 1)))


def _names_columns(value, frame) -> bool:
    names = value if isinstance(value, list | tuple) and len(value) != len(frame) else [value]
    return all(isinstance(name, str) for name in names)


def _whole_studies(source, moderators=None, cluster=None) -> Studies:
    if not _is_frame(source):
        studies = source if isinstance(source, Studies) else source.studies
        return studies.with_design(moderators, cluster)
    from jaxcopas.read.reader import read_studies

    # Beside a data frame, these may be names of its columns.
    given = {"moderators": moderators, "cluster": cluster}
    named = {key: value for key, value in given.items() if _names_columns(value, source)}
    return read_studies(source, **named).with_design(**given | dict.fromkeys(named))


def _one_a_data_set(values, name: str, count: int) -> Sequence[object]:
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"with a list of {count} data sets, {name} must list one entry for each")
    return list(values)


def _listed(sets, moderators, cluster) -> Listed:
    """Data sets, with moderators or clusters listed beside them in place of their own."""
    sets = [_whole_studies(each) if _is_whole(each) else each for each in sets]
    if moderators is None and cluster is None:
        return Listed(sets)

    def extended(given, *design):
        if isinstance(given, Studies):
            given = given.y, given.se, given.moderators, given.cluster
        if not np.iterable(given):
            return None
        parts = zip_longest(given, (None, None, *design))
        return [own if new is None else new for own, new in parts]

    moderators = _one_a_data_set(moderators, "moderators", len(sets))
    return Listed(map(extended, sets, moderators, _one_a_data_set(cluster, "cluster", len(sets))))


def _many(y, se, mask, moderators, cluster) -> DataSets:
    y = getattr(y, "_data_sets", y)
    if isinstance(y, DataSets):
        if any(part is not None for part in (se, mask, moderators, cluster)):
            raise InputError("these data sets carry their own se, moderators and clusters")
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


def data_sets(
    y: AnyDataSets,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    moderators: "Columns | None" = None,
    cluster: "Columns | None" = None,
    labels: Sequence[object] | None = None,
    expect: Literal["one", "many", "either"] = "either",
) -> Given:
    """Arrays, a data frame, studies or a fit; or many of them, padded or in a list.

    One data set is refused if it is unusable. Each of many gets a status instead.
    """
    # Two data frames of the same shape are the effects and standard errors of many data sets.
    whole = _is_whole(y) and not (_is_frame(y) and _is_nested(se) and expect != "one")
    if whole and se is None and mask is None and labels is None:
        studies = _whole_studies(y, moderators, cluster)
    elif whole or (expect == "one" and se is None):
        raise InputError(
            "give y and se, the effects and their standard errors, or else a data frame, one fit "
            "or the studies alone; read_studies makes those from a file"
        )
    elif expect == "many" or (expect == "either" and (se is None or _is_nested(y))):
        return Given(_many(y, se, mask, moderators, cluster), None)
    else:
        studies = checked_studies(y, se, labels, mask, moderators=moderators, cluster=cluster)
    return Given(Listed([studies]), studies)


def as_studies(y: OneDataSet, se: ArrayLike | None = None) -> Studies:
    """`data_sets` for a method that takes only one."""
    studies = data_sets(y, se, expect="one").studies
    assert studies is not None
    return studies


def say_ignored(method: str, data: DataSets | Studies, *, clusters: bool = True) -> None:
    """Warn that `method` does not use the moderators, or the clusters, that the data carry."""
    if isinstance(data, Studies):
        data = Listed([data])
    ignored = []
    if data.moderator_names:
        ignored.append("moderators")
    if clusters and data.clustered:
        ignored.append("clusters")
    if ignored:
        warn(f"{method} ignores the {' and '.join(ignored)} of these studies")


def each_data_set(
    name: str, kind, statistic: Callable[[Block], Sequence[np.ndarray]], *given
) -> Result:
    """A NamedTuple `kind` of numbers for one data set, or of arrays for many, NaN if unusable.

    For a method, `name`, that uses only the effects and standard errors of (y, se, mask).
    """
    data, studies = data_sets(*given)
    say_ignored(name, data)
    results = np.full((len(kind._fields), len(data)), np.nan)
    for rows, block in data.slabs(np.flatnonzero(data.status == Status.OK)):
        results[:, rows] = statistic(block)
    return kind(*(results if studies is None else results[:, 0].tolist()))
