"""How the moderators and the clusters were understood, in words."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcopas.data.moderators.coded import Moderators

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
