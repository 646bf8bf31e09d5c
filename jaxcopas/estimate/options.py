"""The options of a fit, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcopas.data.errors import LEAST_PROBABILITY, InputError
from jaxcopas.data.studies import numbers
from jaxcopas.estimate.problem import Region

METHODS = ("full",)


@dataclass(frozen=True, eq=False)
class Options:
    """`curve` has shape (data sets, 2), and each bound of `region` has shape (data sets,)."""

    method: str
    curve: np.ndarray | None
    region: Region


def each(value: Any, name: str, count: int) -> np.ndarray:
    """A number, or one for each data set, as an array of length `count`."""
    values = numbers(value, name)
    if values.shape not in ((), (count,)):
        allowed = "one number" + (f", or one for each of the {count} data sets" * (count != 1))
        raise InputError(f"{name} must be {allowed}, but its shape is {values.shape}")
    return np.broadcast_to(values, (count,))


def require(valid: Any, values: Any, name: str, rule: str) -> None:
    if not np.all(valid):
        first = np.broadcast_to(values, np.shape(valid)).flat[np.argmin(valid)]
        raise InputError(f"{name} must be {rule}, not {first:g}")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def checked_level(level: Any) -> float:
    value = float(each(level, "level", 1)[0])
    require(0 < value < 1, value, "level", "between 0 and 1, such as 0.95")
    return value


def checked_region(region: Region, count: int) -> Region:
    least, slope, rho = (each(v, name, count) for name, v in region._asdict().items())
    rule = f"at least {LEAST_PROBABILITY:g} and below 1"
    require((least >= LEAST_PROBABILITY) & (least < 1), least, "min_probability", rule)
    require((slope >= 0) & np.isfinite(slope), slope, "max_slope", "finite and at least 0")
    require((rho > 0) & (rho < 1), rho, "max_rho", "between 0 and 1")
    return Region(least, slope, rho)


def curve_pair(selection: Any) -> tuple[Any, Any]:
    """(gamma1, gamma2), each a number or one a data set."""
    if isinstance(selection, str) or not hasattr(selection, "__len__") or len(selection) != 2:
        raise InputError(f"selection must be a pair (gamma1, gamma2), not {selection!r}")
    return selection[0], selection[1]


def checked_curve(selection: Any, count: int) -> np.ndarray:
    gamma1, gamma2 = curve_pair(selection)
    pair = [each(gamma1, "selection's gamma1", count), each(gamma2, "selection's gamma2", count)]
    # In a list of curves, a missing one costs only its own data set.
    if count == 1 or np.ndim(gamma1) == np.ndim(gamma2) == 0:
        for value in pair:
            require(np.isfinite(value), value, "selection", "finite")
    return np.stack(pair, axis=1)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def checked_options(count: int, method: str, selection: Any, region: Region) -> Options:
    one_of(method, "method", METHODS)
    curve = None if selection is None else checked_curve(selection, count)
    return Options(method, curve, checked_region(region, count))
