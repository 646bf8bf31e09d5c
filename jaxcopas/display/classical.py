"""How the uncorrected estimate and the checks of a funnel plot read, for one data set or many."""

from typing import Any

import numpy as np

from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, printable
from jaxcopas.display.numbers import p_value, shown, with_interval

_INTERVALS = {
    "wald": "Wald",
    "knapp-hartung": "Knapp-Hartung",
    "cluster-robust": "cluster-robust (CR2, with Satterthwaite's degrees of freedom)",
}
_INTERCEPT = "theta is the effect with numeric moderators at 0 and the others at their first level"
_TOO_ALIKE = (
    "The studies agree more closely than their standard errors suggest, which makes "
    "Knapp-Hartung intervals narrow; compare the Wald ones."
)


def _many(title: str, result: Any) -> Display:
    return Display(title, column_rows(result._asdict(), "Data set"))


def _theta(result: Any) -> str:
    return with_interval(result.theta, result.confint(), result.se)


def _slopes(result: Any) -> list[list[str]]:
    rows = [["", "Estimate", "95% interval", "Test of 0"]]
    for name in ("theta", *result.moderator_names):
        found = result.coefficient(name)
        ends = " to ".join(shown(end, found.se) for end in found.confint())
        rows.append(
            [printable(name), shown(found.estimate, found.se), ends, p_value(found.p_value)]
        )
    return rows


def random_effects(result: Any, dispersion: Any) -> Display:
    """`dispersion` is the factor by which Knapp and Hartung scale the variances."""
    key = [f"Intervals: {_INTERVALS[result.intervals]}"] * (result.intervals != "wald")
    if np.ndim(result.theta):
        slopes = zip(result.moderator_names, result.beta.T, strict=True)
        columns = result._asdict() | {f"Slope of {printable(name)}": beta for name, beta in slopes}
        return Display("Uncorrected estimates", column_rows(columns, "Data set"), key)
    tau = shown(result.tau, result.tau or result.se)
    spread = f"tau = {tau}, Q = {result.Q:.1f}, I2 = {result.I2:.0%}"
    notes = [_TOO_ALIKE] if dispersion < 0.5 else []
    if result.moderator_names:
        key = [_INTERCEPT, f"Heterogeneity left: {spread}", *key]
        return Display("Uncorrected meta-regression", _slopes(result), key, notes)
    ends = " to ".join(shown(end, result.se) for end in result.prediction_interval())
    key = [f"Heterogeneity: {spread}", f"95% prediction interval: {ends}", *key]
    return Display(
        f"Uncorrected: theta = {_theta(result)}, {p_value(result.p_value)}", (), key, notes
    )


def pet_peese(result: Any) -> Display:
    if np.ndim(result.theta):
        return _many("PET-PEESE", result)
    if np.isnan(result.theta):
        return Display(
            "PET-PEESE: undefined, as the standard errors are equal, the line is exact or there "
            "are only two clusters"
        )
    chosen = "PEESE" if result.peese else "PET"
    key = [f"This is the intercept of {chosen}; that of PET has {p_value(result.pet_p_value)}"]
    return Display(f"PET-PEESE: theta = {_theta(result)}, {p_value(result.p_value)}", key=key)


def egger(result: Any) -> Display:
    title = "Egger's test of funnel asymmetry"
    if np.ndim(result.theta):
        return _many(title, result)
    if np.isnan(result.p_value):
        return Display(f"{title}: undefined, as the standard errors are equal or the line is exact")
    test = f"{p_value(result.p_value)} (t = {result.t:.2f} on {result.df:.0f} df)"
    key = [f"Slope on the standard error: {result.bias:.3g}", f"Effect at se = 0: {_theta(result)}"]
    return Display(f"{title}: {test}", key=key)


def trim_and_fill(result: Any) -> Display:
    if np.ndim(result.theta):
        return _many("Trim and fill", result)
    if np.isnan(result.theta):
        return Display("Trim and fill: no estimate, as its iteration cycles")
    where = f" on the {'left' if result.side < 0 else 'right'}" * bool(result.missing)
    added = f"Studies added{where}: {result.missing:.0f}, making {result.N:.0f}"
    return Display(f"Trim and fill: theta = {_theta(result)}", key=[added])
