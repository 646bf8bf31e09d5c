"""A study's summary as text, Markdown, LaTeX or CSV."""

import math
import re
from typing import Any

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import printable
from jaxcopas.data.labels import spreadsheet_safe
from jaxcopas.display.layout import table

FORMATS = ("text", "markdown", "latex", "csv")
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


def _column(frame: Any, name: str) -> list[str]:
    values = frame[name]
    if f"{name}_mcse" in frame:
        scale = 100 if name in ("coverage", "rejection") else 1
        return list(map(_with_error, scale * values, scale * frame[f"{name}_mcse"]))
    if f"paper_{name.removeprefix('paper_')}" in frame:
        return ["-" if math.isnan(value) else f"{value:z.2f}" for value in values]
    return list(map(_plain, values))


def _plain(value: Any) -> str:
    if not isinstance(value, float):
        return printable(str(value))
    return (
        "-"
        if math.isnan(value)
        else f"{value:.0f}"
        if 1e5 < value < 1e15 and value.is_integer()
        else f"{value:g}"
    )


def _latex(cell: str) -> str:
    escaped = re.sub(r"[\\~^<>&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), cell)
    return _GREEK.get(cell, re.sub(r"^-(?=\d)", "$-$", escaped))


def format_table(summary: Any, style: str = "markdown") -> str:
    """A summary, or any choice of its rows and columns, as "text", "markdown", "latex" or "csv".

    Monte Carlo errors go in brackets. CSV keeps them in their own columns, at full precision.
    """
    one_of(style, "style", FORMATS)
    if style == "csv":
        safe = summary.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell)
        return safe.to_csv(index=False, lineterminator="\n")
    names = [name for name in summary.columns if not name.endswith("_mcse")]
    headings = [_HEADINGS.get(name, name.replace("_", " ")) for name in names]
    if "coverage" in names and not {"coverage_mcse", "paper_coverage"} & set(summary.columns):
        headings[names.index("coverage")] = "coverage"
    rows = [headings, *map(list, zip(*(_column(summary, name) for name in names), strict=True))]
    if style == "text":
        return table(rows) + "\n"
    if style == "markdown":
        rows.insert(1, ["--:"] * len(names))
        return "".join(f"| {' | '.join(c.replace('|', '&#124;') for c in r)} |\n" for r in rows)
    head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{'r' * len(names)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
