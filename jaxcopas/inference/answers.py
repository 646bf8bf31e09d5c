"""What the methods of a fit return. For a batch, every number is an array, one entry a data set."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import p_value, shown
from jaxcopas.search.problem import Bound, bound_names

# A float for one data set, and an array for many.
Real = TypeVar("Real")

_BOUNDS_IN_WORDS = {
    "min_probability": "the lowest chance of publication allowed",
    "min_slope": "the flattest selection curve allowed",
    "max_slope": "the steepest selection curve allowed",
    "max_rho": "the strongest selection allowed",
    "min_tau": "the limit of no heterogeneity",
    "min_N": "the limit of no missing studies",
    "max_alpha": "the limit of certain publication",
    "monotone": "the rule that a larger p-value never helps publication",
    "bounds": "the bounds of the model's parameters",
    "max_shift": "the furthest effect from the studies' average that is searched",
}
_NAMES = np.empty(2 * max(Bound), object)
_NAMES[:] = [bound_names(flags) for flags in range(len(_NAMES))]


def named_bounds(flags: Any) -> Any:
    """A tuple of names, or an array of such tuples."""
    return _NAMES[flags]


def bounds_in_words(names: tuple[str, ...]) -> str:
    return " and ".join(_BOUNDS_IN_WORDS[name] for name in names)


@displayed
class Interval(tuple[Real, Real], Generic[Real]):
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
    ) -> "Interval[Real]":
        interval = super().__new__(cls, (lower, upper))
        interval.level, interval._flags = level, flags
        interval.method, interval.calibration = method, calibration
        return interval

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (*self, self.level, self._flags, self.method, self.calibration)

    @property
    def lower(self) -> Real:
        return self[0]

    @property
    def upper(self) -> Real:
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

    def _display(self) -> Display:
        basis = "Wald" if self.method == "wald" else f"profile likelihood, {_cut(self.calibration)}"
        name, ends = f"{100 * self.level:g}% interval", np.array(self, float)
        if ends.ndim > 1:
            columns = {"Lower": ends[0], "Upper": ends[1]}
            columns["Rests on a bound"] = self.lower_at_bound | self.upper_at_bound
            return Display(f"{name}s ({basis})", column_rows(columns, "Data set"))
        if np.isnan(ends).all():
            return Display(f"No {name} ({basis})")
        width = np.ptp(ends) / 10 if np.isfinite(ends).all() else 0
        lower, upper = (shown(end, width or 1) for end in ends)
        notes = [
            f"The {side} end rests on {bounds_in_words(names)}."
            for side, names in (("lower", self.lower_set_by), ("upper", self.upper_set_by))
            if names
        ]
        return Display(f"{lower} to {upper} ({name}, {basis})", notes=notes)


def _cut(calibration: str | None) -> str:
    return "chi-squared" if calibration == "chi2" else str(calibration)


@displayed
class LikelihoodRatio(NamedTuple, Generic[Real]):
    """A likelihood-ratio test, with `statistic` on the scale of χ²(df).

    `set_by` names the bounds that the fit under the null rests on.
    """

    statistic: Real
    p_value: Real
    df: int
    calibration: str
    set_by: Any

    @property
    def basis(self) -> str:
        """What the statistic was compared with, in words."""
        return _cut(self.calibration) + f", {self.df} df" * (self.calibration != "bootstrap")

    def _display(self) -> Display:
        statistic, p = np.array(self[:2], float)
        if p.ndim:
            rows = column_rows({"Statistic": statistic, "p": p}, "Data set")
            return Display(f"Likelihood-ratio tests ({self.basis})", rows)
        rests = f"The fit under this hypothesis rests on {bounds_in_words(self.set_by)}."
        result = f"Likelihood-ratio test: {p_value(p)}, statistic {shown(statistic, 10)}"
        return Display(f"{result} ({self.basis})", notes=[rests] * bool(self.set_by))


@displayed
class Effect(NamedTuple, Generic[Real]):
    """The corrected effect at given values of the moderators, and the test that it is 0."""

    theta: Real
    interval: Interval[Real]
    p_value: Real

    def _display(self) -> Display:
        columns = {"Effect": self.theta, "Lower": self.interval[0], "Upper": self.interval[1]}
        rows = column_rows({k: np.atleast_1d(v) for k, v in (columns | {"p": self[2]}).items()})  # type: ignore[call-overload]
        return Display(f"Corrected effect, with its {100 * self.interval.level:g}% interval", rows)


class ByName(dict[str, Any]):
    """Values by name, as a dict and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no {name}, only {', '.join(self)}")
        return self[name]


class _Curve(NamedTuple):
    name: str
    values: np.ndarray
    loglik: np.ndarray
    statistic: np.ndarray


@displayed
class Profile(_Curve):
    """The profile log-likelihood of one parameter, and the test statistic on the χ²₁ scale."""

    calibration: str

    def _display(self) -> Display:
        values = np.broadcast_to(self.values, self.loglik.shape)
        columns = {self.name: values, "Log-likelihood": self.loglik, "Statistic": self.statistic}
        if values.ndim > 1:
            columns = {"Data set": np.indices(values.shape)[0]} | columns
        return Display(f"Profile likelihood of {self.name}", column_rows(columns))


@displayed
class Influence(NamedTuple):
    """The derivatives of an estimate with respect to each study's effect and standard error."""

    y: np.ndarray
    se: np.ndarray

    def _display(self) -> Display:
        places = dict(
            zip(("Data set", "Study")[-self.y.ndim :], np.indices(self.y.shape), strict=True)
        )
        rows = column_rows(places | {"Its effect": self.y, "Its standard error": self.se})
        return Display("Influence: the derivative of the estimate in each study's data", rows)
