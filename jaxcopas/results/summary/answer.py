"""What to conclude from a summary: a verdict, and the answers to a few questions."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcopas.display.numbers import as_sentence, listed, p_value, percent
from jaxcopas.results.comparison import MethodEffect
from jaxcopas.results.notes import NO_CORRECTION, assumptions
from jaxcopas.results.summary import evidence
from jaxcopas.results.summary.findings import Findings, stands, verdict
from jaxcopas.results.summary.leeway import MATERIAL
from jaxcopas.results.summary.preference import RATIOS
from jaxcopas.results.summary.tipping import CHANCES

if TYPE_CHECKING:
    from jaxcopas.results.summary.result import Summary


class Paragraph(NamedTuple):
    """The verdict has no question."""

    question: str
    words: str

    def __str__(self) -> str:
        return f"{self.question} {self.words}".strip()


def findings(summary: "Summary") -> Findings:
    lead, *beside = summary.main
    unselected, misdirected = summary.leeway.unselected, bool(summary._wrong_direction)
    if misdirected and lead != summary.corrected:
        beside = []
    return Findings(
        evidence=evidence.strength(summary),
        plain=summary.baseline.side or 0,
        lead=lead.side,
        method=lead.phrase,
        beside=beside[0].side if beside else None,
        other=beside[0].phrase if beside else "",
        by_spread=lead == summary.corrected and bool(unselected and unselected.clear is False),
        misdirected=lead == summary.corrected and misdirected,
    )


def _dependence(summary: "Summary") -> str:
    """A clause on `min_probability`, if the fit's estimate turns on it."""
    both = summary.plain, summary.corrected
    width = np.nanmin([each.upper - each.lower for each in both])
    variants = [v for v in (summary.leeway.stricter, summary.leeway.looser) if v]
    variants = [v for v in variants if math.isfinite(v.theta)]
    if not any(abs(v.theta - summary.corrected.theta) > MATERIAL * width for v in variants):
        return ""
    values = [f"{summary.scale.number(v.theta)} at {percent(v.min_probability)}" for v in variants]
    assumed = assumptions(summary.fit)["min_probability"].removesuffix(" (min_probability)")
    return f", assuming that {assumed}; it would be {listed(values)}"


def _movement(summary: "Summary", effect: MethodEffect, leads: bool) -> str:
    scale, baseline = summary.scale, summary.baseline
    name = f"{scale.name} at the average of the moderators" if summary.fit.slopes else scale.name
    before, after = scale.number(baseline.theta), scale.number(effect.theta)
    ends = scale.ends(effect.lower, effect.upper)
    if not leads:
        return as_sentence(f"{effect.phrase} gives {after} ({ends})")[:-1]
    interval = ends if effect.side is None else f"{percent(summary.level)} interval {ends}"
    change = f"leaves the {name} at" if before == after else f"moves the {name} from {before} to"
    # An answer to whether the effect stands has just named the method.
    named = summary.fit.model.selects and stands(findings(summary))
    subject = "that method" if named else effect.phrase
    return as_sentence(f"{subject} {change} {after} ({interval})")[:-1]


def _of_the_fit(summary: "Summary") -> list[str]:
    """What a reader must know before quoting the fit's numbers."""
    sentences, fit = [], summary.corrected
    if summary.plateau:
        sentences.append(
            f"That estimate is arbitrary, as values from {summary.scale.ends(*summary.plateau)} "
            "fit almost as well: rely on the interval."
        )
    if fit.side == 0 and fit.p_value < 1 - summary.level:
        sentences.append(
            f"The interval has a gap: exactly {summary.scale.natural(0.0):g} is rejected "
            f"({p_value(fit.p_value)}), but values on both sides of it are not."
        )
    return sentences + summary._wrong_direction


def _estimates(summary: "Summary") -> list[str]:
    sentences = []
    for place, effect in enumerate(summary.main):
        moved = _movement(summary, effect, leads=not place)
        if effect.method == summary.corrected.method:
            sentences += [f"{moved}{_dependence(summary)}.", *_of_the_fit(summary)]
        else:
            sentences.append(f"{moved}.")
    return sentences


def _agreement(summary: "Summary") -> list[str]:
    corrections, scale, plain = summary.estimates[1:], summary.scale, summary.plain
    if len(corrections) < 2:
        return []
    low, *_, high = sorted(corrections, key=lambda each: each.theta)
    first, last = scale.number(low.theta), scale.number(high.theta)
    spread = f"are all {first}" if first == last else f"run from {first} to {last}"
    groups = {side: [e.phrase for e in corrections if e.side == side] for side in (1, -1, 0)}
    groups = {side: names for side, names in groups.items() if names}
    if groups.keys() <= {0}:
        return [f"No correction finds a clear effect; their estimates {spread}."]
    if len(groups) == 1:
        alike = high.theta - low.theta <= (plain.upper - plain.lower) / 4
        on = "an effect" if alike else "an effect but not on its size"
        return [f"The corrections agree on {on}: their estimates {spread}."]
    outcomes = {1: "a clear effect", -1: "a clear effect", 0: "no clear effect"}
    if groups.keys() >= {1, -1}:
        null = f"{scale.natural(0.0):g}"
        outcomes |= {1: f"a clear effect above {null}", -1: f"a clear effect below {null}"}
    split = [
        f"{listed(names)} {'finds' if len(names) == 1 else 'find'} {outcomes[side]}"
        for side, names in groups.items()
    ]
    return [f"The corrections disagree: {'; '.join(split)}."]


def _how_much(summary: "Summary") -> str:
    assert summary.tipping
    (ratio, missing), chance = summary.tipping
    lose = "for the effect to be no longer clear"
    if ratio == math.inf:
        sentences = [
            "A preference for significant results is not enough alone, even if one is "
            f"{RATIOS[-1]:g} times as likely to appear as another."
        ]
    elif ratio < 1.05:
        sentences = ["Almost no preference for significant results would be needed."]
    else:
        times, count = f"{ratio:.1f}" if ratio < 3 else f"{ratio:.0f}", float(f"{missing:.2g}")
        unpublished = (
            f"about {count:,.0f} unpublished studies"
            if count > 1.5
            else "about one unpublished study"
        )
        if (known := summary.known) and known.is_exact:
            unpublished += f", where {known.least - known.n:,.0f} are known"
        sentences = [
            f"A significant result would have to be about {times} times as likely to appear as "
            f"another {lose}. That would mean {unpublished}."
        ]
    whose, by = summary.fit.model.least_likely, summary.corrected.phrase
    if chance > 0:
        sentences.append(
            f"By {by} it is not clear once {whose} is allowed a chance of publication as low as "
            f"{percent(chance)}."
        )
    elif chance == 0:
        # The floor only allows a chance. Unlike the preference above, it does not impose one.
        lowest = min(CHANCES[-1], float(summary.fit.region.min_probability))
        sentences.append(
            f"By {by}, which estimates the selection instead, it stays clear even if {whose} is "
            f"allowed a chance of publication as low as {percent(lowest)}."
        )
    if ratio == math.inf and summary.average and summary.averaged and not summary.averaged.side:
        weights = summary.average.weights
        heaviest = max(weights, key=weights.__getitem__)
        sentences.append(
            f"The average allows other mechanisms too, and gives most weight to {heaviest} "
            f"({weights[heaviest]:.0%})."
        )
    return " ".join(sentences)


def _what_would_settle(summary: "Summary") -> str:
    if (known := summary.known) and known.is_exact:
        if known.least == known.n:
            return "With no study missing, only more studies."
        return "The results of the unpublished studies, from their authors or a regulator."
    ways = ["the number of studies that were done, from a registry or a regulator (--total)"]
    if not (known and known.exempt):
        ways.append(
            "which studies were sure to be published, such as registered reports (--exempt)"
        )
    return as_sentence(f"knowing {listed(ways, ', or ')}")


def paragraphs(summary: "Summary") -> list[Paragraph]:
    fit = summary.fit
    if not fit.converged:
        return [Paragraph("", "The fit did not converge, so no conclusion can be drawn from it.")]
    if "theta" in fit.hold:
        held = "The effect was held rather than estimated, so this fit cannot say if it stands."
        return [Paragraph("", held)]
    if not fit.model.selects:
        return [Paragraph("", NO_CORRECTION), Paragraph("", " ".join(_estimates(summary)))]
    found, known = findings(summary), summary.known
    question = "What is the effect, allowing for selection?"
    if found.plain:
        question = "Would the effect stand the selection that cannot be ruled out?"
    effect = filter(None, [stands(found), *_estimates(summary), *_agreement(summary)])
    parts = [
        Paragraph("", verdict(found) + (f" {known.sentences}" if known else "")),
        Paragraph("Is there evidence of selection?", evidence.evidence(summary)),
        Paragraph(question, " ".join(effect)),
    ]
    if summary.tipping:
        parts.append(Paragraph("How much selection would it take?", _how_much(summary)))
    if found.plain and any(each.side != found.plain for each in summary.main):
        parts.append(Paragraph("What would settle it?", _what_would_settle(summary)))
    return parts
