"""The cluster of each study."""

import re

from jaxcopas.data.moderators.clusters import LEAST_ROUNDED_ID
from jaxcopas.data.moderators.columns import level_name
from jaxcopas.read.design.texts import (
    NAMES_LIKE_MARKS,
    is_no_value,
    refuse_two_spellings,
    report_missing,
    text_of,
)
from jaxcopas.read.rows.records import Record, Records
from jaxcopas.read.table.cells import Cell

# A spreadsheet exports a long number as 1.23457E+17, and keeps only 15 digits of one that is typed.
_EXPORTED_SHORT = re.compile(r"\d([.,]\d+)?E\+\d\d", re.IGNORECASE)
_CUT_AT_15_DIGITS = re.compile(r"\d{15}0+")


def _is_rounded(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(_EXPORTED_SHORT.fullmatch(cell))
    return abs(cell) >= LEAST_ROUNDED_ID


def _is_id(text: str) -> bool:
    return text in NAMES_LIKE_MARKS or not (is_no_value(text) or re.fullmatch("-99+", text))


def cluster_ids_of(source: Records, records: list[Record], column: int) -> list[str | None]:
    """None for a study that lacks one, and is to be left out."""
    what = f"the cluster {source.columns.name(column)!r}"
    for record in records:
        if _is_rounded(record.row.at(column)):
            raise record.refusal(
                f"{what} is {record.row.text(column)}, a number too long to have kept its last "
                "digits, so different ids may have merged; store the ids as text"
            )
    texts = [level_name(text_of(record.row.at(column))) for record in records]
    lacking = [record for record, text in zip(records, texts, strict=True) if not _is_id(text)]
    if_meant = "If that is a name, change it; a study that stands alone needs an id of its own"
    report_missing(source, lacking, column, what, if_meant)
    ids = dict.fromkeys(filter(_is_id, texts))
    refuse_two_spellings(ids, what)
    if ids and all(map(_CUT_AT_15_DIGITS.fullmatch, ids)):
        source.account.warnings.append(
            f"every id of {what} has only zeros after its 15th digit, as if a spreadsheet had "
            "rounded it; check that different ids have not merged"
        )
    return [text if text in ids else None for text in texts]
