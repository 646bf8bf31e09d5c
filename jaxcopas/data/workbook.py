"""The rows of each sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from jaxcopas.data.cells import Row, cell_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.request import listed

MOST_UNPACKED_BYTES = 500_000_000
# A few bytes can place a cell millions of empty cells away.
_MOST_CELLS = 20_000_000


class Sheet(NamedTuple):
    rows: list[Row]
    hidden: set[int]


def read_sheets(contents: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    """The sheet asked for, or else every visible one."""
    try:
        _check_archive(contents)
        import openpyxl

        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; neither bears on values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
            pages = _chosen(book.worksheets, sheet)
            return {page.title: Sheet(_rows(page), _hidden_rows(page)) for page in pages}
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged archive fails in zip, zlib, XML or openpyxl code.
        raise InputError(f"the workbook is damaged ({error}); save it again") from None


def _check_archive(contents: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB; "
                "save the table of studies alone"
            )
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise InputError("the file is an archive but no xlsx workbook; save it as CSV or xlsx")


def _chosen(pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    wanted = str(sheet).strip().casefold()
    named = [page for page in pages if page.title.strip().casefold() == wanted]
    if found := named or [page for place, page in enumerate(pages, 1) if str(place) == wanted]:
        return found[:1]
    titles = listed(repr(page.title) for page in pages)
    raise InputError(f"there is no sheet {sheet!r}; --sheet may be {titles}")


def _rows(page: Any) -> list[Row]:
    # Some programs record too small a range, which would hide rows.
    page.reset_dimensions()
    rows, cells_seen = [], 0
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells_seen += len(values) + 10
        if cells_seen > _MOST_CELLS:
            raise InputError(f"sheet {page.title!r} is too large; save the table of studies alone")
        cells = list(map(cell_of, values))
        if any(cell != "" for cell in cells):
            rows.append(Row(number, cells))
    return rows


def _hidden_rows(page: Any) -> set[int]:
    """openpyxl's streaming reader does not say which rows a filter hides."""
    hidden, text = set(), b""
    with page._get_source() as source:
        while piece := source.read(1 << 20):
            text = text[-500:] + piece
            for tag in re.findall(rb'<row [^<>]*hidden="(?:1|true)"[^<>]*>', text):
                if number := re.search(rb' r="(\d+)"', tag):
                    hidden.add(int(number[1]))
    return hidden
