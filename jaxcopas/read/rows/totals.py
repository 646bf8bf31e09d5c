"""Leave out the rows whose figures show them to be totals of other rows."""

from jaxcopas.read.measures import squeezed
from jaxcopas.read.request import listed
from jaxcopas.read.rows.pooled import Distance, pooled_by_figures
from jaxcopas.read.rows.records import Record, Records

_MARKS = ("total", "subtotal", "summary", "pooled")


def studies_among(source: Records, records: list[Record], distance: Distance) -> list[int]:
    """The positions of the records that are studies."""
    columns = source.columns
    # RevMan's exports mark their pooled rows.
    if source.zero_filled or len(records) < 3:
        return list(range(len(records)))
    rows = [record.row for record in records]
    undated, study, subgroup = source.undated(rows), columns.of("study"), columns.of("subgroup")
    weight = next((c for c in columns.unused() if "weight" in squeezed(columns.name(c))), None)
    texts = [c for c in columns.unused() if not columns.is_numeric(c)]
    # A weight of 100, or a cell such as 'summary', tells unless most rows have one.
    marked = [
        row.text(weight).rstrip("% ") in ("100", "100.0", "100.00")
        or any(row.text(column).casefold() in _MARKS for column in texts)
        for row in rows
    ]
    are_few = sum(marked) < len(rows) / 2
    stands_out = [
        # A trial's acronym needs no year.
        (row.number in undated and not row.text(study).isupper())
        or (study is not None and row.text(study) in ("", row.text(subgroup)))
        or (is_marked and are_few)
        for row, is_marked in zip(rows, marked, strict=True)
    ]
    opens_block = [False] + [
        not is_odd and (row.number > above.number + 1 or row.text(subgroup) != above.text(subgroup))
        for above, row, is_odd in zip(rows, rows[1:], stands_out[1:], strict=False)
    ]
    certain, doubtful = pooled_by_figures(distance, stands_out, opens_block)
    source.account.left_out(
        [records[index].name for index in certain],
        "its figures are those of other rows pooled; add a year to its label if it is a study",
    )
    if doubtful:
        source.account.warnings.append(
            f"{listed(records[index].name for index in doubtful)} is taken as a study, but its "
            "figures are like those of other rows pooled; remove it if it is their total"
        )
    return [index for index in range(len(records)) if index not in certain]
