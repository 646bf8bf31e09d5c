"""The rows of each sheet of an xlsx workbook."""

import re
import warnings
import zipfile
from typing import TYPE_CHECKING, NamedTuple

from jaxcopas.data.errors import InputError
from jaxcopas.read.request import listed, too_many_rows
from jaxcopas.read.table.archive import without_empty_rows
from jaxcopas.read.table.cells import Merge, Row, cell_of
from jaxcopas.read.table.formulas import Place, uncomputed_cells

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A few bytes can place a cell millions of empty cells away.
_MOST_CELLS = 20_000_000


class Sheet(NamedTuple):
    rows: list[Row]
    hidden: set[int]
    merges: list[Merge]
    uncomputed: set[Place]


def read_sheets(contents: bytes, sheet: str | int | None, most_rows: int) -> dict[str, Sheet]:
    """The sheet asked for, or else every visible one."""
    try:
        slim, too_long = without_empty_rows(contents, most_rows)
        import openpyxl

        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; neither bears on values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(slim, read_only=True, data_only=True)
            pages = _chosen(book, sheet)
            for page in pages:
                if page._worksheet_path in too_long:
                    raise too_many_rows(f"sheet {page.title!r}")
            awaits_calculation = _awaits_calculation(zipfile.ZipFile(slim))
            return {page.title: _sheet(page, awaits_calculation) for page in pages}
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged archive fails in zip, zlib, XML or openpyxl code.
        raise InputError(f"the workbook is damaged ({error}); save it again") from None


def _chosen(book: "Workbook", sheet: str | int | None) -> "list[ReadOnlyWorksheet]":
    """A position counts every tab, also one that holds only a chart."""
    if sheet is None:
        return [page for page in book.worksheets if page.sheet_state == "visible"]
    pages, wanted = {page.title: page for page in book.worksheets}, str(sheet).strip().casefold()
    named = [title for title in book.sheetnames if title.strip().casefold() == wanted]
    found = named or [x for place, x in enumerate(book.sheetnames, 1) if str(place) == wanted]
    if found and found[0] in pages:
        return [pages[found[0]]]
    problem = f"sheet {found[0]!r} holds only a chart" if found else f"there is no sheet {sheet!r}"
    raise InputError(f"{problem}; --sheet may be {listed(map(repr, pages))}")


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """openpyxl reports this setting as true where the file leaves it out."""
    books = (path for path in archive.namelist() if re.fullmatch(r"xl/workbook\w*\.xml", path))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(path)) for path in books)


def _sheet(page: "ReadOnlyWorksheet", awaits_calculation: bool) -> Sheet:
    with page._get_source() as source:
        text = source.read()
    uncomputed = uncomputed_cells(text, awaits_calculation)
    return Sheet(_rows(page, uncomputed), *_layout(text), uncomputed)


def _rows(page: "ReadOnlyWorksheet", uncomputed: set[Place]) -> list[Row]:
    # Some programs record too small a range, which would hide rows.
    page.reset_dimensions()
    rows, cells_seen = [], 0
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells_seen += len(values) + 10
        if cells_seen > _MOST_CELLS:
            raise InputError(f"sheet {page.title!r} is too large; save the table of studies alone")
        cells = list(map(cell_of, values))
        if uncomputed:
            cells = ["" if (number, c) in uncomputed else cell for c, cell in enumerate(cells)]
        if cells.count("") < len(cells):
            rows.append(Row(number, cells))
    return rows


def _layout(text: bytes) -> tuple[set[int], list[Merge]]:
    """The hidden rows and merged cells, which openpyxl's streaming reader does not report."""
    from openpyxl.utils import range_boundaries

    tags = re.findall(rb'row [^<>]*hidden="(?:1|true)"[^<>]*>', text)
    hidden = {int(number[1]) for tag in tags if (number := re.search(rb' r="(\d+)"', tag))}
    ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', text)
    corners = (range_boundaries(cells.decode()) for cells in ranges)
    return hidden, [Merge(left - 1, top, bottom) for left, top, _, bottom in corners]
