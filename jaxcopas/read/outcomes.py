"""Choose one outcome, and perhaps one subgroup, from a table that stacks several."""

from bisect import bisect_left, bisect_right
from itertools import pairwise

from jaxcopas.data.columns import is_ditto
from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import Cell, Row, cell_of, is_figure, is_missing, readings
from jaxcopas.read.columns import Columns
from jaxcopas.read.measures import measure_named, squeezed
from jaxcopas.read.pooled import has_pooled_label
from jaxcopas.read.request import TEXT_ROLES, Account, Request, listed
from jaxcopas.read.revman import Analysis, applicable, revman5_outcomes, web_outcomes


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


def choose_outcome(
    columns: Columns, export: str | None, request: Request, account: Account
) -> Analysis:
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


def _title(outcome: Analysis) -> str:
    comparison = outcome.comparison and f"({outcome.comparison})"
    return " ".join(filter(None, (outcome.number, outcome.name and repr(outcome.name), comparison)))


def _chosen(outcomes: list[Analysis], wanted: str | None, hint: str) -> Analysis:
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


def _plain_outcome(columns: Columns, wanted: str | None) -> Analysis:
    rows, column, subgroup = columns.table.rows, columns.of("outcome"), columns.of("subgroup")
    subgroups = {row.number: row.text(subgroup) for row in rows}
    outcomes: dict[str, Analysis] = {}
    for row in rows:
        name = row.text(column)
        outcome = outcomes.setdefault(name.casefold(), Analysis(name=name, subgroups=subgroups))
        outcome.rows.append(row)
    unnamed = outcomes.pop("", Analysis())
    if wanted is not None and not outcomes:
        raise InputError("--outcome needs a column of outcomes; name it with --outcome-column")
    if (wanted is None and len(outcomes) < 2) or (wanted == "all" and "all" not in outcomes):
        return Analysis(rows=rows, subgroups=subgroups)
    chosen = _chosen(list(outcomes.values()), wanted, ", or pool them with --outcome all")
    for row in unnamed.rows:
        if any(map(readings, row.cells)):
            raise InputError(
                f"row {row.number} ({row.text(columns.of('study'))!r}) has nothing under "
                f"{columns.heading('outcome')!r}; fill in its outcome"
            )
    return chosen


def _subgroup_names(outcome: Analysis) -> list[str]:
    return list(filter(None, dict.fromkeys(outcome.subgroups[row.number] for row in outcome.rows)))


def _keep_subgroup(outcome: Analysis, wanted: str) -> None:
    name = str(cell_of(wanted)).casefold()
    rows = [row for row in outcome.rows if outcome.subgroups[row.number].casefold() == name]
    if not rows:
        choices = listed(map(repr, _subgroup_names(outcome))) or "none; see --subgroup-column"
        raise InputError(f"no subgroup is named {wanted!r}; the subgroups are {choices}")
    outcome.rows = rows


def _stated_measure(columns: Columns, outcome: Analysis) -> str:
    """The measure in a 'Measure' column. Such a column may also name a questionnaire."""
    column = columns.of("measure")
    texts = {squeezed(row.text(column)).removeprefix("log") for row in outcome.rows}
    measures = set(filter(None, map(measure_named, texts)))
    return measures.pop() if len(measures) == 1 else ""
