"""Formulas whose results a workbook does not hold, as when a program wrote it."""

import re
from collections import defaultdict

from jaxcopas.data.errors import InputError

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


def never_computed(where: str) -> str:
    return (
        f"{where} has formulas that were never computed; open the workbook in a spreadsheet "
        "program, recalculate it and save it"
    )
