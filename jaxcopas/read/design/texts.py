"""The text of a moderator's or a cluster's cells, and the studies that lack one."""

from collections.abc import Iterable, Sequence

from jaxcopas.data.errors import InputError, printable
from jaxcopas.data.labels import without_guard
from jaxcopas.data.marks import is_ditto
from jaxcopas.data.moderators.doubts import spelled_alike
from jaxcopas.read.request import listed
from jaxcopas.read.rows.records import Record, Records
from jaxcopas.read.table.cells import Cell, is_missing

# Surnames and chemical elements. As a missing value, people write NA or na.
NAMES_LIKE_MARKS = ("Na", "Ne")


def text_of(cell: Cell) -> str:
    """With every digit of a whole number, since it may be an id."""
    if isinstance(cell, str):
        return printable(without_guard(cell))
    return f"{cell:.0f}" if cell.is_integer() else f"{cell:.15g}"


def is_no_value(text: str) -> bool:
    return is_missing(text) or is_ditto(text)


def refuse_two_spellings(texts: Iterable[str], what: str) -> None:
    if pair := spelled_alike(texts):
        raise InputError(
            f"{what} has both {pair[0]!r} and {pair[1]!r}; spell them alike, or more differently "
            "if they differ"
        )


def report_missing(
    source: Records, lacking: Sequence[Record], column: int, what: str, if_meant: str
) -> None:
    """Refuse these studies or, if the user allows it, say that they are left out.

    `if_meant` is the remedy where a cell such as NA is not meant as missing.
    """
    if not lacking:
        return
    names = [record.name for record in lacking]
    marks = sorted({record.row.text(column) for record in lacking} - {""})
    written = f" (written as {listed(map(repr, marks), 5)})" if marks else ""
    if source.request.drop_missing:
        source.account.left_out(names, f"{what} is missing{written}")
        return
    raise InputError(
        f"{what} is missing for {listed(names, 10)}{written}; fill it in, or give --drop-missing "
        f"to leave such studies out{f'. {if_meant}' if marks and if_meant else ''}"
    )
