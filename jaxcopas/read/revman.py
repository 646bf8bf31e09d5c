"""RevMan's exports, split into outcomes and cleared of rows that are not studies."""

import re
from dataclasses import dataclass, field

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import Row, readings
from jaxcopas.read.columns import Columns, is_blank
from jaxcopas.read.header import Table
from jaxcopas.read.measures import squeezed
from jaxcopas.read.request import Account


@dataclass
class Analysis:
    """One analysis. `subgroups` names the subgroup of each row, by row number."""

    number: str = ""
    name: str = ""
    comparison: str = ""
    measure: str = ""
    data_type: str = ""
    counts_nonevents: bool = False
    rows: list[Row] = field(default_factory=list)
    subgroups: dict[int, str] = field(default_factory=dict)
    doubtful_headings: list[str] = field(default_factory=list)


def export_kind(table: Table) -> str | None:
    names = set(map(squeezed, table.names))
    if names & {"analysisnumber", "givmean"}:
        return "RevMan Web"
    marks = (
        {"comparisonnumber", "outcomenumber"},
        {"name", "cistart"},
        {"name", "datatype", "total1"},
    )
    if any(mark <= names for mark in marks):
        return "RevMan 5"
    return None


def _number(row: Row, *columns: int | None) -> str:
    return ".".join(re.sub(r"[.,]0+$", "", row.text(c)) for c in columns if c is not None)


def web_outcomes(columns: Columns) -> list[Analysis]:
    table = columns.table
    group, number = table.find("analysisgroup"), table.find("analysisnumber")
    if not columns.has("study"):
        raise InputError("this RevMan export has no Study column; read the one named data-rows")
    outcomes: dict[str, Analysis] = {}
    for row in table.rows:
        name = row.text(columns.of("outcome"))
        key = _number(row, group, number)
        is_numbered = number is not None and re.fullmatch(r"\d+(\.\d+)*", key)
        if not is_numbered and sum(bool(readings(cell)) for cell in row.cells) < 2:
            continue  # A note, or the header again.
        if number is not None and not is_numbered:
            raise InputError(f"row {row.number} has {key!r} for its analysis number; correct it")
        outcome = outcomes.setdefault(key if is_numbered else name.casefold(), Analysis(key, name))
        outcome.name = outcome.name or name
        if name and name.casefold() != outcome.name.casefold():
            raise InputError(
                f"row {row.number} names analysis {key} {name!r}, but earlier rows name it "
                f"{outcome.name!r}; correct the name or the number"
            )
        outcome.rows.append(row)
        outcome.subgroups[row.number] = row.text(columns.of("subgroup"))
    return list(outcomes.values())


def applicable(table: Table, rows: list[Row], in_subgroup: bool, account: Account) -> list[Row]:
    """RevMan Web may list a study once whole and again split by subgroup."""
    column = table.find("applicability")
    other = "OVERALL_ONLY" if in_subgroup else "SUBGROUP_ONLY"
    kept = [row for row in rows if squeezed(row.text(column)) != squeezed(other)] or rows
    numbers = {row.number for row in kept}
    study = table.find("study")
    skipped = [
        f"{row.text(study)!r} (row {row.number})" for row in rows if row.number not in numbers
    ]
    account.left_out(skipped, f"marked {other} in the export")
    return kept


def revman5_outcomes(columns: Columns) -> list[Analysis]:
    """Each comparison, outcome and subgroup opens with a row of its name and pooled result."""
    table = columns.table
    comparison, number, subgroup, data_type, swap = map(
        table.find,
        ("comparisonnumber", "outcomenumber", "subgroupnumber", "datatype", "swapeventandnonevent"),
    )
    if None in (comparison, number, subgroup):
        raise InputError(
            "this RevMan 5 export cannot tell studies from pooled rows; export it again with "
            "Comparison Number, Outcome Number and Subgroup Number, or keep only the studies, "
            "remove those columns and rename Name to Study"
        )
    label, measure = columns.of("study"), columns.of("measure")
    comparisons: dict[str, str] = {}
    outcomes: dict[str, Analysis] = {}
    subgroup_names: dict[tuple[str, str], str] = {}
    for row in table.rows:
        name, key, part = row.text(label), _number(row, comparison, number), _number(row, subgroup)
        if _number(row, number) == "0":
            comparisons[_number(row, comparison)] = name
            continue
        if not re.fullmatch(r"\d+\.\d+", key) and sum(bool(readings(c)) for c in row.cells) < 2:
            continue  # A note below the table.
        opens_outcome, opens_part = key not in outcomes, (key, part) not in subgroup_names
        outcome = outcomes.setdefault(
            key, Analysis(key, comparison=comparisons.get(_number(row, comparison), ""))
        )
        described = bool(row.text(data_type) or row.text(measure))
        like_a_study = not described and _like_a_study(row, columns)
        subgroup_names.setdefault((key, part), "" if part == "0" else name)
        may_be_described = data_type is not None or measure is not None
        if opens_outcome and part == "0" and (described if may_be_described else not like_a_study):
            outcome.name, outcome.measure = name, row.text(measure)
            outcome.data_type = row.text(data_type).upper()
            swapped = row.text(swap).lower() in ("yes", "true", "1")
            outcome.counts_nonevents = swapped or "nonevent" in squeezed(outcome.measure)
        elif opens_part and part != "0":
            # Without its outcome's row the export has been edited, and this may be a study.
            if like_a_study or not (outcome.name or outcome.data_type):
                outcome.doubtful_headings.append(f"{name!r} (row {row.number})")
        else:
            outcome.rows.append(row)
            outcome.subgroups[row.number] = subgroup_names[key, part]
    for outcome in outcomes.values():
        # Only pooled rows state a data type, unless someone has filled the column down.
        typed = {row.number: row for row in outcome.rows if row.text(data_type)}
        if len(typed) < len(outcome.rows):
            outcome.rows = [row for row in outcome.rows if row.number not in typed]
            outcome.doubtful_headings += [f"{r.text(label)!r} (row {n})" for n, r in typed.items()]
    return [outcome for outcome in outcomes.values() if outcome.rows]


def _like_a_study(row: Row, columns: Columns) -> bool:
    """RevMan's study names end in a year, and its pooled rows have no standard error."""
    dated = re.search(r"(19|20)\d\d[a-z]?$", row.text(columns.of("study")))
    return bool(dated) and not (columns.has("se") and is_blank(row.at(columns.of("se")), True))
