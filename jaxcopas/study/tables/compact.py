"""The short table of a study: a row for each scenario and estimator, for one parameter."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcopas.data.errors import printable
from jaxcopas.display.panels import Column, Panel, Settings, folded, grouped
from jaxcopas.study.measures import RATES
from jaxcopas.study.tables import latex
from jaxcopas.study.tables.cells import aligned, heading, measured, plain
from jaxcopas.study.tables.factors import labels_of, settings_of, varying
from jaxcopas.study.tables.plain import TERMINAL, as_markdown, as_text, said

STYLES = ("text", "markdown", "latex")
_LEFT_OUT = ("sd", "interval_score")
_KEY, _LARGEST = "Monte Carlo errors are in brackets.", "largest MC error"
_NO_WIDTH = "A likelihood fit has a width only if the design says widths = true."


class Result(NamedTuple):
    """A measure's or a count's cells, and the Monte Carlo errors of those that have one."""

    heading: str
    cells: list[str]
    errors: list[str]

    @property
    def with_errors(self) -> Column:
        pairs = zip(self.cells, self.errors, strict=True)
        return Column(self.heading, [f"{cell} ({e})" if e else cell for cell, e in pairs])

    @property
    def largest_error(self) -> str:
        return max(filter(None, self.errors), key=float, default="")


class Compact(NamedTuple):
    """`factors` vary between the rows, and `common` does not."""

    common: Settings
    factors: list[Column]
    estimator: Column
    results: list[Result]

    @property
    def columns(self) -> list[Column]:
        return [*self.factors, self.estimator, *(each.with_errors for each in self.results)]

    @property
    def in_groups(self) -> Panel:
        """Each scenario's rows under its factors."""
        return grouped(self.columns[len(self.factors) :], self.factors)

    @property
    def with_errors_apart(self) -> Panel:
        """Narrower, since only each column's largest error is given, in a last row."""
        bare = [Column(each.heading, each.cells) for each in self.results]
        headings, groups = grouped([self.estimator, *bare], self.factors)
        last = [_LARGEST, *(each.largest_error for each in self.results)]
        return Panel(headings, [*groups, ([], [last])])

    def folded(self, width: int) -> list[Panel]:
        """For results that are too many to stand side by side."""
        keys = range(len(self.factors), len(self.factors) + 1)
        return folded(self.columns, keys, counts=(), width=width)[1]


def _failures(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The counts that bear on the figures, but for any that only repeats `failed`."""
    if "failed" not in rows:
        return {}
    counts = {"failed": rows["failed"]}
    # A method that never gives an interval lacks none.
    has_intervals = rows["coverage"].notna().groupby(rows["estimator"]).transform("any")
    for name, applies in (("no_estimate", True), ("no_interval", has_intervals)):
        if ((rows[name] != rows["failed"]) & applies).any():
            counts[name] = rows[name]
    return counts


def compact(summary: pd.DataFrame, parameter: str) -> Compact:
    """From a summary, or from paired differences."""
    rows = summary[summary["parameter"] == parameter]
    labels = labels_of(settings_of(rows))
    factors = varying(labels)
    rows = rows.loc[:, "estimator":]
    common = [("parameter", printable(parameter))]
    common += [(printable(name), labels[name].iloc[0]) for name in labels if name not in factors]
    results = [
        Result(heading(name), *aligned(*measured(rows, name), least=int(name in RATES)))
        for name in rows
        if f"{name}_mcse" in rows and name not in _LEFT_OUT and rows[name].notna().any()
    ]
    for name, counts in ({"replicates": rows["replicates"]} | _failures(rows)).items():
        if counts.nunique() > 1:
            results.append(Result(heading(name), list(map(plain, counts)), [""] * len(rows)))
        else:
            common.append((heading(name), plain(counts.iloc[0])))
    return Compact(
        common,
        [Column(printable(name), labels[name].tolist()) for name in factors],
        Column("estimator", list(map(plain, rows["estimator"]))),
        results,
    )


def _as_text(table: Compact) -> str:
    for panel in grouped(table.columns, []), table.in_groups, table.with_errors_apart:
        text = as_text([], [panel])
        if max(map(len, text.splitlines())) <= TERMINAL:
            return text
    return as_text([], table.folded(TERMINAL))


def _as_latex(table: Compact) -> str:
    if latex.size_for(flat := grouped(table.columns, [])) == "footnotesize":
        return latex.as_latex(table.common, [flat], left=len(table.factors) + 1)
    for panel in table.in_groups, table.with_errors_apart:
        if size := latex.size_for(panel):
            return latex.as_latex(table.common, [panel], size, left=1)
    return latex.as_latex(table.common, table.folded(latex.PAGE_WIDTH - 10), left=1)


def compact_tables(
    summary: pd.DataFrame, parameters: Sequence[str], styles: Sequence[str]
) -> list[str]:
    """The tables of these parameters, written in each of `styles`."""
    tables = [compact(summary, name) for name in parameters]
    shown = summary[summary["parameter"].isin(parameters)]
    key = [_KEY, _NO_WIDTH] if (shown["coverage"].notna() & shown["width"].isna()).any() else [_KEY]

    def written(style: str) -> str:
        if style == "latex":
            return "\\medskip\n".join(map(_as_latex, tables))
        parts = []
        for table in tables:
            body = _as_text(table) if style == "text" else as_markdown(table.columns)
            parts.append("\n".join([*said(table.common, TERMINAL), "", body]))
        return "\n".join([*parts, *key, ""])

    return list(map(written, styles))
