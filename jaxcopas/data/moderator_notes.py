"""How the moderators and clusters were understood, and values that may be mistaken, in words."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np

from jaxcopas.data.columns import USED_AS_A_FIGURE, Column, Namer, is_blatant, looks_like_code
from jaxcopas.data.moderators import Moderators

# How the sentences start, so that they can be replaced along with what they describe.
OF_MODERATORS = ("The moderator ", "The interaction ")
OF_CLUSTERS = ("The clusters",)


def _numeric(values: np.ndarray) -> str:
    text = f"a number from {values.min():g} to {values.max():g}, with one slope"
    distinct = np.unique(values)
    is_counting = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    if is_counting and 2 < len(distinct) <= min(len(values) / 2, 12):
        text += " (if these are codes, name it as categorical)"
    return text


def moderator_sentences(moderators: Moderators, remarks: Mapping[str, str]) -> Iterator[str]:
    """`remarks` adds to what is said of a moderator, such as its unit."""
    categories = moderators.categorical
    for name, column in moderators.columns.items():
        if category := categories.get(name):
            counts = zip(category.levels, np.bincount(category.codes), strict=True)
            levels = ", ".join(f"{level!r} ({count:,})" for level, count in counts)
            kind = f"categorical: {levels}; the reference is {category.reference!r}"
        else:
            kind = _numeric(column.values)
        remark = f" {remarks[name]}" if remarks.get(name) else ""
        yield f"The moderator {name!r} is {kind}.{remark}"
    for term in moderators.interactions:
        others = " and ".join(map(repr, term[1:]))
        yield (
            f"The interaction {':'.join(term)!r} lets the effect of {term[0]!r} vary with {others}."
        )


def cluster_sentence(codes: np.ndarray, heading: str | None = None) -> str:
    sizes = np.bincount(codes)
    each = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    origin = "" if heading is None else f" are from {heading!r}"
    return f"The clusters{origin}: {len(codes):,} effects in {len(sizes):,} clusters of {each}."


# A number with a unit, or a date; but not a range, a bound or an ordinal: 10-20, 3+, 2nd.
_QUANTITY = re.compile(
    r"[$€£]? ?-?[\d.,]+ ?(%|(?!(st|nd|rd|th|to|or|and)\b)[^\W\d]{2,}.*|[dghmy])|[$€£] ?[\d.,]+"
    r"|\d{1,4}([-/.])\d\d?\3\d{1,4}.*|[a-z]{3,9}\.? (\d\d?,? )?(19|20)\d\d|\d\d?/(19|20)\d\d"
    r"|(19|20)\d\d-(0\d|1[0-2])|\d\d?-[a-z]{3}-\d{2,4}|[a-z]{3}-\d\d|-?\d*\.\d+",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# Between digits, and as a sign, punctuation carries meaning: 1.1 is not 11, nor A- A.
_IDLE_PUNCTUATION = re.compile(
    r"(?<=[^\W\d])[\s.,;:_'’-]+(?=\w)|(?<=\d)[\s.,;:_-]+(?=[^\W\d])|[\s.,;:]+$|^\s+|[()]"
)


def misplaced_codes(values: np.ndarray) -> np.ndarray:
    """True for each number such as -999 that lies far from the others."""
    distinct = np.unique(values[np.isfinite(values)])
    is_code = np.array([looks_like_code(value) for value in distinct.tolist()], bool)
    if is_code.all():
        return np.zeros(values.shape, bool)
    low, high = distinct[~is_code][[0, -1]]

    def is_misplaced(code: float) -> bool:
        gap = max(low - code, code - high)
        if code < 0 and (low > 1 or (low >= 0 and code < -1)):
            return True
        return gap > high - low if is_blatant(code) else gap > 2 * (high - low) > 0

    return np.isin(values, list(filter(is_misplaced, distinct[is_code])))


def spelled_alike(texts: Iterable[str]) -> tuple[str, str] | None:
    """Two texts that differ only in case, spaces or punctuation."""
    seen: dict[str, str] = {}
    for text in texts:
        bare = _IDLE_PUNCTUATION.sub("", unicodedata.normalize("NFKC", text).casefold())
        if (first := seen.setdefault(bare, text)) != text:
            return first, text
    return None


def _is_misspelling(rare: str, usual: str) -> bool:
    """Whether one long word is a letter off. Short ones, as in 'phase II', tell levels apart."""
    words = rare.casefold().split(), usual.casefold().split()
    differing = [(a, b) for a, b in zip(*words, strict=False) if a != b]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    a, b = differing[0]
    is_near = (a + b).isalpha() and a[0] == b[0] and abs(len(a) - len(b)) < 2
    return is_near and 4 < len(a) < 40 and SequenceMatcher(None, a, b).ratio() > 0.87


def _are_coded_dates(title: str, values: np.ndarray) -> bool:
    """Whether they all read as 20030531 does or, under a date's name, as a spreadsheet's days."""
    if re.search(r"(?i)(?<![a-z])(dates?|datum)(?![a-z])", title):
        if ((values > 10_000) & (values < 60_000)).all():
            return True
    return all(_COMPACT_DATE.fullmatch(f"{value:.15g}") for value in values)


def _about_numbers(title: str, values: np.ndarray, name: Namer) -> Iterator[str]:
    if _are_coded_dates(title, values):
        yield (
            f"looks like dates, as {values[0]:.15g} does, but is taken as plain numbers; for a "
            "slope per year, give years, or write the dates in a file as 2003-05-31"
        )
    if places := np.flatnonzero(misplaced_codes(values)).tolist():
        shown = ", ".join(f"{values[index]:g} for {name(index)}" for index in places[:10])
        more = f" and {len(places) - 10:,} more" if len(places) > 10 else ""
        yield f"is {shown}{more}, {USED_AS_A_FIGURE} and give --drop-missing"


def _about_levels(column: Column, levels: tuple[str, ...]) -> Iterator[str]:
    if codes := [level for level in levels if re.fullmatch("-99+", level)]:
        yield f"has the level {codes[0]!r}; if it stands for a missing value, leave the cell empty"
    counts = dict(zip(levels, np.bincount(column.values.astype(int)), strict=True))
    slips = (
        (rare, usual)
        for rare, usual in permutations(levels, 2)
        if counts[rare] == 1 and _is_misspelling(rare, usual)
    )
    if pair := spelled_alike(levels) or next(slips, None):
        yield f"has both {pair[0]!r} and {pair[1]!r} as levels; spell them alike if they are one"
    quantities = list(filter(_QUANTITY.fullmatch, levels))
    if len(quantities) > len(levels) / 2 and not column.is_declared:
        yield (
            f"looks like quantities or dates, as {quantities[0]!r} does, but each value is taken "
            "as a category; give plain numbers in one unit for a slope, or name it as categorical"
        )


def doubts_about(moderators: Moderators, name: Namer) -> list[str]:
    """Warnings about checked moderators."""
    return [
        f"the moderator {title!r} {doubt}"
        for title, column in moderators.columns.items()
        for doubt in (
            _about_numbers(title, column.values, name)
            if column.levels is None
            else _about_levels(column, column.levels)
        )
    ]
