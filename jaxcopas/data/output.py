"""Output that keeps: versioned JSON, files that are whole or absent, labels that stay text."""

import json
import math
import os
import re
import secrets
from pathlib import Path

from jaxcopas import __version__
from jaxcopas.data.errors import printable
from jaxcopas.data.types import Json, Record

FORMAT_VERSION = 1


def _strict(value: object) -> Json:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    assert value is None or isinstance(value, int | float | str), value
    return value


def as_json(record: Record) -> str:
    """NaN and infinities, which JSON lacks, become null."""
    header: Record = {"format_version": FORMAT_VERSION, "jaxcopas_version": __version__}
    return json.dumps(_strict(header | record), indent=2, allow_nan=False)


def write_atomically(path: Path, contents: bytes) -> None:
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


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
