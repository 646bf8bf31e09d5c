"""What the methods of a fit return. For a batch, every number is an array, one entry a data set."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.search.problem import Bound, bound_names

_NAMES = np.empty(2 * max(Bound), object)
_NAMES[:] = [bound_names(flags) for flags in range(len(_NAMES))]


def named_bounds(flags: Any) -> Any:
    """A tuple of names, or an array of such tuples."""
    return _NAMES[flags]


class Interval(tuple[Any, Any]):
    """(lower, upper), which also knows which bounds of the region set each end."""

    level: float
    method: str
    calibration: str | None
    _flags: Any

    def __new__(
        cls,
        lower: Any,
        upper: Any,
        level: float,
        flags: Any,
        method: str,
        calibration: str | None = None,
    ) -> "Interval":
        interval = super().__new__(cls, (lower, upper))
        interval.level, interval._flags = level, flags
        interval.method, interval.calibration = method, calibration
        return interval

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (*self, self.level, self._flags, self.method, self.calibration)

    @property
    def lower(self) -> Any:
        return self[0]

    @property
    def upper(self) -> Any:
        return self[1]

    @property
    def lower_set_by(self) -> Any:
        """The names of the bounds that the lower end rests on; empty if the data alone set it."""
        return named_bounds(self._flags[0])

    @property
    def upper_set_by(self) -> Any:
        """The names of the bounds that the upper end rests on; empty if the data alone set it."""
        return named_bounds(self._flags[1])

    @property
    def lower_at_bound(self) -> Any:
        return self._flags[0] != 0

    @property
    def upper_at_bound(self) -> Any:
        return self._flags[1] != 0

    def __repr__(self) -> str:
        marks = [
            f", {side}_set_by={names}"
            for side, names in (("lower", self.lower_set_by), ("upper", self.upper_set_by))
            if isinstance(names, tuple) and names
        ]
        return f"Interval({self.lower!r}, {self.upper!r}{''.join(marks)})"


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test, with `statistic` on the scale of χ²(df).

    `set_by` names the bounds that the fit under the null rests on.
    """

    statistic: Any
    p_value: Any
    df: int
    calibration: str
    set_by: Any


class _Curve(NamedTuple):
    name: str
    values: np.ndarray
    loglik: np.ndarray
    statistic: np.ndarray


class Profile(_Curve):
    """The profile log-likelihood of one parameter, and the test statistic on the χ²₁ scale."""

    calibration: str


class Influence(NamedTuple):
    """The derivatives of an estimate with respect to each study's effect and standard error."""

    y: np.ndarray
    se: np.ndarray
