"""Labels that stay text when a spreadsheet opens them."""

import re

from jaxcopas.data.errors import printable

# A label that already starts with apostrophes gets one more, so that `without_guard` can always
# remove exactly one.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
_FORMULA_AFTER_SEMICOLON = re.compile(r""";(?=['"\s]*[=+\-@＝＋－＠])""")


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell: control characters spelled out, and an apostrophe before a formula."""
    text = _FORMULA_AFTER_SEMICOLON.sub(";'", printable(text))
    return f"'{text}" if _FORMULA.match(text) else text


def without_guard(text: str) -> str:
    """A label without the apostrophes that `spreadsheet_safe` added."""
    text = re.sub(r""";'(?=['"\s]*[=+\-@＝＋－＠])""", ";", text)
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
