"""Choose one outcome, and perhaps one subgroup, from a table that stacks several."""

from jaxcopas.data.errors import InputError
from jaxcopas.read.columns.roles import Columns
from jaxcopas.read.measures import measure_named, squeezed
from jaxcopas.read.request import Account, Request, listed
from jaxcopas.read.rows.filling import fill_cells, names_of_studies
from jaxcopas.read.rows.revman import Outcome, applicable, revman5_outcomes, web_outcomes
from jaxcopas.read.table.cells import cell_of, is_missing, readings


def choose_outcome(
    columns: Columns, export: str | None, request: Request, account: Account
) -> Outcome:
    if export:
        outcomes = (revman5_outcomes if export == "RevMan 5" else web_outcomes)(columns)
        account.reading.append(f"The table is a {export} export; only its study rows are used.")
        outcome = _chosen(outcomes, request.outcome, "")
    else:
        fill_cells(columns, request, account)
        # Outcomes that are to be compared by a moderator are read together.
        moderators = columns.design.moderators.values()
        compared = request.outcome is None and columns.of("outcome") in moderators
        outcome = _plain_outcome(columns, "all" if compared else request.outcome)
    if outcome.name or outcome.number:
        account.reading.append(f"Outcome: {_title(outcome)}.")
    account.left_out(outcome.doubtful_headings, "in that place RevMan 5 writes a pooled result")
    if request.subgroup is not None:
        unplaced = [row for row in outcome.rows if is_missing(outcome.subgroups[row.number])]
        _keep_subgroup(outcome, str(request.subgroup))
        if not (export or is_missing(str(request.subgroup))):
            account.left_out(names_of_studies(columns, unplaced), "it is in no subgroup")
        account.reading.append(f"Subgroup: {request.subgroup!r}.")
    elif len(subgroups := _subgroup_names(outcome)) > 1:
        account.reading.append(
            f"The subgroups {listed(map(repr, subgroups), 10)} are taken together; "
            "--subgroup picks one."
        )
    if export == "RevMan Web":
        outcome.rows = applicable(columns.table, outcome.rows, bool(request.subgroup), account)
    if export != "RevMan 5":
        outcome.measure = _stated_measure(columns, outcome)
    return outcome


def _title(outcome: Outcome) -> str:
    comparison = outcome.comparison and f"({outcome.comparison})"
    return " ".join(filter(None, (outcome.number, outcome.name and repr(outcome.name), comparison)))


def _chosen(outcomes: list[Outcome], wanted: str | None, hint: str) -> Outcome:
    if not outcomes:
        raise InputError("there are no studies below the header")
    if wanted is None:
        matches, problem = outcomes, f"the table holds {len(outcomes)} outcomes"
    else:
        name = str(cell_of(str(wanted))).casefold()
        matches = [o for o in outcomes if name == o.number] or [
            o for o in outcomes if name in (o.name.casefold(), f"{o.number} {o.name}".casefold())
        ]
        problem = f"{'several outcomes are' if matches else 'no outcome is'} named {wanted!r}"
    if len(matches) == 1:
        return matches[0]
    lines = "".join(f"\n  {_title(o)}, {len(o.rows)} rows" for o in (matches or outcomes)[:500])
    by = "number or name" if outcomes[0].number else "name"
    raise InputError(f"{problem}; choose one by {by} with --outcome{hint}:{lines}")


def _plain_outcome(columns: Columns, wanted: str | None) -> Outcome:
    rows, column, subgroup = columns.table.rows, columns.of("outcome"), columns.of("subgroup")
    subgroups = {row.number: row.text(subgroup) for row in rows}
    outcomes: dict[str, Outcome] = {}
    for row in rows:
        name = row.text(column)
        outcome = outcomes.setdefault(name.casefold(), Outcome(name=name, subgroups=subgroups))
        outcome.rows.append(row)
    unnamed = outcomes.pop("", Outcome())
    if wanted is not None and not outcomes:
        raise InputError("--outcome needs a column of outcomes; name it with --outcome-column")
    if (wanted is None and len(outcomes) < 2) or (wanted == "all" and "all" not in outcomes):
        return Outcome(rows=rows, subgroups=subgroups)
    chosen = _chosen(list(outcomes.values()), wanted, ", or pool them with --outcome all")
    for row in unnamed.rows:
        if any(map(readings, row.cells)):
            raise InputError(
                f"row {row.number} ({row.text(columns.of('study'))!r}) has nothing under "
                f"{columns.heading('outcome')!r}; fill in its outcome"
            )
    return chosen


def _subgroup_names(outcome: Outcome) -> list[str]:
    return list(filter(None, dict.fromkeys(outcome.subgroups[row.number] for row in outcome.rows)))


def _keep_subgroup(outcome: Outcome, wanted: str) -> None:
    name = str(cell_of(wanted)).casefold()
    rows = [row for row in outcome.rows if outcome.subgroups[row.number].casefold() == name]
    if not rows:
        choices = listed(map(repr, _subgroup_names(outcome))) or "none; see --subgroup-column"
        raise InputError(f"no subgroup is named {wanted!r}; the subgroups are {choices}")
    outcome.rows = rows


def _stated_measure(columns: Columns, outcome: Outcome) -> str:
    """The measure in a 'Measure' column. Such a column may also name a questionnaire."""
    column = columns.of("measure")
    texts = {squeezed(row.text(column)).removeprefix("log") for row in outcome.rows}
    measures = set(filter(None, map(measure_named, texts)))
    return measures.pop() if len(measures) == 1 else ""
