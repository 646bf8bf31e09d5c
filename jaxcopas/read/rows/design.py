"""The moderators and the cluster of each study that was kept."""

from jaxcopas.data.errors import InputError, printable
from jaxcopas.data.labels import without_guard
from jaxcopas.read.request import listed
from jaxcopas.read.rows.records import Record, Records
from jaxcopas.read.table.cells import is_missing, readings


def _texts(source: Records, records: list[Record], column: int, what: str) -> list[str]:
    heading = source.columns.name(column)
    if missing := [record.name for record in records if _is_absent(record, column)]:
        raise InputError(
            f"{what} {heading!r} is missing for {listed(missing, 10)}; fill it in or remove the row"
        )
    texts = [printable(without_guard(record.row.text(column))) for record in records]
    spellings: dict[str, str] = {}
    for text in texts:
        if (first := spellings.setdefault(text.casefold(), text)) != text:
            raise InputError(
                f"{what} {heading!r} has both {first!r} and {text!r}; spell them alike, or more "
                "differently if they differ"
            )
    return texts


def _is_absent(record: Record, column: int) -> bool:
    # Among categories, such as kinds of blinding, "none" is one of them.
    return is_missing(record.row.at(column)) and record.row.text(column).casefold() != "none"


def moderators_of(source: Records, records: list[Record]) -> dict[str, list[float] | list[str]]:
    """A column of numbers is numeric, and one of mostly text is categorical."""
    moderators: dict[str, list[float] | list[str]] = {}
    for column in source.columns.moderators if records else ():
        name = printable(source.columns.name(column))
        if name in moderators:
            raise InputError(f"the moderator {name!r} is given twice")
        texts = _texts(source, records, column, "the moderator")
        if sum(bool(readings(record.row.at(column))) for record in records) > len(records) / 2:
            moderators[name] = numbers = source.numbers_in(column, records)
            kind = f"a number from {min(numbers):g} to {max(numbers):g}"
        else:
            moderators[name] = texts
            kind = f"categorical: {listed(map(repr, sorted(set(texts), key=str.casefold)), 10)}"
        source.account.reading.append(f"The moderator {name!r} is {kind}.")
    return moderators


def cluster_of(source: Records, records: list[Record]) -> list[str] | None:
    column = source.columns.cluster
    if column is None:
        return None
    ids = _texts(source, records, column, "the cluster")
    heading = source.columns.name(column)
    source.account.reading.append(
        f"{heading!r} puts the {len(ids):,} effects in {len(set(ids)):,} clusters."
    )
    return ids
