"""The rows of each sheet of an xlsx workbook."""

import re
import warnings
from typing import Any, NamedTuple

from jaxcopas.data.errors import InputError
from jaxcopas.read.request import listed, too_many_rows
from jaxcopas.read.table.archive import without_empty_rows
from jaxcopas.read.table.cells import Merge, Row, cell_of

# A few bytes can place a cell millions of empty cells away.
_MOST_CELLS = 20_000_000


class Sheet(NamedTuple):
    rows: list[Row]
    hidden: set[int]
    merges: list[Merge]


def read_sheets(contents: bytes, sheet: str | int | None, most_rows: int) -> dict[str, Sheet]:
    """The sheet asked for, or else every visible one."""
    try:
        slim, too_long = without_empty_rows(contents, most_rows)
        import openpyxl

        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; neither bears on values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(slim, read_only=True, data_only=True)
            pages = _chosen(book.worksheets, sheet)
            for page in pages:
                if page._worksheet_path in too_long:
                    raise too_many_rows(f"sheet {page.title!r}")
            return {page.title: Sheet(_rows(page), *_layout(page)) for page in pages}
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged archive fails in zip, zlib, XML or openpyxl code.
        raise InputError(f"the workbook is damaged ({error}); save it again") from None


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
        if cells.count("") < len(cells):
            rows.append(Row(number, cells))
    return rows


def _layout(page: Any) -> tuple[set[int], list[Merge]]:
    """The hidden rows and merged cells, which openpyxl's streaming reader does not report."""
    from openpyxl.utils import range_boundaries

    with page._get_source() as source:
        text = source.read()
    tags = re.findall(rb'row [^<>]*hidden="(?:1|true)"[^<>]*>', text)
    hidden = {int(number[1]) for tag in tags if (number := re.search(rb' r="(\d+)"', tag))}
    ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', text)
    corners = (range_boundaries(cells.decode()) for cells in ranges)
    return hidden, [Merge(left - 1, top, bottom) for left, top, _, bottom in corners]
