"""Cells that take the value above them: merged cells, ditto marks and names written once."""

from bisect import bisect_left, bisect_right
from itertools import pairwise

from jaxcopas.data.marks import is_ditto
from jaxcopas.read.columns.roles import Columns
from jaxcopas.read.request import TEXT_ROLES, Account, Request, listed
from jaxcopas.read.rows.pooled import has_pooled_label
from jaxcopas.read.table.cells import Cell, Row, is_figure


def fill_cells(columns: Columns, request: Request, account: Account) -> None:
    _unmerge(columns)
    design = columns.design
    # By column, what it holds and whether its blank cells may be filled too.
    wanted = {column: (repr(columns.name(column)), False) for column in sorted(design.all)}
    if design.cluster is not None:
        wanted[design.cluster] = "cluster", True
    for role, choice in (("outcome", request.outcome), ("subgroup", request.subgroup)):
        column = columns.of(role)
        if column is not None and (choice not in (None, "all") or column in design.all):
            wanted[column] = role, True
    for column, (what, blanks) in wanted.items():
        if studies := names_of_studies(columns, _fill_down(columns, column, blanks)):
            account.warnings.append(
                f"{listed(studies, 10)} has no {what} of its own and is given the one above it"
            )


def names_of_studies(columns: Columns, rows: list[Row]) -> list[str]:
    """The names of those rows that hold figures."""
    label = columns.of("study")
    return [f"{row.text(label)!r} (row {row.number})" for row in rows if row.has_figures]


def _put(row: Row, column: int, cell: Cell) -> None:
    row.cells.extend([""] * (column + 1 - len(row.cells)))
    row.cells[column] = cell


def _unmerge(columns: Columns) -> None:
    """Repeat a merged cell in each of its rows; but a shared arm must not be counted twice."""
    table = columns.table
    numbers = [row.number for row in table.rows]
    described = {column for role in TEXT_ROLES for column in columns.candidates[role]}
    of_arms = {c for role, cs in columns.candidates.items() if role[-1] in "12" for c in cs}
    described |= columns.design.all - of_arms
    for column, first, last in table.merges:
        rows = table.rows[bisect_left(numbers, first) : bisect_right(numbers, last)]
        if rows and rows[0].number == first:
            if column in described or not is_figure(rows[0].at(column)):
                for row in rows[1:]:
                    _put(row, column, rows[0].at(column))


def _is_sparse(rows: list[Row], column: int) -> bool:
    """Whether a name is written only where it changes."""
    texts = [row.text(column).casefold() for row in rows]
    written = [text for text in texts if text and not is_ditto(text)]
    # Names at the middle or the foot of their blocks do not say where a block starts.
    opening = next((i for i, row in enumerate(rows) if row.has_figures), 0)
    return all(above != below for above, below in pairwise(written)) and any(texts[: opening + 1])


def _fill_down(columns: Columns, column: int, blanks: bool) -> list[Row]:
    """Fill the ditto marks, and with `blanks` those of a sparse column. Gives the rows filled."""
    rows = columns.table.rows
    holds_labels = column == columns.of("study")
    blanks = blanks and _is_sparse(rows, column)
    if blanks and holds_labels:
        # A last row that alone has no label may be a total, and must not pass for a study.
        figures = [row for row in rows if row.has_figures]
        blanks = any(not row.text(column) for row in figures[:-1])
    above: Cell = ""
    filled = []
    for row in rows:
        text = row.text(column)
        if holds_labels and any(map(has_pooled_label, [text] if text else map(str, row.cells))):
            above = ""
        elif is_ditto(text) or (blanks and not text):
            if above != "":
                _put(row, column, above)
                filled.append(row)
        elif text or row.has_figures:
            above = row.at(column)
    return filled
