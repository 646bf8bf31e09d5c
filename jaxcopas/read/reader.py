"""Read studies from a file or a data frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcopas.data.errors import FEWEST_STUDIES, InputError, printable, warn
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.read.columns.roles import Columns
from jaxcopas.read.effects.choice import compute_effects
from jaxcopas.read.effects.sizes import with_group_sizes
from jaxcopas.read.measures import transform_of
from jaxcopas.read.request import Account, Request
from jaxcopas.read.rows.design import cluster_of, moderators_of
from jaxcopas.read.rows.outcomes import choose_outcome
from jaxcopas.read.rows.records import Records
from jaxcopas.read.rows.revman import export_kind
from jaxcopas.read.table.sources import load_table


def read_studies(
    source: Any,
    *,
    measure: str | None = None,
    outcome: str | None = None,
    subgroup: str | None = None,
    sheet: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    scale: str | None = None,
    ci_level: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    moderators: Sequence[str] | None = None,
    cluster: str | None = None,
) -> Studies:
    """Read a table of studies, or raise an `InputError` that names the row and the remedy.

    Messages name each argument by its flag: ``--ci-level`` is `ci_level`, and ``--se-column X``
    is ``columns={"se": "X"}``.

    Parameters
    ----------
    source
        The path of a CSV, TSV or xlsx file, or a pandas data frame.
    measure
        What to compute: "OR", "RR", "RD" or "PETO" from counts, "IRR" from events and person-time,
        "MD", "SMD" or "ROM" from means, "ZCOR" from correlations, "HR", "PETO" or "OR" from O-E.
        With ready estimates it only says what they are.
    outcome, subgroup
        Which to read, where the table holds several. RevMan's outcomes also go by number, "1.2".
    sheet
        A workbook's sheet, by name or by position from 1.
    columns
        Headings, or positions from 1, by role, such as ``{"effect": "Beta", "se": 3}``.
    scale
        "ratio" if the estimates are ratios whose logarithm is to be taken, "as-is" if not.
    ci_level
        The level of the table's confidence intervals; by default what it states, or 0.95.
    decimal
        "point" or "comma", where the table leaves a number such as 1,234 in doubt.
    encoding
        That of a text file which is not Unicode or Windows-1252.
    moderators
        The headings of columns that may explain the effects: numbers, or text for categories.
    cluster
        The heading of a column that is equal in the rows whose effects are dependent.

    Returns
    -------
    Studies
        With ratios on the log scale. `.reading` says which columns were used, and how.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {"Study": ["Ames", "Bell", "Cole"], "OR": [0.5, 0.8, 1.0],
    ...      "Lower": [0.25, 0.5, 0.8], "Upper": [1.0, 1.28, 1.25]}
    ... )
    >>> table.to_csv("trials.csv", index=False)
    >>> studies = jc.read_studies("trials.csv")
    >>> studies.measure, studies.y.round(2), studies.se.round(2)
    ('OR', array([-0.69, -0.22,  0.  ]), array([0.35, 0.24, 0.11]))
    """
    request = Request(
        measure,
        outcome,
        subgroup,
        sheet,
        columns or {},
        scale,
        ci_level,
        decimal,
        encoding,
        () if moderators is None else moderators,
        cluster,
    )
    return read_requested(source, request)


def read_requested(source: Any, request: Request, fewest: int = FEWEST_STUDIES) -> Studies:
    account = Account()
    table = load_table(source, request, account)
    if not table.rows:
        raise InputError("there are no studies below the header")
    export = export_kind(table)
    columns = Columns(table, request)
    outcome = choose_outcome(columns, export, request, account)
    table.rows = outcome.rows
    columns.drop_unused(table.rows, zero_is_empty=bool(export))
    records = Records(columns, bool(export), request, account)
    effects = compute_effects(records, outcome, export)
    moderators = moderators_of(records, effects.records)
    cluster = cluster_of(records, effects.records)
    # Last, so that the sizes' decimal marks cannot change how any other column is read.
    effects = with_group_sizes(records, effects)
    warnings = tuple(map(printable, account.warnings))
    for message in warnings:
        warn(message)
    if not effects.pairs:
        raise InputError("no study in the table has the figures needed")
    y, se = zip(*effects.pairs, strict=True)
    labels = [record.label for record in effects.records]
    roles = effects.summaries[0] if effects.summaries else ()
    return replace(
        checked_studies(y, se, labels, moderators=moderators, cluster=cluster, fewest=fewest),
        measure=effects.measure,
        transform=effects.transform or transform_of(effects.measure),
        reading=tuple(map(printable, account.reading)),
        warnings=warnings,
        summaries={role: np.array([row[role] for row in effects.summaries]) for role in roles},
        correction=effects.correction,
        corrected=tuple(effects.corrected),
    )
