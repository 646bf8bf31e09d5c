"""A study's summary as text, Markdown, LaTeX or CSV."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import printable
from jaxcopas.data.labels import spreadsheet_safe
from jaxcopas.display.layout import table
from jaxcopas.display.panels import Column, Panel, Settings, folded

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = ("text", "markdown", "latex", "csv")
# The width of a terminal in characters, and the width and rows of a page of LaTeX's article class
# at footnote size.
_TERMINAL, _PAGE_WIDTH, _PAGE_ROWS = 100, 88, 44
# A table of at most this width and these rows fits a page without a smaller size of type.
_NARROW, _SHORT = 66, 40
_KEYS = ("estimator", "parameter")
_HEADINGS = {"sd": "SD", "rmse": "RMSE", "coverage": "coverage %", "rejection": "rejection %"}
_GREEK = {"gamma1": r"$\gamma_1$", "gamma2": r"$\gamma_2$", "N0": "$N_0$", "N": "$N$"} | {
    name: f"$\\{name}$" for name in ("rho", "tau", "theta")
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"} | {
    "<": "$<$",
    ">": "$>$",
}


def _with_error(value: float, error: float) -> str:
    """A value to the second digit of its Monte Carlo error."""
    if math.isnan(value):
        return "-"
    if not error > 1e-6 * abs(value):
        return f"{value:.4g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def _column(frame: "DataFrame", name: str) -> list[str]:
    values = frame[name]
    if f"{name}_mcse" in frame:
        scale = 100 if name in ("coverage", "rejection") else 1
        return list(map(_with_error, scale * values, scale * frame[f"{name}_mcse"]))
    if f"paper_{name.removeprefix('paper_')}" in frame:
        return ["-" if math.isnan(value) else f"{value:z.2f}" for value in values]
    return list(map(_plain, values))


def _plain(value: object) -> str:
    if not isinstance(value, float):
        return printable(str(value))
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e5 < value < 1e15 and value.is_integer() else f"{value:g}"


def _latex(cell: str) -> str:
    escaped = re.sub(r"[\\~^<>&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), cell)
    return _GREEK.get(cell, re.sub(r"^-(?=\d)", "$-$", escaped))


def _keys(names: list[str]) -> range:
    """The places of the columns that name a row within its scenario."""
    last = max((at for at, name in enumerate(names) if name in _KEYS), default=0)
    first = last - 1 if last > 0 and names[last - 1] in _KEYS else last
    return range(first, last + 1)


def _said(settings: Settings, width: int, write: Callable[[str], str] = str) -> list[str]:
    """Lines of "name = value" that are no longer than `width`."""
    lines: list[list[tuple[str, str]]] = []
    for pair in settings:
        if not lines or sum(len(a + b) + 5 for a, b in [*lines[-1], pair]) > width:
            lines.append([])
        lines[-1].append(pair)
    return [", ".join(f"{write(a)} = {write(b)}" for a, b in line) for line in lines]


def _as_text(common: Settings, panels: list[Panel]) -> str:
    parts = ["\n".join(["In every row:", *_said(common, _TERMINAL)])] if common else []
    for headings, groups in panels:
        head, *body = table([headings, *(row for _, rows in groups for row in rows)]).split("\n")
        lines, aligned = [head], iter(body)
        for settings, rows in groups:
            if settings:
                lines += ["", *_said(settings, _TERMINAL)]
            lines += islice(aligned, len(rows))
        parts.append("\n".join(lines))
    return "\n\n".join(parts) + "\n"


def _tabulars(panel: Panel, common: Settings) -> Iterator[str]:
    """A `tabular` for each page, so that a long table needs no LaTeX package."""
    count = len(panel.headings)

    def across(settings: Settings) -> list[str]:
        said = _said(settings, _PAGE_WIDTH - 10, _latex)
        return [rf"\multicolumn{{{count}}}{{l}}{{{line}}} \\" for line in said]

    def cells(row: list[str]) -> str:
        return " & ".join(map(_latex, row)) + r" \\"

    pages: list[list[str]] = [[]]
    for settings, rows in panel.groups:
        for first in range(0, len(rows), _PAGE_ROWS):
            block = [*across(settings), *map(cells, rows[first : first + _PAGE_ROWS])]
            if not pages[-1]:
                pages[-1] = block
            elif len(pages[-1]) + len(block) > _PAGE_ROWS:
                pages.append(block)
            else:
                pages[-1] += [r"\hline", *block]
    for body in pages:
        head = [rf"\begin{{tabular}}{{{'r' * count}}}", r"\hline", cells(panel.headings), r"\hline"]
        yield "\n".join([*head, *body, r"\hline", *across(common), r"\end{tabular}"])


def _as_latex(common: Settings, panels: list[Panel]) -> str:
    tabulars = [tabular for panel in panels for tabular in _tabulars(panel, common)]
    body = "\n\\par\\medskip\\noindent\n".join(tabulars)
    return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\\noindent\n{body}\\par}}\n"


def format_table(summary: "DataFrame", style: str = "markdown") -> str:
    """A simulation study's summary as a table to print or paste.

    Parameters
    ----------
    summary
        From `Study.summary` or `run_benchmark`, or any choice of its rows and columns.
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
        safe = summary.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell)
        return safe.to_csv(index=False, lineterminator="\n")
    names = [name for name in summary.columns if not name.endswith("_mcse")]
    headings = [_HEADINGS.get(name, name.replace("_", " ")) for name in names]
    if "coverage" in names and not {"coverage_mcse", "paper_coverage"} & set(summary.columns):
        headings[names.index("coverage")] = "coverage"
    columns = [Column(h, _column(summary, n)) for h, n in zip(headings, names, strict=True)]
    if style == "markdown":
        rows = [headings, ["--:"] * len(names), *zip(*(c.cells for c in columns), strict=True)]
        return "".join(f"| {' | '.join(c.replace('|', '&#124;') for c in r)} |\n" for r in rows)
    counts = [h for h, n in zip(headings, names, strict=True) if summary[n].dtype.kind in "iu"]
    if style == "latex" and sum(c.width for c in columns) <= _NARROW and len(summary) <= _SHORT:
        _, (whole,) = folded(columns, keys=range(0), counts=(), width=_NARROW)
        return next(_tabulars(whole, common=[])) + "\n"
    width, write = (_TERMINAL, _as_text) if style == "text" else (_PAGE_WIDTH, _as_latex)
    return write(*folded(columns, _keys(names), counts, width))
