"""A fit of one data set, and of many. They share every field and method."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcopas.data.checks import normal_quantile, one_of, whole_number
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.inference import profiles
from jaxcopas.inference.answers import Influence, Interval, LikelihoodRatio, Profile, named_bounds
from jaxcopas.inference.calibration import Rule, calibration_of, has_profile
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.information import Information, information
from jaxcopas.inference.intervals import NAMES
from jaxcopas.inference.options import CALIBRATIONS
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.results import export
from jaxcopas.results.fields import Fields
from jaxcopas.results.notes import fit_notes, method_notes
from jaxcopas.results.summary import summarise
from jaxcopas.runtime.keys import as_key
from jaxcopas.search.problem import ASSUMPTIONS, Peak

# The modules behind some methods load SciPy or trace new programs, so those import them on use.


class Result(Fields):
    """The questions that one can ask of a fit."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        self._answers: dict[Any, Any] = {}

    def _remembered(self, function: Any, *arguments: Any) -> list[Any]:
        """A slow answer, computed once and copied for each caller."""
        if arguments not in self._answers:
            self._answers[arguments] = function(self._fitted, *arguments)
        return [a.copy() if isinstance(a, np.ndarray) else a for a in self._answers[arguments]]

    def _calibration(self, asked: str | None) -> str:
        return calibration_of(self._fitted.engine.options, asked)

    def confint(
        self,
        name: str = "theta",
        level: float = 0.95,
        method: str | None = None,
        kind: str = "observed",
        *,
        calibration: str | None = None,
    ) -> Interval:
        """An interval for "theta", "tau", "rho", "N" or "alpha".

        `method` is "profile", the default wherever the fit has a likelihood in the parameter,
        or "wald", from the information of this `kind`. A profile interval's ends are the
        outermost values that `lr_test` accepts at this `calibration`, and its `lower_set_by` and
        `upper_set_by` name any bound of the region that an end rests on.
        """
        cut, used = normal_quantile(level), self._calibration(calibration)
        if method is None:
            method = "profile" if has_profile(self.method, used, name) else "wald"
        one_of(method, "method", ("profile", "wald"))
        one_of(name, "the parameter", NAMES if method == "profile" else Parameters._fields)
        if method == "profile":
            ends, flags = self._remembered(profiles.profile_interval, name, cut, used)
        else:
            if name not in ("N", *self.information(kind).names):
                raise InputError(f"this fit gives {name} no standard error, so no Wald interval")
            column = Parameters._fields.index(name)
            margin = cut * np.sqrt(self._covariance(kind, column)[:, column, column])
            ends = self._fitted.peak.parameters[:, column] + np.outer([-1, 1], margin)
            flags = np.zeros(ends.shape, int)
        lower, upper = map(self._out, ends)
        basis = used if method == "profile" else None
        return Interval(lower, upper, level, tuple(map(self._out, flags)), method, basis)

    def profile(
        self,
        name: str = "theta",
        values: Any = None,
        points: int = 41,
        *,
        calibration: str | None = None,
    ) -> Profile:
        """The profile log-likelihood at `values`, or at `points` across the 99% interval."""
        used = self._calibration(calibration)
        if values is None:
            one_of(name, "the parameter", NAMES)
            cut = normal_quantile(0.99)
            (lower, upper), _ = self._remembered(profiles.profile_interval, name, cut, used)
            values = np.linspace(lower, upper, whole_number(points, "points", 2)).T
        curve = profiles.profile_curve(self._fitted, name, values, used)
        profile = Profile(name, *map(self._out, curve))
        profile.calibration = used
        return profile

    def lr_test(
        self,
        *,
        calibration: str | None = None,
        replicates: int = 999,
        key: Any = 0,
        progress: bool = True,
        **values: Any,
    ) -> LikelihoodRatio:
        """Test given values of any of the seven parameters, as in ``lr_test(theta=0.0)``.

        The others are profiled out. Values that the data rule out, such as N < n, give an
        infinite statistic; `set_by` names the bounds that the null fit rests on. `calibration`
        is "adjusted", "chi2" or "bootstrap", by default the fit's own. The bootstrap draws
        `replicates` data sets from the null fit with the seed or JAX key `key`.
        """
        from scipy.special import chdtrc

        one_of(calibration or self.calibration, "calibration", (*CALIBRATIONS, "bootstrap"))
        if calibration == "bootstrap":
            return self._bootstrap(self._fitted, values, replicates, key, progress)
        held = profiles.held_values(values, self._fitted.engine.options, self._fitted.rows)
        rule = profiles.rule_for(self._fitted, held, self._calibration(calibration))
        statistic, null = profiles.judge(rule, held[:, None])
        if not self.fixed_curve and (Parameters(*held.T).rho == 0).any():
            warn("rho = 0 leaves the curve unidentified, so this test is not χ²: use bias_test")
        p_value = chdtrc(len(rule.names), statistic[:, 0])
        return self._ratio(statistic, p_value, len(rule.names), rule.calibration, null)

    def _ratio(
        self, statistic: np.ndarray, p_value: np.ndarray, df: int, calibration: str, null: Peak
    ) -> LikelihoodRatio:
        set_by = named_bounds(self._out(null.bounds & ASSUMPTIONS))
        numbers = self._out(statistic[:, 0]), self._out(p_value)
        return LikelihoodRatio(*numbers, df, calibration, set_by)

    def _bootstrap(
        self, fitted: Fitted, values: dict[str, Any], replicates: int, key: Any, progress: bool
    ) -> LikelihoodRatio:
        from jaxcopas.inference.bootstrap import bootstrap_p_values

        replicates = whole_number(replicates, "replicates")
        held = profiles.held_values(values, fitted.engine.options, fitted.rows)
        rule = profiles.rule_for(fitted, held, "chi2")
        statistic, null = profiles.judge(rule, held[:, None])
        p_value = bootstrap_p_values(fitted, held, null, replicates, as_key(key), progress)
        return self._ratio(statistic, p_value, len(rule.names), "bootstrap", null)

    def bias_test(
        self,
        replicates: int = 999,
        key: Any = 0,
        progress: bool = True,
        *,
        calibration: str | None = None,
    ) -> LikelihoodRatio:
        """Test "no publication bias" (ρ = 0), by bootstrap from the random-effects fit.

        The statistic is that of ℓ*, which has more power, or with "chi2" the fit's own.
        """
        fitted = Rule(self._fitted, ["rho"], self._calibration(calibration)).likelihoods()[-1]
        return self._bootstrap(fitted, {"rho": 0.0}, replicates, key, progress)

    def _information(self, kind: str) -> Information:
        one_of(kind, "kind", ("observed",) if self.method == "em" else ("observed", "expected"))
        return Information(*self._remembered(information, kind))

    def information(self, kind: str = "observed") -> Information:
        """Ω at the fit: "observed", from the Hessian, or "expected", from the paper's formula.

        For the conditional likelihood it is V_c, and for EM Louis's information.
        """
        names, *arrays = self._information(kind)
        return Information(names, *map(self._out, arrays))

    def _covariance(self, kind: str, column: int = -1) -> np.ndarray:
        """With a warning if the variance of this parameter, by default θ, is missing."""
        found = self._information(kind)
        if problems := list(found.problem[np.isnan(found.covariance[:, column, column])]):
            count = len(found.problem)
            which = f" for {len(problems):,} of {count:,} data sets; in the first" * (count > 1)
            warn(f"there are no standard errors{which}: {problems[0]}")
        return found.covariance

    def covariance(self, kind: str = "observed") -> np.ndarray:
        """The asymptotic covariance of (N, α, γ1, γ2, ρ, τ, θ); see `information`."""
        return self._out(self._covariance(kind))

    def standard_errors(self, kind: str = "observed") -> Parameters:
        """Asymptotic standard errors. On a bound, or if Ω is singular, NaN and a warning."""
        variances = np.diagonal(self._covariance(kind), axis1=1, axis2=2)
        return Parameters(*map(self._out, np.sqrt(variances).T))

    def _by_study(self, values: np.ndarray) -> np.ndarray:
        return values

    def weights(self, kind: str | None = None) -> np.ndarray:
        """The p_i: "empirical" (the default for the full likelihood) or "ipw"."""
        from jaxcopas.inference.distributions import weights

        return self._by_study(weights(self._fitted, kind))

    def se_cdf(self, s: Any, kind: str | None = None) -> Any:
        """F̂(s), the distribution of standard errors among all studies; `kind` as for `weights`."""
        from jaxcopas.inference.distributions import cdf

        return self._out(cdf(self._fitted, s, kind, of_effects=False))

    def effect_cdf(self, t: Any, kind: str | None = None) -> Any:
        """Ĝ(t), the distribution of effects among all studies; `kind` as for `weights`."""
        from jaxcopas.inference.distributions import cdf

        return self._out(cdf(self._fitted, t, kind, of_effects=True))

    def influence(self, name: str = "theta") -> Influence:
        """The derivatives of an estimate with respect to each study's effect and se."""
        from jaxcopas.inference.influence import derivatives

        return Influence(*map(self._by_study, derivatives(self._fitted, name)))

    def leave_one_out(self) -> "BatchFit":
        """Exact refits, one without each study, in order of data set and then of study."""
        from jaxcopas.inference.influence import leave_one_out

        return BatchFit(leave_one_out(self._fitted))


class Fit(Result):
    """The fit of one data set; `studies` holds the data."""

    def __init__(self, fitted: Fitted, studies: Studies | None = None) -> None:
        super().__init__(fitted)
        self._studies = studies

    def _out(self, values: np.ndarray) -> Any:
        return values.item(0) if values.ndim == 1 else values[0]

    def _by_study(self, values: np.ndarray) -> np.ndarray:
        return values[self._fitted.engine.data.slots(self._fitted.rows)]

    @property
    def studies(self) -> Studies:
        if self._studies is None:
            self._studies = checked_studies(*self._fitted.engine.data.flat(self._fitted.rows))
        return self._studies

    @property
    def status(self) -> Status:
        return Status(self._fitted.status[0])

    @property
    def notes(self) -> list[str]:
        """Plain sentences on what the estimates rest on."""
        return fit_notes(self, profiles.rival_thetas(self._fitted))

    def to_frame(self, level: float = 0.95, *, calibration: str | None = None) -> Any:
        """A pandas data frame with one row a parameter: the estimate and its interval."""
        return export.fit_frame(summarise(self, level, calibration=calibration))

    def to_json(self, level: float = 0.95, *, calibration: str | None = None) -> str:
        """What ``jaxcopas fit --json`` prints: strict JSON with a format version."""
        return export.as_json(export.fit_record(summarise(self, level, calibration=calibration)))

    def _repr_html_(self) -> str:
        return export.as_html(self, export.fit_frame(summarise(self)) if self.converged else None)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name):.4g}" for name in Parameters._fields[::-1])
        head = (
            f"Fit({shown}, converged={self.converged}, no_selection={self.no_selection}, "
            f"active_bounds={self.active_bounds})"
        )
        return "\n- ".join([head, *self.notes])


class BatchFit(Result):
    """The fits of many data sets. Each field is an array, and ``fits[i]`` is a `Fit`."""

    @property
    def status(self) -> np.ndarray:
        """One `Status` code a data set."""
        return self._fitted.status

    @property
    def notes(self) -> list[str]:
        """What the method rests on. Each ``fits[i].notes`` adds what holds for that data set."""
        return method_notes(self)

    def to_frame(self) -> Any:
        """A pandas data frame with one row a data set."""
        return export.batch_frame(self)

    def to_json(self) -> str:
        """Strict JSON with a format version, and one list for each field."""
        return export.as_json(export.batch_record(self))

    def _repr_html_(self) -> str:
        return export.as_html(self, self.to_frame())

    def __len__(self) -> int:
        return len(self._fitted.rows)

    def __getitem__(self, index: int) -> Fit:
        if not isinstance(index, int | np.integer):
            raise TypeError("a batch is indexed by one whole number; slice its fields instead")
        return Fit(self._fitted.subset(np.array([range(len(self))[index]])))

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        head = (
            f"BatchFit({len(self):,} data sets: {self.converged.sum():,} converged, "
            f"{self.no_selection.sum():,} with no selection, {self.at_bound().sum():,} on a bound)"
        )
        return "\n- ".join([head, *self.notes])
