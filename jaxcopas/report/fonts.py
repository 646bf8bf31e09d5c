"""Installed fonts for labels in any script."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import matplotlib
from matplotlib import font_manager

from jaxcopas.data.errors import warn


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    font = font_manager.get_font(path)
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))


@cache
def _fallbacks(missing: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Families that draw these characters, and the characters that none does."""
    # The disk is searched because matplotlib's own list misses fonts installed after it was made.
    gaps = {}
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError):
            gaps[path] = _lacking(path, missing)
    names = []
    for path in sorted(gaps, key=lambda path: len(gaps[path])):
        if missing - gaps[path]:
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
                names.append(font_manager.get_font(path).family_name)
                missing &= gaps[path]
    return names, missing


def families(labels: Iterable[str]) -> list[str]:
    """The font in use, followed by any others that these labels need."""
    usual = list(matplotlib.rcParams["font.family"])
    path = font_manager.findfont(font_manager.FontProperties())
    if not (missing := _lacking(path, frozenset("".join(labels)))):
        return usual
    names, missing = _fallbacks(missing)
    if missing:
        sample = "".join(sorted(missing)[:8])
        warn(f"no installed font can draw {sample} in a figure; install one for that script")
    return usual + names
