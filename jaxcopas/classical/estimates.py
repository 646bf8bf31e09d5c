"""What the classical results share: coefficients with Wald or t intervals, and their JSON."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtr, stdtrit

from jaxcopas.data.checks import checked_level, normal_quantile, one_of
from jaxcopas.data.moderators import Coding, ModeratorValues
from jaxcopas.data.results import Interval, result_json
from jaxcopas.data.types import Number, Record
from jaxcopas.display.layout import Display, printable
from jaxcopas.display.numbers import p_value, shown, with_interval

_Field = TypeVar("_Field", bound=float | np.ndarray)
At: TypeAlias = ModeratorValues | Iterable[tuple[str, float | str]]

_INTERCEPT = "theta is the effect with numeric moderators at 0 and the others at their reference"


def like(field: _Field, values: ArrayLike) -> _Field:
    """`values` in the form of a result's `field`: a float for one data set, an array for many."""
    array = np.asarray(values)
    return array.item() if np.ndim(field) == 0 and array.size == 1 else cast(_Field, array)


def t_quantile(df: float | np.ndarray, level: float) -> np.ndarray:
    """The multiplier of a two-sided interval: the normal one where `df` is infinite."""
    t = -stdtrit(df, (1 - checked_level(level)) / 2)
    return np.where(np.isinf(df), normal_quantile(level), t)


class Coefficient(NamedTuple, Generic[Number]):
    """θ, a slope or an effect at given moderators, in the uncorrected model.

    Attributes
    ----------
    estimate, se
        The estimate and its standard error.
    df
        The degrees of freedom of Student's t, or infinity for normal inference.

    Examples
    --------
    >>> theta = jc.random_effects(jc.load_example("egger2001"), knapp_hartung=True).coefficient()
    >>> round(theta.estimate, 2), round(theta.se, 2), theta.df
    (-0.75, 0.19, 15.0)
    >>> theta.confint(0.9)
    -1.0742 to -0.4184 (90% interval, Student's t)
    """

    estimate: Number
    se: Number
    df: Number | float

    @property
    def p_value(self) -> Number:
        """Two-sided, against 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = -np.abs(np.divide(self.estimate, self.se))
        return like(self.estimate, 2 * np.where(np.isinf(self.df), ndtr(t), stdtr(self.df, t)))

    def confint(self, level: float = 0.95) -> Interval[Number]:
        """The confidence interval.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        Interval
            A Wald interval if `df` is infinite, and otherwise a t interval.
        """
        margin = t_quantile(self.df, level) * self.se
        lower, upper = (like(self.estimate, self.estimate + shift) for shift in (-margin, margin))
        method = "wald" if np.isinf(self.df).all() else "t"
        return Interval(lower, upper, checked_level(level), method=method)


class _Estimated(Protocol[Number]):
    @property
    def theta(self) -> Number: ...

    @property
    def se(self) -> Number: ...


def theta_interval(
    result: _Estimated[Number], name: str, level: float, df: Number | float = np.inf
) -> Interval[Number]:
    """The `confint` of a result that has a standard error for θ alone."""
    one_of(name, "the parameter", ("theta",))
    return Coefficient(result.theta, result.se, df).confint(level)


class WaldEstimate(Generic[Number]):
    """A result with an estimate `theta` and its standard error `se`.

    A NamedTuple takes no base class, so a result inherits from a tuple of its fields and from this.
    """

    __slots__: tuple[str, ...] = ()

    if TYPE_CHECKING:

        @property
        def theta(self) -> Number: ...

        @property
        def se(self) -> Number: ...

        def _asdict(self) -> Mapping[str, object]: ...

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The confidence interval for θ.

        Parameters
        ----------
        name
            Only "theta".
        level
            The confidence level.

        Returns
        -------
        Interval
            A t interval if the result has a `df`, and otherwise a Wald one. NaN where `se` is.
        """
        return theta_interval(self, name, level, getattr(self, "df", np.inf))

    def to_json(self, level: float = 0.95) -> str:
        """The result as a record to store.

        Parameters
        ----------
        level
            The confidence level of the intervals.

        Returns
        -------
        str
            Strict JSON with a format version, in which NaN is null.
        """
        return result_json(self, level, self._extra_json(), getattr(self, "moderator_names", ()))

    def _extra_json(self) -> Record:
        """What the record holds besides the fields and the intervals."""
        return {}

    def _theta_in_words(self: "WaldEstimate[float]") -> str:
        return with_interval(self.theta, self.confint(), self.se)


class MetaRegression(WaldEstimate[Number], ABC):
    """A result with θ and a slope for each moderator, if there are any."""

    @property
    @abstractmethod
    def _coding(self) -> Coding:
        """How the moderators became columns."""

    @abstractmethod
    def _contrast(self, contrast: np.ndarray) -> Coefficient[Number]:
        """The estimate of contrast·(θ, β)."""

    @property
    def moderator_names(self) -> tuple[str, ...]:
        """One name for each slope, such as `year` or `design[rct]`."""
        return self._coding.names

    @property
    def p_value(self) -> Number:
        """Two-sided, against θ = 0."""
        return self.coefficient().p_value

    def coefficient(self, name: str = "theta") -> Coefficient[Number]:
        """θ or a slope.

        Parameters
        ----------
        name
            "theta", or one of `moderator_names`.

        Returns
        -------
        Coefficient
            With its `estimate`, `se`, `df`, `p_value` and `confint()`.
        """
        names = ("theta", *self.moderator_names)
        one_of(name, "the parameter", names)
        return self._contrast(np.eye(len(names))[names.index(name)])

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The confidence interval for θ or a slope.

        Parameters
        ----------
        name
            "theta", or one of `moderator_names`.
        level
            The confidence level.

        Returns
        -------
        Interval
            A Wald interval or, with Knapp and Hartung's variance or clusters, a t interval.
        """
        return self.coefficient(name).confint(level)

    def effect_at(self, values: At | None = None, /, **named: float | str) -> Coefficient[Number]:
        """The mean effect where the moderators have these values: ``effect_at(year=1990)``.

        Parameters
        ----------
        values, **named
            A number or a level for every moderator, in a dict or as keywords.

        Returns
        -------
        Coefficient
            With its `estimate`, `se`, `df`, `p_value` and `confint()`.
        """
        given = named if values is None else dict(values, **named)
        return self._contrast(np.append(1, self._coding.row(given)))

    def _display_estimates(
        self: "MetaRegression[float]", title: str, tau: str, key: list[str]
    ) -> Display:
        """θ in the headline or, with moderators, a table of θ and the slopes."""
        if not self.moderator_names:
            headline = f"{title}: theta = {self._theta_in_words()}, {p_value(self.p_value)}"
            return Display(headline, key=[f"Heterogeneity: tau = {tau}", *key])
        rows = [["", "Estimate", "95% interval", "Test of 0"]]
        for name in ("theta", *self.moderator_names):
            term = self.coefficient(name)
            ends = " to ".join(shown(end, term.se) for end in term.confint())
            estimate = shown(term.estimate, term.se)
            rows.append([printable(name), estimate, ends, p_value(term.p_value)])
        return Display(title, rows, [_INTERCEPT, f"Heterogeneity left: tau = {tau}", *key])
