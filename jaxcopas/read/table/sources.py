"""From a path or a data frame to one table."""

import os
from itertools import islice
from typing import TYPE_CHECKING, TypeAlias

from jaxcopas.data.errors import InputError
from jaxcopas.read.request import Account, Request, listed
from jaxcopas.read.table.cells import Row
from jaxcopas.read.table.delimited import SEPARATORS, check_length, decoded, split_rows
from jaxcopas.read.table.formulas import never_computed
from jaxcopas.read.table.frames import is_stata, read_stata, table_of_frame
from jaxcopas.read.table.header import HEADER_WITHIN, Table, check_widths, find_header, recognised

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"

MOST_BYTES = 50_000_000

_NO_TABLE = "found no table: it needs a row of headings, such as study,effect,se, above the studies"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "compressed",
    b"$FL2": "an SPSS data set",
    b"<?xml": "XML",
}


def load_table(source: Source, request: Request, account: Account) -> Table:
    is_path = isinstance(source, str | os.PathLike)
    contents = _contents(source) if is_path else b""
    if contents.startswith(b"PK\x03\x04"):
        return _from_workbook(contents, request, account)
    if request.sheet is not None:
        raise InputError("--sheet is for xlsx workbooks, and this is not one")
    if not is_path:
        return table_of_frame(source, request)
    if is_stata(contents):
        return table_of_frame(read_stata(contents, account), request)
    for start, kind in _OTHER_FORMATS.items():
        if contents.startswith(start):
            raise InputError(f"{source} is {kind}; save or export the table as CSV or xlsx")
    return _from_text(decoded(contents, request.encoding, account), request)


def _contents(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe has no size, so the read is bounded as well.
            too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
            contents = b"" if too_large else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(contents) > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES // 10**6} MB; is it the right file?")
    if not contents.strip():
        raise InputError(f"{path} is empty")
    return contents


def _from_text(text: str, request: Request) -> Table:
    named, opening = request.named.values(), text[:2_000_000]

    def merit(separator: str) -> tuple[int, int]:
        start: list[Row] = []
        try:
            start.extend(islice(split_rows(opening, separator), HEADER_WITHIN))
        except InputError:
            pass  # Reported below, if this proves to be the separator.
        table = find_header(start, named)
        return (recognised(table.names, named), len(table.names)) if table else (0, 0)

    merits = {separator: merit(separator) for separator in SEPARATORS[:-1]}
    separator = max(merits, key=merits.__getitem__)
    # Spaces occur in titles and headings, so they separate only where nothing else does.
    if merits[separator][0] == 0 and merit(" ")[0] > 1:
        separator = " "
    check_length(text, separator, request.most_rows)
    table = find_header(list(split_rows(text, separator)), named)
    if table is None:
        raise InputError(_NO_TABLE)
    table.separator = separator
    check_widths(table, text)
    return table


def _from_workbook(contents: bytes, request: Request, account: Account) -> Table:
    from jaxcopas.read.table.workbook import read_sheets

    named = request.named.values()
    sheets = read_sheets(contents, request.sheet, request.most_rows)
    found = {title: find_header(sheet.rows, named) for title, sheet in sheets.items()}
    tables = {title: table for title, table in found.items() if table and table.rows}
    likely = [title for title, table in tables.items() if recognised(table.names, named) > 1]
    titles = likely or list(tables)
    if not likely and (unread := [title for title, sheet in sheets.items() if sheet.uncomputed]):
        if not (named and titles):
            raise InputError(never_computed(f"sheet {unread[0]!r}"))
    if not titles:
        raise InputError(_NO_TABLE)
    if len(titles) > 1:
        raise InputError(
            f"several sheets hold tables; choose one with --sheet: {listed(map(repr, titles))}"
        )
    account.reading.append(f"Read sheet {titles[0]!r}.")
    table = tables[titles[0]]
    table.merges = sheets[titles[0]].merges
    table.uncomputed = {column for _, column in sheets[titles[0]].uncomputed}
    if hidden := [str(row.number) for row in table.rows if row.number in sheets[titles[0]].hidden]:
        account.warnings.append(
            f"row {listed(hidden, 20)} is hidden in the sheet but is read like the others; "
            "delete a row to leave it out"
        )
    return table
