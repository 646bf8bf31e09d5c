"""The columns that the user names as moderators, as the cluster, or as marks of publication."""

from collections.abc import Callable

from jaxcopas.data.errors import InputError, printable
from jaxcopas.data.moderators.terms import parsed_terms, require_moderators
from jaxcopas.read.request import Request
from jaxcopas.read.table.header import Table


class DesignColumns:
    """`moderators` and `references` go by heading. `locate(flag, name)` finds a column."""

    def __init__(self, table: Table, request: Request, locate: Callable[[str, str], int]) -> None:
        places: dict[str, int] = {}

        def heading(name: str, flag: str = "--moderator") -> str:
            column = locate(flag, name)
            places[printable(table.heading(column))] = column
            return printable(table.heading(column))

        def is_column(text: str) -> bool:
            return text.strip().casefold() in map(str.casefold, table.names)

        def optional(flag: str, name: str | None) -> int | None:
            return None if name is None else locate(flag, str(name))

        names, self.interactions = parsed_terms(request.moderators, is_column, heading)
        self.moderators = {name: places[name] for name in names}
        self.references = {heading(x, "--reference"): y for x, y in request.reference.items()}
        self.categorical = [heading(name, "--categorical") for name in request.categorical]
        self.categorical += self.references
        require_moderators(self.categorical, names)
        self.cluster = optional("--cluster", request.cluster)
        self.unpublished = optional("--unpublished", request.unpublished)
        self.exempt = optional("--exempt", request.exempt)
        if self.exempt is not None and self.exempt == self.unpublished:
            raise InputError("--unpublished and --exempt name one column; each needs its own")

    @property
    def all(self) -> set[int]:
        named = (*self.moderators.values(), self.cluster, self.unpublished, self.exempt)
        return {column for column in named if column is not None}
