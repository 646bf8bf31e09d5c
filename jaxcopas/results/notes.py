"""Plain sentences on what a result rests on."""

from collections.abc import Mapping
from typing import Any

from jaxcopas.data.errors import FEW_STUDIES, Status
from jaxcopas.inference.answers import Interval
from jaxcopas.inference.pooling import uncorrected
from jaxcopas.models import Copas, Step
from jaxcopas.search.problem import MAX_SHIFT


def few_studies(n: int) -> str:
    return (
        f"There are only {n} studies. With fewer than {FEW_STUDIES}, the data say little about "
        "selection and the intervals may not hold their level."
    )


def _assumptions(fit: Any) -> dict[str, str]:
    shift = f"the effect lies within {MAX_SHIFT:g} standard deviations of the studies' average"
    return fit.model.assumptions(fit.region) | {"max_shift": shift}


def _listed(items: list[str], joint: str = " and ") -> str:
    return items[0] if len(items) == 1 else ", ".join(items[:-1]) + joint + items[-1]


def method_notes(fit: Any) -> list[str]:
    """What holds for every fit made this way."""
    notes = []
    if "em" in (fit.method, fit.plug_in):
        notes.append(
            "EM depends on its start: it tends to leave rho and the selection curve where they "
            "began, so other starts give other answers. It is not the conditional maximum."
        )
    if fit.method == "em":
        notes.append(
            "Louis's standard errors treat rho and the curve as known, so the intervals are too "
            "narrow unless the start was right."
        )
    elif fit.plug_in:
        notes.append(
            "The selection curve was estimated first and then treated as known. Intervals at a "
            "plugged-in curve are too narrow, most of all for N."
        )
    elif fit.fixed_curve:
        notes.append(
            "The selection curve was held, and every number assumes that it is right. If it was "
            "estimated from these same studies, the intervals are too narrow."
        )
    if isinstance(fit.model, Step):
        notes.append("The largest chance of publication is taken as 1, so N is a lower bound.")
    if fit.penalised:
        notes.append("The likelihood, intervals and tests all include the penalty.")
    return notes


def _data_notes(fit: Any, rivals: Any) -> list[str]:
    """Signs that the direction or the cause of a correction is not what it seems."""
    notes, plain, df = [], uncorrected(fit.studies, "DL"), fit.n - 1 - len(fit.slopes)
    rival = max(rivals, key=lambda theta: abs(theta - fit.theta), default=fit.theta)
    if abs(rival - fit.theta) > 0.5 * plain.se:
        notes.append(
            f"Another peak of the likelihood, at theta = {rival:.4g}, is almost as high. The data "
            "do not choose between the two: rely on the interval, not on the estimate."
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


def fit_notes(fit: Any, rivals: Any) -> list[str]:
    """What to know about one fit's estimates. `rivals` are θ at its nearly tied peaks."""
    if fit.status > Status.NOT_CONVERGED:
        return [f"There is no estimate: {fit.status.message}."]
    notes = []
    if not fit.converged:
        notes.append("The fit did not converge. Do not rely on these numbers.")
    if fit.n < FEW_STUDIES:
        notes.append(few_studies(fit.n))
    notes += fit.model.caveats(fit.studies.y, fit.studies.se)
    notes += method_notes(fit) + _data_notes(fit, rivals)
    if fit.no_selection:
        notes.append(
            "The best fit has no selection: every study was published, so the estimate is the "
            "uncorrected one. This does not show that there is no "
            "publication bias" + ("." if fit.fixed_curve else "; the intervals allow for it.")
        )
    assumed = _assumptions(fit)
    if reached := [assumed[name] for name in fit.active_bounds if name in assumed]:
        notes.append(
            "The best fit lies on the edge of what was assumed, namely that "
            f"{_listed(reached, ', and that ')}. Other limits would give another estimate."
        )
    return notes


def interval_notes(fit: Any, intervals: Mapping[str, Interval]) -> list[str]:
    """Which ends of the intervals for θ and N follow from an assumption."""
    notes = []
    if intervals["theta"].calibration == "chi2" and not fit.fixed_curve:
        notes.append(
            "These are the paper's chi-squared intervals, which are often too short when the "
            "curve is estimated, most of all for N."
        )
    rho = intervals.get("rho")
    if (
        rho
        and isinstance(fit.model, Copas)
        and not fit.fixed_curve
        and (rho.lower > 0 or rho.upper < 0)
    ):
        notes.append(
            "The interval for rho leaves out 0, but that overstates the evidence for publication "
            "bias when the curve is estimated; the bootstrap bias test is the one to quote."
        )
    for bound, assumption in _assumptions(fit).items():
        ends = [
            f"the {side} limit for {name}"
            for name in ("theta", "N")
            if name in intervals
            for side in ("lower", "upper")
            if bound in getattr(intervals[name], f"{side}_set_by")
        ]
        if ends:
            verb = "rests" if len(ends) == 1 else "rest"
            sentence = f"{_listed(ends)} {verb} on the assumption that {assumption}"
            alone = ", not on the data alone" if bound == "min_probability" else ""
            notes.append(f"T{sentence[1:]}{alone}.")
    return notes
