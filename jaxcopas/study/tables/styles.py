"""`format_table`: every row and column of a summary, as text, Markdown, LaTeX or CSV."""

import math
from typing import TYPE_CHECKING

from jaxcopas.data.checks import one_of
from jaxcopas.data.labels import spreadsheet_safe
from jaxcopas.display.panels import Column, folded, grouped
from jaxcopas.study.measures import RATES
from jaxcopas.study.tables import latex
from jaxcopas.study.tables.cells import heading, measured, plain, with_error
from jaxcopas.study.tables.plain import TERMINAL, as_markdown, as_text

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = ("text", "markdown", "latex", "csv")
# A table of at most this width and these rows fits a page without a smaller size of type.
_NARROW, _SHORT = 66, 40
_KEYS = ("estimator", "parameter")


def _column(frame: "DataFrame", name: str) -> Column:
    if f"{name}_mcse" in frame:
        return Column(heading(name), list(map(with_error, *measured(frame, name))))
    if f"paper_{name.removeprefix('paper_')}" in frame:
        return Column(heading(name), ["-" if math.isnan(x) else f"{x:z.2f}" for x in frame[name]])
    # Without its error, a rate is not put in percent.
    return Column(name if name in RATES else heading(name), list(map(plain, frame[name])))


def _as_csv(summary: "DataFrame") -> str:
    def safe(cell: object) -> object:
        return spreadsheet_safe(cell) if isinstance(cell, str) else cell

    return summary.map(safe).rename(columns=safe).to_csv(index=False, lineterminator="\n")


def _keys(names: list[str]) -> range:
    """The places of the columns that name a row within its scenario."""
    last = max((at for at, name in enumerate(names) if name in _KEYS), default=0)
    first = last - 1 if last > 0 and names[last - 1] in _KEYS else last
    return range(first, last + 1)


def format_table(summary: "DataFrame", style: str = "markdown") -> str:
    """A simulation study's summary as a table to print or paste.

    Parameters
    ----------
    summary
        From `Study.summary`, `Study.differences` or `run_benchmark`, or any choice of its rows and
        columns. For a study's short table, see `Study.table`.
    style
        "text", "markdown", "latex" or "csv". Text is folded to 100 columns and LaTeX to a page:
        the scenarios' settings then head groups of rows.

    Returns
    -------
    str
        The table, with Monte Carlo errors in brackets. CSV keeps them in their own columns, at
        full precision.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> summary = jc.run_study(design, "tabled", progress=False).summary()
    >>> print(jc.format_table(summary[["parameter", "bias", "bias_mcse"]]), end="")
    | parameter | bias |
    | --: | --: |
    | theta | 0.122 (0.032) |
    | tau | 0.005 (0.030) |
    """
    one_of(style, "style", FORMATS)
    if style == "csv":
        return _as_csv(summary)
    names = [name for name in summary.columns if not name.endswith("_mcse")]
    columns = [_column(summary, name) for name in names]
    if style == "markdown":
        return as_markdown(columns)
    counts = [heading(name) for name in names if summary[name].dtype.kind in "iu"]
    if style == "text":
        return as_text(*folded(columns, _keys(names), counts, TERMINAL))
    if sum(column.width for column in columns) <= _NARROW and len(summary) <= _SHORT:
        return next(latex.tabulars(grouped(columns, []), common=[])) + "\n"
    return latex.as_latex(*folded(columns, _keys(names), counts, latex.PAGE_WIDTH))
