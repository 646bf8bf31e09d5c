"""Which column plays which role."""

import re
from collections import defaultdict

from jaxcopas.data.cells import Row, is_missing, readings
from jaxcopas.data.errors import InputError
from jaxcopas.data.header import TEXT_ROLES, Table
from jaxcopas.data.headings import Meaning, meaning_of
from jaxcopas.data.measures import squeezed
from jaxcopas.data.request import ROLES, Request, listed

_TWO_BY_TWO = {"a": "events1", "b": "nonevents1", "c": "events2", "d": "nonevents2"}


class Columns:
    """Roles are resolved on demand, so that rival columns matter only if their role is used."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table = table
        self.named = {role: self._locate(role, str(n)) for role, n in request.columns.items()}
        if len(set(self.named.values())) < len(self.named):
            raise InputError("one column is named for two roles; each role needs its own")
        self.meanings = list(map(meaning_of, table.names))
        self._read_in_context()
        self.candidates: dict[str, list[int]] = defaultdict(list)
        for column, meaning in enumerate(self.meanings):
            if meaning and column not in self.named.values():
                self.candidates[meaning.role].append(column)
        # Naming one source of precision outright overrules those found by their headings.
        if {"se", "variance"} & self.named.keys():
            self.forget("se", "variance")
        if {"lower", "upper", "interval"} & self.named.keys():
            self.forget("se", "variance", "interval")
        self.candidates.update({role: [column] for role, column in self.named.items()})

    def _read_in_context(self) -> None:
        names = list(map(squeezed, self.table.names))
        lettered = _TWO_BY_TWO.keys() <= set(names)
        for column, name in enumerate(names):
            if name == "ci" and ("ai" in names or "events1" in self.named):
                self.meanings[column] = Meaning("events2")
            elif lettered and name in _TWO_BY_TWO:
                self.meanings[column] = Meaning(_TWO_BY_TWO[name])

    def _locate(self, role: str, name: str) -> int:
        names = self.table.names
        for fold in (str.strip, str.casefold, squeezed):
            found = [i for i, heading in enumerate(names) if fold(heading) == fold(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"several columns are headed {name!r}; give --{role}-column its position: "
                    + " or ".join(str(column + 1) for column in found)
                )
        if re.fullmatch("[0-9]{1,5}", name) and 1 <= int(name) <= len(names):
            return int(name) - 1
        raise InputError(f"--{role}-column: there is no column {name!r} among {self.headings()}")

    def headings(self) -> str:
        return listed((repr(name[:60]) for name in self.table.names if name), 60)

    def forget(self, *roles: str) -> None:
        for role in roles:
            if role not in self.named:
                self.candidates.pop(role, None)

    def drop_unused(self, rows: list[Row], zero_is_empty: bool) -> None:
        """Forget columns that are empty in these rows."""
        for role, columns in self.candidates.items():
            # No events at all in one group is a result, and so is a mean of 0 throughout.
            zeros = zero_is_empty and not role.startswith(("events", "mean"))
            self.candidates[role] = [
                column
                for column in columns
                if role in self.named or not all(is_blank(row.at(column), zeros) for row in rows)
            ]

    def has(self, *roles: str) -> bool:
        return all(self.candidates.get(role) for role in roles)

    def of(self, role: str) -> int | None:
        columns = self.candidates.get(role)
        if not columns:
            return None
        if len(columns) > 1:
            self.candidates[role] = columns = [self._best(role, columns)]
        return columns[0]

    def _best(self, role: str, columns: list[int]) -> int:
        rows = self.table.rows
        if role == "study":
            columns = [column for column in columns if self.is_text(column)] or columns
        ranks = [(self.meanings[column] or Meaning(role)).rank for column in columns]
        first, *rivals = (c for c, rank in zip(columns, ranks, strict=True) if rank == min(ranks))
        differ = any(row.at(rival) != row.at(first) for rival in rivals for row in rows)
        if differ and (role not in TEXT_ROLES or role == "outcome"):
            choices = (f"{self.table.names[c]!r} (column {c + 1})" for c in (first, *rivals))
            raise InputError(
                f"{' and '.join(choices)} could each be {ROLES[role]}; choose with --{role}-column"
            )
        return first

    def is_text(self, column: int) -> bool:
        cells = [row.at(column) for row in self.table.rows[:200]]
        return sum(not (is_missing(cell) or readings(cell)) for cell in cells) > len(cells) / 2

    def heading(self, role: str) -> str:
        column = self.of(role)
        return "" if column is None else self.table.names[column] or f"column {column + 1}"

    def meaning(self, role: str) -> Meaning:
        """What the heading of a role's column says about the measure and scale."""
        column = self.of(role)
        meaning = None if column is None else self.meanings[column]
        return meaning if meaning and meaning.role == role else Meaning(role)


def is_blank(cell: str | float, zero_is_empty: bool) -> bool:
    return is_missing(cell) or (zero_is_empty and 0 in readings(cell).values())
