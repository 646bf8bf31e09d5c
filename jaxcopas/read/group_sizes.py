"""The group sizes beside ready SMDs, with which Cohen's d becomes Hedges's g.

The sizes are optional, so no fault in them refuses a table.
"""

from jaxcopas.data.errors import InputError
from jaxcopas.read.arms import arms_in
from jaxcopas.read.columns import Columns
from jaxcopas.read.effect_types import column_of_smds, smd_in
from jaxcopas.read.formulas import hedges_factor
from jaxcopas.read.headings import is_control, is_plain_count
from jaxcopas.read.records import Record, Records, suspected_codes
from jaxcopas.read.request import listed
from jaxcopas.read.summaries import Effects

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


def _d_or_g(source: Records, records: list[Record]) -> tuple[list[str | None], list[str]]:
    """What each estimate is, by --measure or else its row or else the heading, and any doubts."""
    columns, column = source.columns, column_of_smds(source, records)
    heading = columns.heading("effect")
    claims = {"--measure": [source.request.smd] * len(records)}
    if column is not None:
        claims[repr(columns.name(column))] = [smd_in(r.row.text(column)) for r in records]
    claims[f"the heading {heading!r}"] = [smd_in(heading)] * len(records)
    kinds = [next(filter(None, said), None) for said in zip(*claims.values(), strict=True)]
    doubts = []
    for origin, said in claims.items():
        rows = zip(records, said, kinds, strict=True)
        if overruled := [f"{r.name} as {kind}" for r, own, kind in rows if own not in (None, kind)]:
            doubts.append(
                f"the estimates are not all taken as {origin} says: {listed(overruled, 3)}; check "
                "which are Cohen's d and which are Hedges's g"
            )
    return kinds, doubts


def with_group_sizes(source: Records, effects: Effects) -> Effects:
    """Ready SMDs as Hedges's g, with their sizes as summaries, if every study has both sizes."""
    if effects.measure != "SMD" or effects.summaries:
        return effects
    reading, (kinds, doubts) = source.account.reading, _d_or_g(source, effects.records)
    try:
        rows = _sizes(source, effects)
    except InputError:
        rows = []
    if not rows:
        if "d" in kinds:
            reading.append("Cohen's d is used as it is: Hedges's g needs both groups' sizes.")
        return effects
    first, second = map(source.columns.heading, _ROLES)
    reading.append(f"The groups' sizes are from {first!r} and {second!r}.")
    source.account.warnings += doubts
    pairs = []
    for (y, se), sizes, kind in zip(effects.pairs, rows, kinds, strict=True):
        factor = hedges_factor(sizes["n1"] + sizes["n2"] - 2) if kind == "d" else 1
        pairs.append((factor * y, factor * se))
    if count := kinds.count("d"):
        reading.append(
            f"Cohen's d and its standard error are converted to Hedges's g in {count:,} of "
            f"{len(kinds):,} studies."
        )
    if None in kinds:
        reading.append(
            "The other estimates are taken as Hedges's g."
            if any(kinds)
            else "The estimates are taken as Hedges's g; give --measure d if they are Cohen's d."
        )
    return effects._replace(pairs=pairs, summaries=rows)
