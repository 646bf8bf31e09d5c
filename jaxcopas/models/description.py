"""What summaries and reports say of a selection model."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcopas.models.part import Part


class Description(NamedTuple):
    """A model in words.

    Attributes
    ----------
    name
        Its name among the models of the average.
    principle
        What it says of publication, in words that follow "in which".
    assumptions
        What each bound of the region assumes, in words that follow "assuming that".
    explanation
        Sentences on its parameters, for a report.
    least_likely
        Whose chance of publication `min_probability` bounds.
    count_note
        A caveat on the number of studies, if the model has one.
    for_a_paper
        Other words for `assumed`, where those of `assumptions` leave out a number.
    """

    name: str
    principle: str
    assumptions: dict[str, str]
    explanation: str = ""
    least_likely: str = "the average study"
    count_note: str = ""
    for_a_paper: Sequence[str] = ()

    @property
    def assumed(self) -> list[str]:
        """What a paper should say was assumed, each in words that follow "that"."""
        plain = [words.partition(" (")[0] for words in self.assumptions.values()]
        return list(self.for_a_paper or plain)


def stated_bounds(part: Part) -> dict[str, str]:
    """What its parameters say that their bounds assume, by the name of each bound."""
    words: dict[str, dict[str, None]] = {}
    for each in map(part.parameter, part.names):
        words.setdefault(each.bound, {})[each.assumes] = None
    return {bound: " and ".join(clauses) for bound, clauses in words.items()}
