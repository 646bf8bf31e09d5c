"""Plain sentences on what a result rests on."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.classical.clusters import few_clusters
from jaxcopas.classical.random_effects import uncorrected
from jaxcopas.data.errors import FEW_STUDIES, Status, few_studies
from jaxcopas.display.numbers import Scale, listed
from jaxcopas.fitting.calibration import can_test_bias
from jaxcopas.report.comparison import central_effect
from jaxcopas.report.knowledge import Stated
from jaxcopas.report.sampling_caveat import sampling_notes

if TYPE_CHECKING:
    from jaxcopas.fitting.result import Fit, Result

NO_CORRECTION = "This model takes every study as published, so it corrects no publication bias."


def assumptions(fit: "Fit") -> dict[str, str]:
    """What each limit of the search assumes, in words that follow "assuming that"."""
    most = fit._fitted.options.max_shift
    shift = f"the effect lies within {most:g} standard deviations of the studies' average"
    return fit.model.assumptions(fit.region) | {"max_shift": shift}


def method_notes(fit: "Result") -> list[str]:
    """What holds for every fit made this way."""
    notes = []
    if "em" in (fit.method, fit.plug_in):
        notes.append(
            "EM depends on its start: it tends to leave the strength of selection where it "
            "began, so other starts give other answers. It is not the conditional maximum."
        )
    if fit.method == "em":
        notes.append(
            "Louis's standard errors treat the selection as known, so the intervals are too "
            "narrow unless the start was right."
        )
    elif fit.plug_in:
        notes.append(
            "Each study's chance of publication was estimated first and then treated as known. "
            "That makes the intervals too narrow, most of all for the number of studies."
        )
    elif fit.fixed_curve:
        notes.append(
            "Each study's chance of publication was held as given, and every number assumes that "
            "it is right. If it was estimated from these same studies, the intervals are too "
            "narrow."
        )
    stated = ("N",) if fit._fitted.options.knows_total else ()
    said = (*stated, *fit.model.curve) if fit.fixed_curve else stated
    if held := [name for name in fit.hold if name not in said]:
        notes.append(
            f"Every number assumes the value at which {listed(held)} was held."
            if len(held) == 1
            else f"Every number assumes the values at which {listed(held)} were held."
        )
    if fit.penalised:
        notes.append("The likelihood, intervals and tests all include the penalty.")
    return notes


def count_notes(fit: "Result") -> list[str]:
    """What bears only on the number of studies."""
    return [fit.model.count_note] if fit.model.count_note and "N" not in fit.hold else []


def wrong_direction(fit: "Fit") -> list[str]:
    """A warning if the significant results lie mostly on the side that is not taken as favoured."""
    favours, (y, se) = fit.model.favours, fit._tested
    if favours not in ("positive", "negative"):
        return []
    other, z = ("negative", y / se) if favours == "positive" else ("positive", -y / se)
    favoured, opposed = int((z > 1.96).sum()), int((z < -1.96).sum())
    plain = central_effect(uncorrected(fit.studies, "DL"), fit.studies)
    leans = (plain.estimate / plain.se) * (1 if favours == "positive" else -1) < -2
    if not (leans or opposed > favoured + 1):
        return []
    seen = f"the effect is {other}"
    if opposed > favoured:
        seen = f"{opposed} of the {opposed + favoured} significant ones are {other}"
    ratio = " (a ratio below 1 is negative)" if fit.studies.transform == "exp" else ""
    return [
        f"This model assumes that selection favours {favours} results, but {seen}{ratio}: to "
        f'correct for selection of those, use --favours {other} (favours="{other}" in Python).'
    ]


def _cause_notes(fit: "Fit", rivals: np.ndarray) -> list[str]:
    """Signs that the direction or the cause of a correction is not what it seems."""
    notes, plain, df = [], uncorrected(fit.studies, "DL"), fit.n - 1 - len(fit.slopes)
    rival = max(rivals, key=lambda theta: abs(theta - fit.theta), default=fit.theta)
    if abs(rival - fit.theta) > 0.5 * plain.se:
        scale = Scale.of(fit.studies, plain.se)
        notes.append(
            f"A quite different {'intercept' if fit.slopes else scale.name}, "
            f"{scale.number(rival)}, fits almost as well. The data do not choose between the two: "
            "rely on the interval, not on the estimate."
        )
    # The lower 1% point of χ², by Wilson and Hilferty's cube root.
    if (
        not fit.no_selection
        and plain.Q < df * (1 - 2 / (9 * df) - 2.326 * (2 / (9 * df)) ** 0.5) ** 3
    ):
        notes.append(
            f"The effects agree more closely than their standard errors allow (Q = {plain.Q:.3g} "
            f"on {df} degrees of freedom). The model can explain that only by selection, so check "
            "for overstated standard errors or duplicated studies before trusting the correction."
        )
    return notes


def doubts(fit: "Fit", rivals: np.ndarray) -> list[str]:
    """Reasons to distrust a fit. `rivals` are θ at its nearly tied peaks."""
    notes = [] if fit.converged else ["The fit did not converge. Do not rely on these numbers."]
    if fit.n < FEW_STUDIES:
        notes.append(few_studies(fit.n))
    if fit.model.without_bias() and not can_test_bias(fit._fitted):
        notes.append(
            f"The {fit.model.noun} model puts every missing study down to its result. If some were "
            "lost for other reasons, it corrects too much; the average allows for that."
        )
    notes += few_clusters(fit._fitted.data.reported, fit._fitted.rows[0])
    notes += sampling_notes(fit._fitted.data, fit._fitted.rows[0], fit.studies)
    return notes + fit.model.caveats(*fit._tested) + _cause_notes(fit, rivals)


def fit_notes(fit: "Fit", rivals: np.ndarray) -> list[str]:
    """What to know about one fit's estimates, without searching again as a summary does."""
    if fit.status > Status.NOT_CONVERGED:
        return [f"There is no estimate: {fit.status.message}."]
    notes = doubts(fit, rivals) + wrong_direction(fit) + method_notes(fit) + count_notes(fit)
    if known := Stated.of(fit._fitted.data, fit._fitted.rows[0]):
        notes.append(known.sentences)
    if not fit.model.selects:
        notes.append(NO_CORRECTION)
    elif fit.no_selection:
        notes.append(
            "The best fit has no selection: every study was published, so the estimate is an "
            "uncorrected one. This does not show that there is no "
            "publication bias" + ("." if fit.fixed_curve else "; the intervals allow for it.")
        )
    assumed = assumptions(fit)
    if reached := [assumed[name] for name in fit.active_bounds if name in assumed]:
        notes.append(
            "The best fit lies on the edge of what was assumed, namely that "
            f"{listed(reached, ', and that ')}. Other limits would give another estimate."
        )
    return notes
