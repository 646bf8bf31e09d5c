"""Workbooks with XML that openpyxl does not write."""

import io
import zipfile

import openpyxl


def edited_workbook(rows, *replacements, calculates_on_load=True):
    """The replacements are made in the sheet's XML, where an empty value is `<v/>`."""
    book, plain, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.calculation.fullCalcOnLoad = calculates_on_load
    for row in rows:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as parts, zipfile.ZipFile(edited, "w") as copy:
        for path in parts.namelist():
            xml = parts.read(path).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            for old, new in replacements if "worksheets" in path else ():
                xml = xml.replace(old, new)
            copy.writestr(path, xml)
    return edited.getvalue()
