"""Numbers, and the names of their scales, as a reader wants them."""

import math
from collections.abc import Sequence
from typing import Protocol

ANALYSIS_SCALES = {"exp": "log", "tanh": "z"}
_MEASURES = {
    "OR": "odds ratio",
    "RR": "risk ratio",
    "HR": "hazard ratio",
    "PETO": "Peto odds ratio",
    "IRR": "incidence rate ratio",
    "ROM": "ratio of means",
    "RD": "risk difference",
    "MD": "mean difference",
    "SMD": "standardised mean difference",
    "ZCOR": "correlation",
}


class Measured(Protocol):
    """What says which measure the effects are in, as `Studies` does."""

    @property
    def measure(self) -> str | None: ...

    @property
    def transform(self) -> str | None: ...


def shown(value: float | None, scale: float = 1.0) -> str:
    """A number to about a thousandth of `scale`, or a dash if it is missing."""
    if value is None or math.isnan(value):
        return "-"
    if not (1e-4 <= scale < 1e7 and abs(value) < 1e9):
        extra = (
            math.ceil(math.log10(abs(value) / scale)) if 0 < scale < abs(value) < math.inf else 0
        )
        return f"{value:.{min(4 + extra, 16)}g}"
    decimals = max(2 - math.floor(math.log10(scale * 0.999)), 0)
    return f"{value:z.{decimals}f}"


def significant(value: float) -> str:
    """Three significant digits."""
    return shown(value, abs(value) or 1.0) if math.isfinite(value) else shown(value)


def with_interval(estimate: float, ends: tuple[float, float], scale: float) -> str:
    """An estimate and its 95% interval."""
    lower, upper = (shown(end, scale) for end in ends)
    return f"{shown(estimate, scale)} (95% interval {lower} to {upper})"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "no p-value"
    if value < 0.001:
        return "p < 0.001"
    return f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def listed(items: Sequence[str], joint: str = " and ", comma: str = ", ") -> str:
    return items[0] if len(items) == 1 else comma.join(items[:-1]) + joint + items[-1]


def as_sentence(text: str) -> str:
    text = text[:1].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def measure_name(studies: Measured) -> str:
    """What the effect is called once it is transformed back."""
    return _MEASURES.get(studies.measure or "", "ratio" if studies.transform == "exp" else "effect")


def axis_name(studies: Measured) -> str:
    """What the effect is called on the scale of the analysis."""
    name = measure_name(studies)
    return {"exp": f"log {name}", "tanh": "Fisher's z"}.get(studies.transform or "", name)
