"""From whatever a user passes to data sets. Every method takes its studies through `data_sets`."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import checked_mask, is_traced
from jaxcopas.data.batch import Block, DataSets, Listed, ListedDataSet, Padded, knowing, parts_of
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.known import ByStudy, Total, carrying, stated
from jaxcopas.data.moderators import ColumnsLike
from jaxcopas.data.studies import Studies, checked_studies, subset
from jaxcopas.inputs.figures import data_sets_from, has_many, studies_from
from jaxcopas.inputs.resident import on_device
from jaxcopas.likelihood.outcomes import Sampling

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


OneDataSet: TypeAlias = "ArrayLike | Studies | DataFrame | HasStudies | Sampling"
AnyDataSets: TypeAlias = (
    "OneDataSet | Iterable[OneDataSet | ListedDataSet] | DataSets | HasDataSets"
)
# Moderators or clusters: of one data set, or listed with one entry for each of many.
Columns: TypeAlias = "ColumnsLike | Sequence[ColumnsLike | None]"
Result = TypeVar("Result", bound=NamedTuple)

# What to do in place of tracing a method.
FOR_FITS = (
    "Use jaxcopas.estimate and jaxcopas.interval, the same fit and its interval as pure JAX "
    "functions; fit_batch takes many data sets."
)
FOR_BATCHES = "It has no derivatives. For many data sets, pass them all in one call."

_WHAT_TO_GIVE = (
    "give y and se, the effects and their standard errors, or else a data frame, one fit or the "
    "studies alone; read_studies makes those from a file"
)


class Given(NamedTuple):
    """The data sets, and the `studies` themselves if the user gave just one data set."""

    data: DataSets
    studies: Studies | None


def refuse_tracers(name: str, instead: str, *arguments: object) -> None:
    """Say that the method `name` cannot be traced, and what to do `instead`."""
    if is_traced(arguments):
        raise InputError(
            f"{name} checks its data and returns NumPy results, so it cannot run under jit, vmap "
            f"or grad. {instead}"
        )


def _is_frame(value: object) -> "TypeGuard[DataFrame]":
    return hasattr(value, "columns") and hasattr(value, "iloc")


def _is_whole(value: object) -> "TypeGuard[Studies | DataFrame | HasStudies]":
    """Whether it holds one data set's effects and standard errors together."""
    if isinstance(value, Studies) or _is_frame(value):
        return True
    return isinstance(getattr(value, "studies", None), Studies)


def _is_nested(values: object) -> bool:
    if hasattr(values, "ndim"):
        return values.ndim > 1
    return isinstance(values, Iterable) and any(map(np.iterable, islice(values, 1)))


def _headings(value: "Columns | None", frame: "DataFrame") -> list[str] | None:
    """The columns of `frame` that `value` names, or None if it holds the values themselves."""
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple) or len(value) == len(frame):
        return None
    names = [name for name in value if isinstance(name, str)]
    return names if len(names) == len(value) else None


def _whole_studies(
    source: "Studies | DataFrame | HasStudies",
    moderators: "Columns | None" = None,
    cluster: "Columns | None" = None,
) -> Studies:
    if _is_frame(source):
        from jaxcopas.read.reader import read_studies

        # Beside a data frame, the moderators and the cluster may be names of its columns.
        named_moderators = _headings(moderators, source)
        named_cluster = cluster if isinstance(cluster, str) else None
        studies = read_studies(source, moderators=named_moderators, cluster=named_cluster)
        return studies.with_design(
            moderators if named_moderators is None else None,
            cluster if named_cluster is None else None,
        )
    own = source if isinstance(source, Studies) else source.studies
    assert own is not None
    return own.with_design(moderators, cluster)


def _member(
    index: int,
    given: "OneDataSet | ListedDataSet",
    moderators: "Columns | None",
    cluster: "Columns | None",
) -> ListedDataSet:
    """One data set of a list, with any moderators or clusters given here in place of its own."""
    try:
        if isinstance(given, Sampling):
            return studies_from(given, None, moderators, cluster, fewest=0)
        if _is_frame(given):
            return _whole_studies(given, moderators, cluster)
        if _is_whole(given):
            given = _whole_studies(given)
    except InputError as error:
        warn(f"the data set at index {index} cannot be used: {error}")
        return None
    if not (isinstance(given, Studies) or np.iterable(given)):
        return None
    if isinstance(given, Studies) and given.is_informed:
        return given.with_design(moderators, cluster)
    replacements = zip_longest(parts_of(given), (None, None, moderators, cluster))
    return [own if new is None else new for own, new in replacements]


def _for_each(values: "Columns | None", name: str, sets: Sequence) -> "list[Columns | None]":
    """The moderators or the clusters of each data set. Data frames may share column names."""
    are_names = sets and all(_is_frame(each) and _headings(values, each) for each in sets)
    if values is None or are_names:
        return [values] * len(sets)
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != len(sets):
        raise InputError(
            f"with a list of {len(sets)} data sets, {name} must list one entry for each"
        )
    return list(values)


def _listed(
    sets: "Iterable[OneDataSet | ListedDataSet]",
    moderators: "Columns | None",
    cluster: "Columns | None",
) -> Listed:
    if moderators is None and cluster is None:
        # One at a time, because a generator may fill the same arrays again for its next data set.
        return Listed(_member(index, given, None, None) for index, given in enumerate(sets))
    sets = list(sets)
    designs = _for_each(moderators, "moderators", sets), _for_each(cluster, "cluster", sets)
    return Listed(map(_member, range(len(sets)), sets, *designs))


def _many(
    y: AnyDataSets,
    se: ArrayLike | None,
    mask: ArrayLike | None,
    moderators: "Columns | None",
    cluster: "Columns | None",
) -> DataSets:
    y = getattr(y, "_data_sets", y)
    if isinstance(y, DataSets):
        if any(part is not None for part in (se, mask, moderators, cluster)):
            raise InputError("these data sets carry their own se, moderators and clusters")
        return y
    if se is None:
        if mask is not None or getattr(y, "ndim", 3) != 3 or not np.iterable(y):
            raise InputError("give y and se, or one list of (y, se) pairs")
        return _listed(y, moderators, cluster)
    if isinstance(y, list | tuple) and any(map(_is_whole, y)):
        raise InputError(_WHAT_TO_GIVE)
    if mask is None and isinstance(y, list | tuple) and isinstance(se, list | tuple):
        if len(y) != len(se):
            raise InputError(f"unequal lengths: y lists {len(y)} data sets and se {len(se)}")
        if not y or np.iterable(y[0]):
            return _listed(zip(y, se, strict=True), moderators, cluster)
    if moderators is None and cluster is None and (resident := on_device(y, se, mask)):
        return resident
    return Padded(cast(ArrayLike, y), se, mask, moderators, cluster)


def data_sets(
    y: AnyDataSets,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    moderators: "Columns | None" = None,
    cluster: "Columns | None" = None,
    labels: Iterable[Hashable] | None = None,
    expect: Literal["one", "many", "either"] = "either",
) -> Given:
    """Arrays, a data frame, studies or a fit; or many of them, padded or in a list.

    One data set is refused if it is unusable. Each of many gets a status instead.
    """
    if isinstance(y, Sampling):
        if se is not None:
            raise InputError("counts or means carry their own standard errors; give mask by name")
        if expect == "many" or (expect == "either" and has_many(y)):
            return Given(data_sets_from(y, mask, moderators, cluster), None)
        y, mask = studies_from(y, mask, moderators, cluster, labels), None
        moderators = cluster = labels = None
    # A data frame beside a two-dimensional `se` holds the effects of many data sets, one a row.
    frame_of_effects = _is_frame(y) and _is_nested(se) and expect != "one"
    if _is_whole(y) and not frame_of_effects:
        if se is not None or labels is not None or (mask is not None and expect != "either"):
            raise InputError(_WHAT_TO_GIVE)
        studies = _whole_studies(y, moderators, cluster)
        if mask is not None:
            studies = subset(studies, mask)
    elif expect == "many" or (expect == "either" and (se is None or _is_nested(y))):
        return Given(_many(y, se, mask, moderators, cluster), None)
    elif se is None:
        raise InputError(_WHAT_TO_GIVE)
    else:
        y = cast(ArrayLike, y)  # Whatever is not numbers is refused in the next line.
        studies = checked_studies(y, se, labels, mask, moderators=moderators, cluster=cluster)
    return Given(Listed([studies]), studies)


def informed(
    given: Given,
    mask: ArrayLike | None,
    N: Total | None,
    unpublished_se: ByStudy | None,
    exempt: ByStudy | None,
) -> Given:
    """With what the user knows of the missing studies. `mask` is the one given with the data."""
    data, studies = given
    if N is None and unpublished_se is None and exempt is None:
        return given
    slots = data.slots(np.arange(len(data)))
    if studies is None:
        return Given(
            knowing(data, stated(data.known, slots, N, unpublished_se, exempt, True)), None
        )
    if N is not None and any(text.startswith("left out") for text in studies.warnings):
        warn("studies that were left out are taken as unpublished if N counts them")
    if mask is not None:
        slots = checked_mask(mask)[None]
    studies = carrying(studies, stated(data.known, slots, N, unpublished_se, exempt, False))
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


def warn_of_statuses(status: np.ndarray, not_converged: str = Status.NOT_CONVERGED.message) -> None:
    """One warning for each kind of trouble in a batch."""
    for code in np.unique(status[status != Status.OK]):
        rows = np.flatnonzero(status == code)
        message = not_converged if code == Status.NOT_CONVERGED else Status(code).message
        warn(
            f"in {len(rows):,} of {len(status):,} data sets (the first at index {rows[0]}), "
            f"{message}; see .status"
        )


def each_data_set(
    name: str,
    kind: type[Result],
    statistic: Callable[[Block], Sequence[np.ndarray]],
    y: AnyDataSets,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Result:
    """Run the method called `name`, which uses no moderators or clusters, on every data set.

    `statistic` computes the fields of the NamedTuple `kind` for a block. They come back as numbers
    for one data set, and for many as arrays that are NaN where a data set is unusable.
    """
    refuse_tracers(name, FOR_BATCHES, y, se, mask)
    data, studies = data_sets(y, se, mask)
    say_ignored(name, data)
    results = np.full((len(kind._fields), len(data)), np.nan)
    for rows, block in data.usable_slabs():
        results[:, rows] = statistic(block)
    return kind._make(results if studies is None else results[:, 0].tolist())
