"""The headings and the numbers in a table of a study."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.errors import printable
from jaxcopas.study.measures import RATES

if TYPE_CHECKING:
    from pandas import DataFrame

_HEADINGS = {
    "sd": "SD",
    "rmse": "RMSE",
    "coverage": "coverage %",
    "rejected": "rejected %",
    "rejection": "bias test %",
}


def heading(name: str) -> str:
    return _HEADINGS.get(name, printable(name).replace("_", " "))


def plain(value: object) -> str:
    if not isinstance(value, float):
        return printable(str(value))
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e5 < value < 1e15 and value.is_integer() else f"{value:g}"


def measured(frame: "DataFrame", name: str) -> tuple[np.ndarray, np.ndarray]:
    """A measure's values and Monte Carlo errors, in the unit that its heading has."""
    scale = 100 if name in RATES else 1
    return scale * frame[name].to_numpy(float), scale * frame[f"{name}_mcse"].to_numpy(float)


def with_error(value: float, error: float) -> str:
    """A value to the second digit of its Monte Carlo error."""
    if math.isnan(value):
        return "-"
    if not 1e-6 * abs(value) < error < math.inf:
        return f"{value:.4g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def aligned(values: np.ndarray, errors: np.ndarray, least: int) -> tuple[list[str], list[str]]:
    """A column's values and errors as text, with an empty error where there is none to give.

    All have the same decimals: at `least` so many, and enough for a typical error to be 2 or more
    in the last place.
    """
    varies = np.isfinite(errors) & (errors > 1e-6 * np.abs(values))
    typical = np.median(errors[varies]) if varies.any() else 2 * 10.0 ** -(least or 3)
    decimals = max(math.ceil(-math.log10(typical / 2)), least)

    def shown(number: float) -> str:
        return f"{number:z.{decimals}f}" if abs(number) < 1e6 else f"{number:.2g}"

    return (
        ["-" if math.isnan(value) else shown(value) for value in values],
        [shown(error) if math.isfinite(error) else "" for error in errors],
    )
