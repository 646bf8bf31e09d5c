"""How the uncorrected estimate and the checks of a funnel plot read, for one data set or many."""

from typing import Any

import numpy as np

from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display
from jaxcopas.display.numbers import p_value, shown, with_interval


def _many(title: str, result: Any) -> Display:
    return Display(title, column_rows(result._asdict(), "Data set"))


def _theta(result: Any) -> str:
    return with_interval(result.theta, result.confint(), result.se)


def random_effects(result: Any) -> Display:
    if np.ndim(result.theta):
        return _many("Uncorrected estimates", result)
    spread = f"tau = {shown(result.tau, result.se)}, Q = {result.Q:.1f}, I2 = {result.I2:.0%}"
    return Display(f"Uncorrected: theta = {_theta(result)}", key=[f"Heterogeneity: {spread}"])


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
