"""Text files: their encoding, and their rows under a separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from jaxcopas.data.errors import InputError
from jaxcopas.read.request import Account, too_many_rows
from jaxcopas.read.table.cells import Row, cell_of

if TYPE_CHECKING:
    from _csv import Reader

SEPARATORS = (",", ";", "\t", "|", " ")
# As many as a spreadsheet has.
_MOST_COLUMNS = 16_384

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _evident_encoding(contents: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if contents.startswith(mark):
            return encoding
    start = contents[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return None


def decoded(contents: bytes, encoding: str | None, account: Account) -> str:
    encoding = encoding or _evident_encoding(contents)
    try:
        text = contents.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown; try utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"the file is not {encoding} text ({error}); see --encoding") from None
        text = _not_utf8(contents, account)
    text = text.rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so this is not text; save it as CSV or xlsx"
        )
    return text.lstrip("\ufeff")


def _not_utf8(contents: bytes, account: Account) -> str:
    """Digits are the same in every legacy code page, so only the labels are at stake."""
    text = contents.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 3 * broken:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        account.warnings.append(
            f"line {line} has a byte that is not UTF-8, shown as \ufffd; see --encoding"
        )
        return text
    account.reading.append(
        "The file is not UTF-8 and was read as Windows-1252; if labels look wrong, give --encoding."
    )
    return contents.decode("cp1252", errors="replace")


def _reader(text: str, separator: str) -> "Reader":
    # Spreadsheets export their formatted empty rows as lines of bare separators.
    last = len(text.rstrip(f"{separator} \r\n"))
    line_end = re.compile("[\r\n]").search(text, last)
    lines = io.StringIO(text[: line_end.end()] if line_end else text, newline=None)
    return csv.reader(
        map(str.strip, lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )


def check_length(text: str, separator: str, most_rows: int) -> None:
    """Counting rows is many times quicker than reading their cells."""
    if text.count("\n") + text.count("\r") < most_rows:
        return
    filled = (cells for cells in _reader(text, separator) if any(cells))
    try:
        if any(islice(filled, most_rows, None)):
            raise too_many_rows("the file")
    except csv.Error:
        pass  # `split_rows` names the row.


def split_rows(text: str, separator: str) -> Iterator[Row]:
    reader = _reader(text, separator)
    # Figures between separators, in a cell of several lines, are rows that a quote swallowed.
    between = re.escape(separator)
    figure = re.compile(rf"{between} ?-?\d+(?:[.,]\d+)??(?= ?(?:{between}|\n|$))")
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(
                "\n" in cell and len(figure.findall(cell)) > 1 for cell in cells
            ):
                raise InputError(
                    f"a quotation mark in row {number} is not closed there, and takes in the "
                    "rows below; close or remove it"
                )
            if len(cells) > _MOST_COLUMNS:
                raise InputError(f"row {number} has {len(cells):,} cells; is it the right file?")
            if any(cells) and any((row := Row(number, list(map(cell_of, cells)))).cells):
                yield row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"cannot read row {number}: {error}") from None
