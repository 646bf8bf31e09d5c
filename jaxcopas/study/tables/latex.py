"""Tables in LaTeX that need no package, compile with pdflatex, and fit the article class."""

import re
import unicodedata
from collections.abc import Iterator

from jaxcopas.display.panels import Panel, Settings
from jaxcopas.study.tables.plain import said

# The width in characters and the rows of a page, at footnote size.
PAGE_WIDTH, _PAGE_ROWS = 88, 44
_PAGE_POINTS = 345
# Each size of type, with the width of its characters as a share of those at 10 points.
_SIZES = {"footnotesize": 0.85, "scriptsize": 0.8}
_COLUMN_GAP = 6
# Widths in points, rounded up, in 10-point Computer Modern. Other lower-case letters are narrower
# than the first default, and capitals and symbols than the second.
_POINTS = {
    character: points
    for points, characters in {
        2.8: ".,:il",
        3.4: " -fj",
        4.0: "()rst",
        4.5: "cez",
        5.0: "0123456789ago",
        8.4: "m%",
        10.3: "MW",
    }.items()
    for character in characters
}
_LOWER_CASE, _OTHER, _MINUS = 5.6, 7.8, re.compile(r"(?:^|(?<=[(\s]))-(?=\d)")

_SYMBOLS = {"gamma1": r"$\gamma_1$", "gamma2": r"$\gamma_2$", "N0": "$N_0$", "N": "$N$"} | {
    name: f"$\\{name}$" for name in ("rho", "tau", "theta")
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
).split()
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P S Sigma T Upsilon Phi X Psi Omega"
_MATHEMATICS = {
    **{
        chr(first + place): name if len(name) == 1 else f"\\{name}"
        for first, names in ((ord("α"), _GREEK), (ord("Α"), _CAPITALS.split()))
        for place, name in enumerate(names)
    },
    **{each: each for each in "<>|"},
    **{each: f"{{}}^{digit}" for digit, each in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{each: f"{{}}_{digit}" for digit, each in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"−": "-", "±": r"\pm", "×": r"\times", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "µ": r"\mu"},
    **{"∞": r"\infty", "·": r"\cdot", "≈": r"\approx", "→": r"\to", "√": r"\surd"},
}
_CHARACTERS = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "`": r"\`{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{each: f"${command}$" for each, command in _MATHEMATICS.items()},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def _character(character: str) -> str:
    """One that pdflatex has no glyph for is shown by its code point."""
    if character in _CHARACTERS or character.isascii():
        return _CHARACTERS.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"(U+{ord(character):04X})"


def escaped(cell: str) -> str:
    if cell in _SYMBOLS:
        return _SYMBOLS[cell]
    text = "".join(map(_character, _MINUS.sub("−", unicodedata.normalize("NFC", cell))))
    # At the start of a row, either would be read as an option of the \\ that ends the row above.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text


def _points(cell: str) -> float:
    if cell in _SYMBOLS:
        return 2 * _OTHER
    shown = "".join("M" * 5 if "U+" in _character(c) else c for c in _MINUS.sub("−", cell))
    return sum(_POINTS.get(c, _LOWER_CASE if c.islower() and c != "w" else _OTHER) for c in shown)


def size_for(panel: Panel) -> str | None:
    """The largest size of type at which the table fits across a page, if there is one."""
    rows = [panel.headings, *(row for _, rows in panel.groups for row in rows)]
    text = sum(max(map(_points, set(column))) for column in zip(*rows, strict=True))
    room = _PAGE_POINTS - _COLUMN_GAP * len(panel.headings)
    return next((size for size, share in _SIZES.items() if share * text <= room), None)


def tabulars(panel: Panel, common: Settings, left: int = 0) -> Iterator[str]:
    """A `tabular` for each page. The first `left` columns are aligned to the left."""
    count = len(panel.headings)

    def across(settings: Settings) -> list[str]:
        lines = said(settings, PAGE_WIDTH - 10, escaped)
        return [rf"\multicolumn{{{count}}}{{l}}{{{line}}} \\" for line in lines]

    def cells(row: list[str]) -> str:
        return " & ".join(map(escaped, row)) + r" \\"

    foot, pages = across(common), [list[str]()]
    for settings, rows in panel.groups:
        heading = across(settings)
        room = max(_PAGE_ROWS - len(foot), len(heading) + 1)
        for first in range(0, len(rows), step := room - len(heading)):
            block = [*heading, *map(cells, rows[first : first + step])]
            if not pages[-1]:
                pages[-1] = block
            elif len(pages[-1]) + len(block) > room:
                pages.append(block)
            else:
                pages[-1] += [r"\hline", *block]
    begin = rf"\begin{{tabular}}{{{'l' * left}{'r' * (count - left)}}}"
    for body in pages:
        head = [begin, r"\hline", cells(panel.headings), r"\hline"]
        yield "\n".join([*head, *body, r"\hline", *foot, r"\end{tabular}"])


def as_latex(
    common: Settings, panels: list[Panel], size: str = "footnotesize", left: int = 0
) -> str:
    parts = [tabular for panel in panels for tabular in tabulars(panel, common, left)]
    body = "\n\\par\\medskip\\noindent\n".join(parts)
    return f"{{\\{size}\\setlength{{\\tabcolsep}}{{3pt}}\\noindent\n{body}\\par}}\n"
