"""The group sizes beside ready SMDs. They are optional, so no fault in them refuses a table."""

from jaxcopas.data.errors import InputError
from jaxcopas.read.columns.arms import arms_in
from jaxcopas.read.columns.roles import Columns
from jaxcopas.read.effects.summaries import Effects
from jaxcopas.read.headings.qualifiers import is_plain_count
from jaxcopas.read.headings.words import is_control
from jaxcopas.read.rows.codes import suspected_codes
from jaxcopas.read.rows.records import Records

_ROLES = ("n1", "n2")


def find_named_arms(columns: Columns) -> None:
    """'Exercise N' and 'Usual care N'. Without a control, they could be counts of anything."""
    arms = arms_in(columns, ("n",))
    names = sorted(arms, key=is_control)
    if list(map(is_control, names)) == [False, True]:
        for role, name in zip(_ROLES, names, strict=True):
            if not columns.has(role):
                columns.candidates[role] = [arms[name]["n"]]


def _sizes(source: Records, effects: Effects) -> list[dict[str, float]]:
    columns = source.columns
    if not columns.has(*_ROLES):
        find_named_arms(columns)
    if not columns.has(*_ROLES) or columns.of("n1") == columns.of("n2"):
        return []
    # 'Control N (clusters)' does not count patients.
    if not all(r in columns.named or is_plain_count(columns.meaning(r).qualifier) for r in _ROLES):
        return []
    first, second = (source.numbers_of(role, effects.records) for role in _ROLES)
    rows = [{"n1": n1, "n2": n2} for n1, n2 in zip(first, second, strict=True)]
    whole = all(size >= 1 and float(size).is_integer() for size in first + second)
    enough = all(sum(row.values()) >= 4 for row in rows)
    return rows if whole and enough and not any(suspected_codes(rows)) else []


def with_group_sizes(source: Records, effects: Effects) -> Effects:
    """Ready SMDs with their sizes as summaries, if every study has both."""
    if effects.measure != "SMD" or effects.summaries:
        return effects
    try:
        rows = _sizes(source, effects)
    except InputError:
        return effects
    if rows:
        first, second = map(source.columns.heading, _ROLES)
        source.account.reading.append(f"The groups' sizes are from {first!r} and {second!r}.")
    return effects._replace(summaries=rows)
