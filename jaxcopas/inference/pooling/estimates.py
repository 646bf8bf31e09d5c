"""What the uncorrected model returns. For many data sets, every number is an array."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import checked_level, normal_quantile, one_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators import Coding
from jaxcopas.display import classical
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference.pooling.clusters import cluster_allowance
from jaxcopas.inference.pooling.regression import whitened


def _plain(values: Any) -> Any:
    return float(values) if np.ndim(values) == 0 else values


def t_quantile(df: Any, level: float) -> Any:
    """The multiplier of a two-sided interval: the normal one where `df` is infinite."""
    t = -stdtrit(df, (1 - checked_level(level)) / 2)
    return _plain(np.where(np.isinf(df), normal_quantile(level), t))


class Coefficient(NamedTuple):
    """θ, a slope or an effect at given moderators. `df` is infinite for normal inference."""

    estimate: Any
    se: Any
    df: Any

    @property
    def p_value(self) -> Any:
        """Two-sided, against 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = -np.abs(np.divide(self.estimate, self.se))
        return _plain(2 * np.where(np.isinf(self.df), ndtr(t), stdtr(self.df, t)))

    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        margin = t_quantile(self.df, level) * self.se
        return self.estimate - margin, self.estimate + margin


def theta_interval(result: Any, name: str, level: float, df: Any = np.inf) -> tuple[Any, Any]:
    """The `confint` of a result that has a standard error for θ alone."""
    one_of(name, "the parameter", ("theta",))
    return Coefficient(result.theta, result.se, df).confint(level)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """(θ, β) of each data set, with covariance `dispersion`·root·rootᵀ unless it is `clustered`."""

    values: np.ndarray
    root: np.ndarray
    tau2: np.ndarray
    dispersion: Any = 1.0
    df: Any = np.inf
    intervals: str = "wald"
    coding: Coding = field(default_factory=lambda: Coding({}))
    clustered: DataSets | None = None

    def of(self, contrast: np.ndarray) -> Coefficient:
        ratio, df = self.dispersion, np.broadcast_to(self.df, self.tau2.shape)
        if self.clustered is not None:
            rows = np.arange(len(self.clustered))
            ratio, df = cluster_allowance(self.clustered, rows, contrast, self.tau2)
        se = np.sqrt(ratio) * np.linalg.norm(whitened(self.root, contrast), axis=1)
        return Coefficient(self.values @ contrast, se, df)


class _Fields(NamedTuple):
    theta: Any
    se: Any
    tau: Any
    Q: Any
    I2: Any


@displayed
class RandomEffects(_Fields):
    """θ with its standard error, τ, Cochran's Q, and I² as a fraction; it unpacks as these five.

    With moderators θ is the intercept, and τ, Q and I² measure what they leave unexplained.
    """

    @classmethod
    def of(cls, model: Coefficients, q: Any, i2: Any, single: bool = False) -> "RandomEffects":
        theta = model.of(np.eye(model.values.shape[1])[0])
        fields = theta.estimate, theta.se, np.sqrt(model.tau2), q, i2
        result = cls(*(values.item() if single else values for values in fields))
        result._model = model
        return result

    @cached_property
    def _model(self) -> Coefficients:
        """That of a result built from its five fields."""
        theta, se, tau = map(np.atleast_1d, self[:3])
        return Coefficients(theta[:, None], se[:, None, None], tau**2)

    def _out(self, values: np.ndarray) -> Any:
        return values if np.ndim(self.theta) else _plain(values[0])

    def _contrast(self, contrast: np.ndarray) -> Coefficient:
        return Coefficient(*map(self._out, self._model.of(contrast)))

    @property
    def tau2(self) -> Any:
        return self.tau**2

    @property
    def moderator_names(self) -> tuple[str, ...]:
        return self._model.coding.names

    @property
    def beta(self) -> np.ndarray:
        """The slopes, in the order of `moderator_names`."""
        return self._out(self._model.values[:, 1:])

    @property
    def intervals(self) -> str:
        """How intervals and tests are made: "wald", "knapp-hartung" or "cluster-robust"."""
        return self._model.intervals

    @property
    def p_value(self) -> Any:
        """Two-sided, against θ = 0."""
        return self.coefficient().p_value

    def coefficient(self, name: str = "theta") -> Coefficient:
        """θ or a slope, with its `se`, `df`, `p_value` and `confint()`."""
        names = ("theta", *self.moderator_names)
        one_of(name, "the parameter", names)
        return self._contrast(np.eye(len(names))[names.index(name)])

    def confint(self, name: str = "theta", level: float = 0.95) -> tuple[Any, Any]:
        """The interval for θ or a slope."""
        return self.coefficient(name).confint(level)

    def effect_at(self, values: Any = (), /, **named: Any) -> Coefficient:
        """The mean effect where the moderators have these values: ``effect_at(year=1990)``."""
        return self._contrast(np.append(1, self._model.coding.row(dict(values, **named))))

    def prediction_interval(self, level: float = 0.95, at: Any = ()) -> tuple[Any, Any]:
        """For the true effect of a new study, whose moderators are `at`: ± t·√(τ² + se²)."""
        effect = self.effect_at(at)
        return effect._replace(se=_plain(np.hypot(effect.se, self.tau))).confint(level)

    def moderators_p_value(self) -> Any:
        """Of the Wald test that every slope is 0: χ², or F with Knapp and Hartung's variance."""
        model, count = self._model, len(self.moderator_names)
        if not count or (count > 1 and model.clustered is not None):
            raise InputError(
                "with clusters, slopes are tested one at a time" if count else "there are no slopes"
            )
        if count == 1:
            return self.coefficient(self.moderator_names[0]).p_value
        # The root is triangular, so its lower corner is that of the slopes alone.
        standard = np.linalg.solve(model.root[:, 1:, 1:], model.values[:, 1:, None])
        wald = (standard**2).sum(axis=(1, 2)) / model.dispersion
        is_wald = model.intervals == "wald"
        return self._out(chdtrc(count, wald) if is_wald else fdtrc(count, model.df, wald / count))

    def _display(self) -> Display:
        return classical.random_effects(self, self._model.dispersion)
