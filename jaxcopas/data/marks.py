"""What people write in a cell in place of a value: ditto marks, and codes such as -999."""

import re

_DITTO = {'"', '""', "''", "〃", "”", "“", "„", "″", ",,", '-"-'}
_DITTO |= {"ditto", "do.", "idem", "ibid", "ibid.", "as above", "same as above"}
_CODE = re.compile(r"-[19]|9|-?(9+[6-9]|88+|77+|666+)|-?9+\.9+")


def is_ditto(text: str) -> bool:
    return text.strip().casefold() in _DITTO


def looks_like_code(value: float) -> bool:
    """Whether it is among the numbers that are used for a missing value."""
    return (value == -1 or abs(value) >= 9) and bool(_CODE.fullmatch(f"{value:.15g}"))


def is_blatant(value: float) -> bool:
    """Whether it is a code that is seldom a real figure."""
    return bool(re.fullmatch(r"-99+(\.9+)?|999+(\.9+)?", f"{value:.15g}"))
