"""Columns of yes and no, which mark the unpublished studies and those sure to be published."""

import re

import numpy as np

from jaxcopas.read.columns.roles import is_blank
from jaxcopas.read.request import EFFECT_ROLES, listed
from jaxcopas.read.rows.records import Record, Records
from jaxcopas.read.table.cells import readings, split_fraction

_ANSWERS = {"yes": True, "true": True, "x": True, "no": False, "false": False, "": False}
_RESULTS = EFFECT_ROLES + tuple(
    quantity + arm for quantity in ("events", "nonevents", "mean") for arm in "12"
)


def _is_marked(source: Records, record: Record, column: int) -> bool:
    text = record.row.text(column)
    if text.casefold() in _ANSWERS:
        return _ANSWERS[text.casefold()]
    if (numbers := set(readings(text).values())) and min(numbers, key=abs) in (0, 1):
        return min(numbers, key=abs) == 1
    raise record.refusal(
        f"{text!r} under {source.columns.name(column)!r} is neither yes nor no; write yes or no, "
        "true or false, 1 or 0, or x or nothing"
    )


def set_unpublished_apart(source: Records) -> list[Record]:
    """Take the rows that are marked as unpublished from among the studies."""
    column, exempt = source.columns.design.unpublished, source.columns.design.exempt
    if column is None:
        return []
    marked = [record for record in source.cells() if _is_marked(source, record, column)]
    for record in marked:
        if exempt is not None and _is_marked(source, record, exempt):
            raise record.refusal("it is marked both as unpublished and as sure to be published")
    refuse_results(source, marked)
    source.set_apart(marked)
    return marked


def refuse_results(source: Records, unpublished: list[Record]) -> None:
    columns = source.columns
    places = sorted({column for role in _RESULTS for column in columns.candidates.get(role, ())})
    for record in unpublished:
        for place in places:
            cell = record.row.at(place)
            # 'NR/140' gives a size and no result.
            cell = parts[0] if (parts := split_fraction(cell)) else cell
            if re.search(r"\d", str(cell)) and not is_blank(cell, source.zero_filled):
                assert columns.design.unpublished is not None
                raise record.refusal(
                    f"{columns.name(columns.design.unpublished)!r} marks it as unpublished, but it "
                    f"has a result, {record.row.text(place)!r} under {columns.name(place)!r}; "
                    "remove the mark to analyse the result, or empty the result"
                )


def exempt_among(source: Records, records: list[Record]) -> np.ndarray | None:
    column = source.columns.design.exempt
    if column is None:
        return None
    exempt = np.array([_is_marked(source, record, column) for record in records], bool)
    labels = listed((repr(records[index].label) for index in np.flatnonzero(exempt)), 10)
    source.account.reading.append(
        f"{source.columns.name(column)!r} marks {exempt.sum():,} of the {len(records):,} studies "
        f"as sure to be published{f': {labels}' if labels else ''}."
    )
    exempt.flags.writeable = False
    return exempt
