"""Rows that pool other rows, known by their labels or by their figures."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

_POOLED = re.compile(
    r"((grand|sub|[imd][-+][vhl]|iv|dl|mh|reml|peto)[- ,]*)?"
    r"(totals?|overall|pooled|summary|combined|sum|gesamt|average|(weighted )?mean"
    r"|all (studies|trials)|prediction interval|meta-?analysis"
    r"|(random|fixed|common|equal)([- ]effects?)?|(re|fe|ee|ce) model)"
    r"([ ,:-]+(effects?|estimates?|size|model|results?|total|pooled|random|fixed|events"
    r"|es|or|rr|hr|rd|s?md|iv|dl|mh|reml|95 ?% ?ci))*:?( ?[(\[].*)?"
    r"|(overall|pooled|(re|fe|ee|ce) model|(random|fixed|common)[- ]effects?)\b(?!.*(19|20)\d\d).*"
    r"|.*\bsub-?totals?\b(?! \w+(ectomy|tion)).*|sub-?total\b.*"
    r"|(sub)?group[ ,:]+(total|summary|iv|dl|mh|reml|[imd][-+][vhl])\b.*"
    r"|(pooled|overall|summary) (es|or|rr|hr|rd|s?md|effect|estimate)\b.*|.*\(k ?= ?\d+\b.*"
    r"|(mantel.haenszel|dersimonian.{1,5}laird|inverse.variance|reml)( ?[(\[,].*| method| model)?"
    r"|(heterogeneity|test for (overall|subgroup))\b.*"
    r"|.*(\bi[- ^]?(2|²|squared?)|(tau|τ)[- ^]?(2|²|squared?)) ?[=:<].*"
)
# In brackets such a word more often describes one study, as in 'Smith (pooled cohorts)'.
_POOLED_WORD = re.compile(
    r"^[^(]*\b(totals?|overall|pooled|summary|combined|meta-?analysis|weighted (average|mean))\b"
    r"|\b\d+ (studies|trials|rcts)\b|^all$"
)
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_ACRONYM_AND_YEAR = re.compile(r".*[(\[](19|20)\d\d[a-z]?[)\]]")

# How far a row is from the pool of some others, as a share of its standard error.
Distance = Callable[[int, list[int]], float]
SAME, CLOSE, NEAR = 0.02, 0.06, 0.25
# The search is quadratic, and tables longer than this are written by programs.
_MOST_ROWS = 500


def is_dated(text: str) -> bool:
    return bool(_YEAR.search(text))


def has_pooled_label(label: str, undated_among_dated: bool = False) -> bool:
    text = label.casefold()[:300]
    if undated_among_dated and _POOLED_WORD.search(text) and not label.isupper():
        return True
    return bool(_POOLED.fullmatch(text)) and not _ACRONYM_AND_YEAR.fullmatch(label)


def pooled_by_figures(
    distance: Distance, stands_out: Sequence[bool], opens_block: Sequence[bool]
) -> tuple[list[int], list[int]]:
    """The rows that are pooled results, and those that may be.

    Figures alone can agree by chance, so a row is certain only if its label stands out as well.
    """
    certain: list[int] = []
    doubtful: list[int] = []
    count = len(stands_out)

    def blocks(row: int) -> Iterator[list[int]]:
        pools = {*certain, *doubtful}
        start = next(i for i in range(row, -1, -1) if i == 0 or opens_block[i] or i - 1 in pools)
        yield list(range(start, row))
        if stands_out[row] or row in (0, count - 1) or opens_block[row]:
            yield [i for i in range(count) if i != row and not (i in pools or stands_out[i])]
        if stands_out[row]:
            yield [i for i in range(row) if i not in pools]
            ends = (i for i in range(row + 1, count) if stands_out[i] or opens_block[i])
            yield list(range(row + 1, next(ends, count)))

    for row in range(count) if count <= _MOST_ROWS else (0, count - 1):
        fewest = 2 if stands_out[row] else 3
        nearest = min((distance(row, b) for b in blocks(row) if len(b) >= fewest), default=math.inf)
        if stands_out[row] and nearest <= CLOSE:
            certain.append(row)
        elif nearest <= (NEAR if stands_out[row] else SAME):
            doubtful.append(row)
    return certain, doubtful


def distance_from_average(pairs: Sequence[tuple[float, float]]) -> Distance:
    """For estimates: the nearer of the common-effect and DerSimonian-Laird results."""
    y, se = np.array(pairs).T

    @np.errstate(all="ignore")
    def distance(row: int, block: list[int]) -> float:
        effects, variances = y[block], se[block] ** 2
        w = 1 / variances
        q = w @ (effects - w @ effects / w.sum()) ** 2
        tau2 = max(0, (q - len(block) + 1) / (w.sum() - w @ w / w.sum()))
        gaps = (
            max(abs(w @ effects / w.sum() - y[row]) / 2, abs(w.sum() ** -0.5 - se[row]))
            for w in (w, 1 / (variances + tau2))
        )
        return float(min(gaps) / se[row])

    return distance


def distance_from_sum(counts: Sequence[Sequence[float]], averages: Sequence[float]) -> Distance:
    """For summaries: the counts add up, and a mean or correlation lies amid the others."""
    table, middles = np.array(counts), np.array(averages)

    def distance(row: int, block: list[int]) -> float:
        if not np.array_equal(table[block].sum(axis=0), table[row]) or not table[row].any():
            return math.inf
        gap = abs(np.average(middles[block], weights=table[block, -1] + 1) - middles[row])
        return 0 if gap <= 0.1 * np.ptp(middles[block]) else CLOSE

    return distance
