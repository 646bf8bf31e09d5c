"""What a user may say of moderators: interactions, which are categorical, and reference levels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import TypeAlias

from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators.coded import Moderators
from jaxcopas.data.moderators.coding import MOST_SLOPES, Term
from jaxcopas.data.moderators.columns import PlainColumns, column_of, indexes_of, named_columns

# A reference level by the name of its moderator.
References: TypeAlias = Mapping[str, str | float]


def checked_names(names: Sequence[str] | None, argument: str) -> tuple[str, ...]:
    listed = () if names is None else (names,) if isinstance(names, str) else names
    if not (isinstance(listed, list | tuple) and all(isinstance(x, str | int) for x in listed)):
        raise InputError(f"{argument} must list columns by name, as in ['year', 'design']")
    return tuple(map(str, listed))


def checked_references(given: References | None) -> References:
    given = {} if given is None else given
    if not (isinstance(given, Mapping) and all(isinstance(x, str | Real) for x in given.values())):
        raise InputError("reference must map a moderator to a level, as in {'design': 'rct'}")
    return {str(name): level for name, level in given.items()}


def _expanded(text: str, is_column: Callable[[str], bool]) -> list[Term]:
    """'a:b' is an interaction and 'a*b' is 'a', 'b' and 'a:b', unless a column has that name."""
    sign = "*" if "*" in text else ":"
    parts = tuple(part.strip() for part in text.split(sign))
    if is_column(text) or not all(parts):
        return [(text,)]
    if 2 ** len(parts) - 1 > MOST_SLOPES:
        raise InputError(f"at most {MOST_SLOPES} slopes can be fitted, and {text!r} needs more")
    sizes = range(1, len(parts) + 1) if sign == "*" else [len(parts)]
    return [term for size in sizes for term in combinations(parts, size)]


def parsed_terms(
    texts: Iterable[str], is_column: Callable[[str], bool], resolve: Callable[[str], str]
) -> tuple[list[str], tuple[Term, ...]]:
    """The moderators and their interactions, under the names that `resolve` gives the columns."""
    terms: dict[frozenset[str], Term] = {}
    written: set[Term] = set()
    for text in texts:
        expanded = [tuple(map(resolve, term)) for term in _expanded(text, is_column)]
        if len(set(whole := expanded[-1])) < len(whole):
            raise InputError(f"{text!r} names a moderator twice; add a column for its square")
        if whole in written:
            raise InputError(f"the moderator {':'.join(whole)!r} is given twice")
        written.add(whole)
        for term in expanded:
            terms.setdefault(frozenset(term), term)
    interactions = tuple(term for term in terms.values() if len(term) > 1)
    for term in interactions:
        # Without its parts, an interaction's slope would depend on where 0 and the reference lie.
        for part in combinations(term, len(term) - 1):
            if frozenset(part) not in terms:
                raise InputError(
                    f"the interaction {':'.join(term)!r} needs {':'.join(part)!r} as a moderator "
                    f"too; {'*'.join(term)!r} gives the interaction with all its parts"
                )
    return [term[0] for term in terms.values() if len(term) == 1], interactions


def require_moderators(names: Iterable[str], moderators: Sequence[str]) -> None:
    if strangers := [name for name in names if name not in moderators]:
        raise InputError(
            f"{strangers[0]!r} is named as categorical or given a reference level, but it is not "
            f"among the moderators ({', '.join(map(repr, moderators)) or 'none'})"
        )


def code_moderators(
    table: PlainColumns,
    terms: Sequence[str] | None = None,
    *,
    categorical: Sequence[str] | None = None,
    reference: References | None = None,
    drop_missing: bool = False,
) -> Moderators:
    """Say how columns are to be taken as moderators, as `read_studies` can for those of a file.

    Parameters
    ----------
    table
        A data frame or a dict of columns, with one row a study.
    terms
        The columns to use, by default all, and interactions: "dose:site", or "dose*site" for that
        with both its parts.
    categorical
        The columns whose values are levels even if they are numbers.
    reference
        By column, the level that the others are compared with. The column is then categorical.
    drop_missing
        Whether to leave out, with a warning, the studies that lack a value. For one data set only.

    Returns
    -------
    Moderators
        To pass as `moderators=` to any method, or to `Studies.with_design`.

    Examples
    --------
    >>> table = {"dose": [10, 20, 40, 10, 30, 50], "site": [1, 1, 1, 2, 2, 2]}
    >>> jc.code_moderators(table, ["dose*site"], reference={"site": 2}).names
    ('dose', 'site[1]', 'dose:site[1]')
    """
    given = named_columns(table)

    def resolve(name: str) -> str:
        if name not in given:
            raise InputError(f"there is no column {name!r} among {', '.join(map(repr, given))}")
        return name

    texts = given if terms is None else checked_names(terms, "terms")
    names, interactions = parsed_terms(texts, given.__contains__, resolve)
    references = checked_references(reference)
    declared = [*checked_names(categorical, "categorical"), *references]
    require_moderators(declared, names)
    columns = {
        name: column_of(given[name], f"the moderator {name!r}", name in declared) for name in names
    }
    for name, level in references.items():
        columns[name] = columns[name].with_reference(level, name)
    return Moderators(columns, interactions, bool(drop_missing), indexes=indexes_of(table))
