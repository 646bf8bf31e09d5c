"""Find the header among title rows, and the rows that belong under it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import Cell, Merge, Row, is_figure, split_estimate, split_limits
from jaxcopas.read.headings import meaning_of, quantity_of_arm
from jaxcopas.read.measures import squeezed

HEADER_WITHIN = 200


@dataclass
class Table:
    """`separator` is None unless the table comes from a text file.

    `spans` holds the heading that stands above each name, and `notes` the text around the table.
    `categories` has the levels of each column that states them, and `uncomputed` the columns with
    formulas that have no result.
    """

    names: list[str]
    rows: list[Row]
    separator: str | None = None
    spans: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)
    categories: dict[int, list[Cell]] = field(default_factory=dict)
    uncomputed: set[int] = field(default_factory=set)

    def heading(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def find(self, name: str) -> int | None:
        """The column whose squeezed heading is `name`."""
        return next((i for i, text in enumerate(self.names) if squeezed(text) == name), None)


def _spans(row: Row, above: Row | None) -> dict[int, str]:
    """A heading in the row above reaches to the right until the next one."""
    spans: dict[int, str] = {}
    if above is not None and above.number == row.number - 1 and any(above.cells[1:]):
        last = max(column for column, cell in enumerate(above.cells) if cell != "")
        for column in range(max(len(row.cells), last + 1)):
            spans[column] = above.text(column) or spans.get(column - 1, "")
    return spans


def _names(row: Row, above: Row | None) -> list[str]:
    """Headings, joined to the row above where that tells the groups apart."""
    spans = _spans(row, above)
    names = [row.text(column) for column in range(max(len(row.cells), len(spans)))]
    counts, joined = Counter(map(squeezed, names)), list(names)
    for column, group in spans.items():
        name, both = names[column], f"{group} {names[column]}"
        if group and name and counts[squeezed(name)] > 1:
            if meaning_of(both) not in (None, meaning_of(group)) or quantity_of_arm(both):
                joined[column] = both
    # Beside spanning headings, the name of a single column often stands in the upper row.
    spanned = any(span and names[column] for column, span in spans.items())
    if above is None or not spanned or (joined == names and recognised(names, ()) < 2):
        return names[: len(row.cells)]
    return [name or above.text(column) for column, name in enumerate(joined)]


def recognised(names: list[str], named: Iterable[str]) -> int:
    """How many headings are known or were named by the user."""
    wanted = set(map(squeezed, named))
    return sum(
        bool(squeezed(name) in wanted or meaning_of(name) or quantity_of_arm(name))
        for name in filter(None, names)
    )


def find_header(rows: list[Row], named: Iterable[str]) -> Table | None:
    """The first row of headings that has figures below it."""
    best: tuple[int, int, list[str]] | None = None
    for place, row in enumerate(rows[:HEADER_WITHIN]):
        if best and best[0] > 1 and _is_a_study(row):
            break
        names = _names(row, rows[place - 1] if place else None)
        score = recognised(names, named)
        filled = sum(map(bool, names))
        if filled < 2 or (score < 2 and row.has_figures):
            continue
        # Of two rows as good, the lower is the header; if neither is known, the fuller.
        if (
            best is None
            or score >= max(best[0], 1)
            or (not best[0] and filled > sum(map(bool, best[2])))
        ):
            best = score, place, names
    if best is None:
        return None
    _, place, names = best
    below = rows[place + 1 :]
    around = rows[:place] + [row for row in below[-20:] if sum(map(bool, row.cells)) == 1]
    return Table(
        names,
        below,
        spans=_spans(rows[place], rows[place - 1] if place else None),
        notes=[cell for row in around for cell in row.cells if cell and isinstance(cell, str)],
    )


def _is_a_study(row: Row) -> bool:
    figures = sum(bool(is_figure(cell) or split_limits(cell)) for cell in row.cells)
    return figures > 1 or any(map(split_estimate, row.cells))


def check_widths(table: Table, text: str) -> None:
    """Refuse a row of a text file whose cells may have slipped under other headings."""
    rows = [row for row in table.rows if row.has_figures and not row.text(0).startswith("# ")]
    if not rows:
        return
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if usual == len(table.names) + 1 and _has_row_names(text, str(table.separator), len(rows)):
        table.names.insert(0, "")
    width = len(table.names)
    for row in rows:
        size = len(row.cells)
        if size > width and (any(row.cells[width:]) or size != usual):
            raise InputError(
                f"row {row.number} ({row.text(0)!r}) has {size} cells but the header has {width}; "
                f"put quotation marks around any label or number that holds {table.separator!r}"
            )
        if size < width and table.separator == " ":
            raise InputError(
                f"row {row.number} ({row.text(0)!r}) has {size} cells but the header has {width}; "
                "write NA in an empty cell, or save the table as CSV"
            )


def _has_row_names(text: str, separator: str, rows: int) -> bool:
    """R's write.table quotes its row numbers, but not its figures, and gives them no heading."""
    bare_figure = re.search(rf"{re.escape(separator)}-?\d", text)
    return bool(bare_figure) and len(re.findall(r'^"\d+"', text, re.MULTILINE)) >= rows
