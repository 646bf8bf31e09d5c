"""An xlsx archive without its empty rows, of which formatting can leave a million."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO

from jaxcopas.data.errors import InputError
from jaxcopas.read.table.formulas import has_uncomputed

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
