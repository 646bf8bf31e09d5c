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


def aligned(values: np.ndarray, errors: np.ndarray) -> list[str]:
    """A column to one number of decimals, at which a typical error is at least 2 in the last."""
    known = errors[np.isfinite(errors) & (errors > 1e-6 * np.abs(values))]
    decimals = max(math.ceil(-math.log10(np.median(known) / 2)), 0) if len(known) else 1

    def cell(value: float, error: float) -> str:
        if math.isnan(value):
            return "-"
        if not (len(known) and abs(value) < 1e6 and error < 1e6):
            return f"{value:.4g}" + (f" ({error:.1g})" if 1e-6 * abs(value) < error else "")
        return f"{value:z.{decimals}f} ({error:.{decimals}f})"

    return list(map(cell, values, errors))
