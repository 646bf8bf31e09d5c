"""One layout for every result, as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.display.numbers import shown

WIDTH = 88
# A table as text: a header, and then its rows.
Rows = list[list[str]]


class Drawing(str):
    """A cell whose characters must line up with those above and below."""


def printable(text: str) -> str:
    """Text whose control characters are spelled out, so that a label cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))]
        for row in rows
    )
    return "\n".join("  ".join(cells).rstrip() for cells in lines)


def wrapped(text: str, first: str = "", rest: str = "") -> str:
    """Lines that never break inside a flag or a number."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bullets(sentences: Sequence[str]) -> str:
    return "\n".join(wrapped(sentence, "- ", "  ") for sentence in sentences)


def _html_row(cells: Sequence[str], tag: str) -> str:
    row = ""
    for place, cell in enumerate(cells):
        style = "text-align: right" if place else "text-align: left"
        if isinstance(cell, Drawing):
            style += "; font-family: monospace; white-space: pre"
        row += f'<{tag} style="{style}">{escape(cell)}</{tag}>'
    return f"<tr>{row}</tr>"


class Display(NamedTuple):
    """The answer, a table whose first row is its header, the key to that table, and caveats.

    `details` is a second display, printed below the first. `paragraphs` follow the headline.
    """

    headline: str
    rows: Sequence[Sequence[str]] = ()
    key: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: "Display | None" = None
    paragraphs: Sequence[str] = ()

    def text(self) -> str:
        parts = [wrapped(self.headline), *map(wrapped, self.paragraphs), table(self.rows)]
        parts += ["\n".join(self.key), bullets(self.notes)]
        if self.details:
            parts.append(self.details.text())
        return ("\n\n" if self.rows else "\n").join(filter(None, parts))

    def html(self) -> str:
        parts = [f"<p><b>{escape(self.headline)}</b></p>"]
        parts += [f"<p>{escape(paragraph)}</p>" for paragraph in self.paragraphs]
        if self.rows:
            head = _html_row(self.rows[0], "th")
            body = "".join(_html_row(row, "td") for row in self.rows[1:])
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        if self.key:
            parts.append(f"<p><small>{'<br>'.join(map(escape, self.key))}</small></p>")
        if self.notes:
            parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in self.notes)}</ul>")
        return "".join(parts) + (self.details.html() if self.details else "")


class _Displayable(Protocol):
    def _display(self) -> Display: ...


_Class = TypeVar("_Class", bound=type[_Displayable])


def displayed(kind: _Class) -> _Class:
    """Show a class by its `_display` method. A decorator, as a NamedTuple takes no base class."""
    for name, layout in (("__repr__", Display.text), ("_repr_html_", Display.html)):
        setattr(kind, name, lambda self, layout=layout: layout(self._display()))
    return kind


MOST_ROWS = 12


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype == bool:
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind not in "fiu":
        return [printable(str(value)) for value in values]
    sizes = np.abs(values[np.isfinite(values)])
    whole = (sizes == sizes.round()).all() and sizes.max(initial=0) < 1e7
    return [shown(value, 1000 if whole else sizes.max() / 10) for value in values.tolist()]


def column_rows(
    columns: Mapping[str, ArrayLike], index: str | None = None, most: int = MOST_ROWS
) -> list[list[str]]:
    """A header, then a row for each entry, or only the first and last few if there are over `most`.

    `index`, if given, is the heading of a first column that numbers the entries from 0.
    """
    arrays = {name: np.ravel(values) for name, values in columns.items()}
    count = len(next(iter(arrays.values())))
    kept = np.arange(count) if count <= most else np.r_[: most // 2, count - most // 2 : count]
    cells = {index: list(map(str, kept))} if index else {}
    cells |= {name: _cells(values[kept]) for name, values in arrays.items()}
    rows = [list(row) for row in zip(*cells.values(), strict=True)]
    if count > most:
        rows.insert(most // 2, ["..."] * len(cells))
    return [list(cells), *rows]
