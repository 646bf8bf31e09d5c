"""The rows of each sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import Merge, Row, cell_of, never_computed
from jaxcopas.read.request import listed, too_many_rows

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


MOST_UNPACKED_BYTES = 500_000_000

_ROW = re.compile(rb"<(?:\w+:)?row(?=[\s>/])")
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_END_OF_ROWS = re.compile(rb"</(?:\w+:)?sheetData>")
_VALUE = re.compile(rb"</(?<!></)(?:\w+:)?[vt]>")


def without_empty_rows(contents: bytes, most_rows: int) -> tuple[io.BytesIO, set[str]]:
    """A copy of the archive, and the paths of the sheets that were cut short at `most_rows`."""
    copy, too_long = io.BytesIO(), set()
    with zipfile.ZipFile(io.BytesIO(contents)) as archive, zipfile.ZipFile(copy, "w") as slim:
        _check(archive)
        for path in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", path):
                slim.writestr(path, _transitional(archive.read(path)))
                continue
            with archive.open(path) as sheet:
                parts = []
                for part in _filled_parts(sheet):
                    parts.append(part)
                    if len(parts) > most_rows + 2:
                        too_long.add(path)
                        parts = [b"<worksheet/>"]
                        break
            slim.writestr(path, _transitional(b"".join(parts)))
    return copy, too_long


def _transitional(xml: bytes) -> bytes:
    """Strict Open XML names its namespaces differently, and openpyxl knows only the usual ones."""
    return _STRICT_NAMESPACE.sub(rb"http://schemas.openxmlformats.org/\1/2006/", xml)


def _check(archive: zipfile.ZipFile) -> None:
    if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
        raise InputError(
            f"the workbook unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB; "
            "save the table of studies alone"
        )
    if not any(name.startswith("xl/") for name in archive.namelist()):
        raise InputError("the file is an archive but no xlsx workbook; save it as CSV or xlsx")


def _filled_parts(sheet: IO[bytes]) -> Iterator[bytes]:
    """A sheet's XML before its rows, each row that holds a value, and the XML after them."""
    text = sheet.read(1 << 20)
    first = _ROW.search(text)
    # Rows that do not state their number are counted, so then none can be dropped.
    if not first or not re.match(rb"[^>]*\sr=", text[first.end() :]):
        yield text + sheet.read()
        return
    yield text[: first.start()]
    tag, text = first[0], text[first.start() :]
    while not (b"sheetData>" in text and (end := _END_OF_ROWS.search(text))):
        # Reading as much as is pending keeps the time linear, however long one row is.
        cut = text.rfind(tag)
        if not (more := sheet.read(max(1 << 20, len(text) - cut))):
            raise ValueError("a sheet ends among its rows")
        yield from _filled_rows(text[:cut], tag)
        text = text[cut:] + more
    yield from _filled_rows(text[: end.start()], tag)
    yield text[end.start() :] + sheet.read()


def _filled_rows(text: bytes, tag: bytes) -> Iterator[bytes]:
    def is_filled(xml: bytes) -> bool:
        # The quickest searches come first: they run over hundreds of megabytes.
        has_tag = (b"v" in xml and b"v>" in xml) or b"inlineStr" in xml
        return (has_tag and bool(_VALUE.search(xml))) or has_uncomputed(xml)

    if is_filled(text):
        yield from (tag + row for row in text.split(tag) if is_filled(row))


_FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c(?P<attributes>\s[^<>]*)?(?<!/)>\s*"
    rb"<(?:\w+:)?f(?:\s[^<>]*)?(?:/>|>[^<]*</[^<>]*>)\s*"
    rb"(?P<result><(?:\w+:)?(?:v|is)\b[^<>]*>)?(?P<value>[^<]*)"
)
_PLACE = re.compile(rb"""\sr=["']([A-Z]+)(\d+)""")
# A cell as its row, from 1, and its column, from 0.
Place = tuple[int, int]


def _has_formula(xml: bytes) -> bool:
    return b"<f" in xml or b":f" in xml


def _lacks_result(cell: re.Match[bytes]) -> bool:
    is_text = re.search(rb"""\st=["'](str|inlineStr)""", cell["attributes"] or b"")
    # Empty text is a result, as that of =IF(A1="", "", A1).
    return not (cell["value"].strip() or (is_text and cell["result"]))


def has_uncomputed(xml: bytes) -> bool:
    return _has_formula(xml) and any(map(_lacks_result, _FORMULA_CELL.finditer(xml)))


def uncomputed_cells(sheet: bytes, awaits_calculation: bool) -> set[Place]:
    """In a workbook that asks to be calculated when opened, a column of zeros is placeholders."""
    from openpyxl.utils import column_index_from_string

    lacking, zeros, computed = set(), defaultdict(set), set()
    for cell in _FORMULA_CELL.finditer(sheet) if _has_formula(sheet) else ():
        is_empty, is_zero = _lacks_result(cell), awaits_calculation and cell["value"] == b"0"
        if not (found := _PLACE.search(cell["attributes"] or b"")):
            if is_empty or is_zero:
                raise InputError(never_computed("the workbook"))
            continue
        row, column = int(found[2]), column_index_from_string(found[1].decode()) - 1
        if is_empty:
            lacking.add((row, column))
        elif is_zero:
            zeros[column].add((row, column))
        else:
            computed.add(column)
    return lacking.union(*(places for column, places in zeros.items() if column not in computed))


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
