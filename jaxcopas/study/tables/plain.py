"""Tables as text and as Markdown."""

from collections.abc import Callable, Sequence
from itertools import islice

from jaxcopas.display.layout import table
from jaxcopas.display.panels import Column, Panel, Settings

TERMINAL = 100
NO_SELECTION = "no selection"


def said(settings: Settings, width: int, write: Callable[[str], str] = str) -> list[str]:
    """Lines of "name = value" that are no longer than `width`."""
    lines: list[list[tuple[str, str]]] = []
    for pair in settings:
        if not lines or sum(len(a + b) + 5 for a, b in [*lines[-1], pair]) > width:
            lines.append([])
        lines[-1].append(pair)
    return [
        ", ".join(b if b == NO_SELECTION else f"{write(a)} = {write(b)}" for a, b in line)
        for line in lines
    ]


def as_text(common: Settings, panels: list[Panel]) -> str:
    parts = ["\n".join(["In every row:", *said(common, TERMINAL)])] if common else []
    for headings, groups in panels:
        head, *body = table([headings, *(row for _, rows in groups for row in rows)]).split("\n")
        lines, aligned = [head], iter(body)
        for settings, rows in groups:
            if settings or len(groups) > 1:
                lines += ["", *said(settings, TERMINAL)]
            lines += islice(aligned, len(rows))
        parts.append("\n".join(lines))
    return "\n\n".join(parts) + "\n"


def as_markdown(columns: Sequence[Column]) -> str:
    headings, cells = zip(*columns, strict=True)
    rows = [headings, ["--:"] * len(columns), *zip(*cells, strict=True)]
    return "".join(f"| {' | '.join(c.replace('|', '&#124;') for c in r)} |\n" for r in rows)
