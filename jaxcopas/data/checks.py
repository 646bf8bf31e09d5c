"""Checks of single arguments, with errors that name them."""

from collections.abc import Collection, Mapping, Sequence
from statistics import NormalDist
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import numbers
from jaxcopas.data.errors import InputError

Value = TypeVar("Value")


def each(value: ArrayLike, name: str, count: int) -> np.ndarray:
    """A number, or one for each data set, as an array of length `count`."""
    values = numbers(value, name)
    if values.shape not in ((), (count,)):
        allowed = "one number"
        if count != 1:
            allowed += f", or one for each of the {count} data sets"
        raise InputError(f"{name} must be {allowed}, but its shape is {values.shape}")
    return np.broadcast_to(values, (count,))


def require(valid: ArrayLike, values: ArrayLike, name: str, rule: str) -> None:
    """Refuse the first of `values` that is not `valid`, saying that it must be `rule`."""
    if not np.all(valid):
        first = np.broadcast_to(values, np.shape(valid)).flat[np.argmin(valid)]
        raise InputError(f"{name} must be {rule}, not {first:g}")


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def checked_level(level: float) -> float:
    value = float(each(level, "level", 1)[0])
    require(0 < value < 1, value, "level", "between 0 and 1, such as 0.95")
    return value


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return str(value)


def in_order(values: Mapping[str, Value], name: str, names: Sequence[str]) -> list[Value]:
    """The values of a dict that must have just these keys."""
    faults = []
    if missing := [key for key in names if key not in values]:
        faults.append(f"lacks {', '.join(missing)}")
    if unknown := [key for key in values if key not in names]:
        faults.append(f"also has {', '.join(map(repr, unknown))}")
    if faults:
        raise InputError(f"{name} must name {', '.join(names)}, but it {' and '.join(faults)}")
    return [values[key] for key in names]


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval."""
    return -NormalDist().inv_cdf((1 - checked_level(level)) / 2)
