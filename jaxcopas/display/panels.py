"""A table too wide for its page, folded so that nothing is lost."""

from collections.abc import Collection, Sequence
from itertools import groupby
from typing import NamedTuple


class Column(NamedTuple):
    heading: str
    cells: list[str]

    @property
    def width(self) -> int:
        """In characters, including the two spaces before the next column."""
        return max(map(len, [self.heading, *self.cells])) + 2


Settings = list[tuple[str, str]]


class Panel(NamedTuple):
    """Rows in groups, each under the (heading, value) pairs that its rows share."""

    headings: list[str]
    groups: list[tuple[Settings, list[list[str]]]]


def grouped(columns: Sequence[Column], shared: Sequence[Column]) -> Panel:
    """The rows of `columns`, under the values of the `shared` ones."""

    def settings(row: int) -> Settings:
        return [(column.heading, column.cells[row]) for column in shared]

    groups = [
        (pairs, [[column.cells[row] for column in columns] for row in rows])
        for pairs, rows in groupby(range(len(columns[0].cells)), settings)
    ]
    return Panel([column.heading for column in columns], groups)


def folded(
    columns: list[Column], keys: range, counts: Collection[str], width: int
) -> tuple[Settings, list[Panel]]:
    """What all rows share, and panels no wider than `width`.

    The columns at `keys` name a row, and are repeated in every panel. The columns before `keys`
    become the headings of groups of rows. Any of those, or of the columns named in `counts`, that
    is equal in all rows leaves the table and is returned as shared.
    """
    if sum(column.width for column in columns) - 2 <= width:
        return [], [grouped(columns, [])]
    before = columns[: keys.start]
    names = columns[keys.start : keys.stop]
    after = columns[keys.stop :]
    sayable = before + [column for column in after if column.heading in counts]
    constant = [column for column in sayable if len(set(column.cells)) == 1]
    parts = [list(names)]
    for column in (column for column in after if column not in constant):
        if sum(c.width for c in [*parts[-1], column]) - 2 > width and parts[-1] != names:
            parts.append(list(names))
        parts[-1].append(column)
    shared = [column for column in before if column not in constant]
    return [(c.heading, c.cells[0]) for c in constant], [grouped(part, shared) for part in parts]
