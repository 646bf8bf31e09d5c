"""The short table of a study: a row for each scenario and estimator, for one parameter."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcopas.data.errors import printable
from jaxcopas.display.panels import Column, Panel, Settings, folded, grouped
from jaxcopas.study.tables import latex
from jaxcopas.study.tables.cells import aligned, heading, measured, plain
from jaxcopas.study.tables.factors import labels_of, settings_of, varying
from jaxcopas.study.tables.plain import TERMINAL, as_markdown, as_text, said

STYLES = ("text", "markdown", "latex")
_LEFT_OUT = ("sd", "interval_score")
_KEY = "Monte Carlo errors are in brackets."


class Compact(NamedTuple):
    """`factors` vary between the rows, and `common` does not."""

    common: Settings
    factors: list[Column]
    estimator: Column
    results: list[Column]

    @property
    def columns(self) -> list[Column]:
        return [*self.factors, self.estimator, *self.results]

    def layouts(self) -> list[Panel]:
        """With the factors as columns, and then as the headings of groups of rows."""
        return [grouped(self.columns, []), grouped([self.estimator, *self.results], self.factors)]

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
    common = [("parameter", printable(parameter))]
    common += [(printable(name), labels[name].iloc[0]) for name in labels if name not in factors]
    results = [
        Column(heading(name), aligned(*measured(rows, name)))
        for name in rows.columns[list(rows).index("parameter") :]
        if f"{name}_mcse" in rows and name not in _LEFT_OUT and rows[name].notna().any()
    ]
    for name, counts in ({"replicates": rows["replicates"]} | _failures(rows)).items():
        if counts.nunique() > 1:
            results.append(Column(heading(name), list(map(plain, counts))))
        else:
            common.append((heading(name), plain(counts.iloc[0])))
    return Compact(
        common,
        [Column(printable(name), labels[name].tolist()) for name in factors],
        Column("estimator", list(map(plain, rows["estimator"]))),
        results,
    )


def _as_text(table: Compact) -> str:
    for panel in table.layouts():
        text = as_text([], [panel])
        if max(map(len, text.splitlines())) <= TERMINAL:
            return text
    return as_text([], table.folded(TERMINAL))


def _as_latex(table: Compact) -> str:
    flat, in_groups = table.layouts()
    if latex.size_for(flat) == "footnotesize":
        return latex.as_latex(table.common, [flat], left=len(table.factors) + 1)
    if size := latex.size_for(in_groups):
        return latex.as_latex(table.common, [in_groups], size, left=1)
    return latex.as_latex(table.common, table.folded(latex.PAGE_WIDTH - 10), left=1)


def compact_tables(summary: pd.DataFrame, parameters: Sequence[str], style: str) -> str:
    parts = []
    for table in (compact(summary, name) for name in parameters):
        if style == "latex":
            parts.append(_as_latex(table))
        else:
            body = _as_text(table) if style == "text" else as_markdown(table.columns)
            parts.append("\n".join([*said(table.common, TERMINAL), "", body]))
    if style == "latex":
        return f"% {_KEY}\n" + "\\medskip\n".join(parts)
    return "\n".join([*parts, _KEY, ""])
