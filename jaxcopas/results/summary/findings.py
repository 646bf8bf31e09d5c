"""The few findings that a verdict rests on, and the verdict as a function of them alone."""

from enum import IntEnum
from typing import NamedTuple


class Evidence(IntEnum):
    """How far the data show selection."""

    UNTESTED, NONE, SOME, CLEAR = range(4)


class Findings(NamedTuple):
    """A side says whether an interval lies below (−1), around (0) or above (1) no effect.

    `plain` is the uncorrected side. `lead` is that of the leading `method`, or None if it has no
    interval. `beside` is that of the `other` main method, or None if there is none. With
    `by_spread`, the lead is not clear even without selection. A `misdirected` lead takes
    selection to favour the other side.
    """

    evidence: Evidence
    plain: int
    lead: int | None
    method: str
    beside: int | None = None
    other: str = ""
    by_spread: bool = False
    misdirected: bool = False


def _of_the_effect(found: Findings) -> str:
    method = found.method
    if found.lead is None:
        return (
            f"It is not known what selection would do to the effect, as {method} has no interval."
        )
    if not found.plain:
        if found.lead:
            return f"The published studies show no clear effect, but {method} finds one."
        return f"The published studies show no clear effect, and nor does {method}."
    if found.misdirected:
        return (
            f"The published studies show an effect, but {method} does not put it to the test, as "
            "it assumes that selection favours the other direction."
        )
    if found.lead == found.plain:
        return (
            "The published studies show an effect, and it stands the selection that "
            f"{method} cannot rule out."
        )
    if found.lead:
        return f"The published studies show an effect, but {method} finds the opposite one."
    if found.by_spread:
        return (
            f"The published studies show an effect, but by {method} it is not clear. That is not "
            "due to selection: allowing for the uncertainty in the heterogeneity is enough."
        )
    if found.evidence == Evidence.CLEAR:
        return (
            "The published studies show an effect, but there is evidence of selection, and by "
            f"{method} it could be the whole cause."
        )
    seen = "The tests here find no selection, but"
    if found.evidence == Evidence.SOME:
        seen = "They may have been selected, and"
    elif found.evidence == Evidence.UNTESTED:
        seen = "Selection cannot be tested here, and"
    return (
        f"The published studies show an effect. {seen} {method} cannot rule out enough selection "
        "to explain it."
    )


def _of_the_other(found: Findings) -> str:
    if found.beside is None or found.lead is None or found.beside == found.lead:
        return ""
    if not found.beside:
        outcome = "no clear effect"
    elif found.beside == -(found.lead or found.plain):
        outcome = "a clear effect in the other direction"
    else:
        outcome = "a clear effect"
    return f" By contrast, {found.other} finds {outcome}."


def verdict(found: Findings) -> str:
    """Every claim names its method, so that no other method or command can contradict it."""
    return _of_the_effect(found) + _of_the_other(found)


def stands(found: Findings) -> str:
    """The short answer to whether the effect would stand selection."""
    if not found.plain or found.lead is None:
        return ""
    if found.misdirected:
        return f"As it is set, {found.method} cannot say."
    outcome = "no" if found.lead else "that cannot be shown"
    return f"By {found.method}, {'yes' if found.lead == found.plain else outcome}."
