"""The questions that one can ask of a fit: intervals, profiles and tests."""

from copy import deepcopy
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.checks import normal_quantile, one_of, whole_number
from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.moderators import ModeratorValues
from jaxcopas.inference import profiles
from jaxcopas.inference.answers import (
    BoundFlags,
    Effect,
    Interval,
    LikelihoodRatio,
    Profile,
    Real,
    named_bounds,
)
from jaxcopas.inference.calibration import (
    Rule,
    answering,
    calibration_of,
    can_test_bias,
    has_profile,
    method_for,
)
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.options import CALIBRATIONS, ValuesByName
from jaxcopas.inference.ranges import interval_names
from jaxcopas.results.fields import Count, Flag
from jaxcopas.results.variances import Variances
from jaxcopas.runtime.keys import Key, as_key
from jaxcopas.search.problem import ASSUMPTIONS, Peaks

# The modules behind some methods load SciPy or trace new programs, so those import them on use.


class Questions(Variances[Real, Flag, Count]):
    """Each answer holds numbers for a `Fit`, and arrays for a `BatchFit`."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        # Profile intervals are kept, by their arguments. Each caller gets a copy.
        self._intervals: dict[tuple[str, float, str], tuple[np.ndarray, np.ndarray]] = {}

    def _profile_interval(self, name: str, cut: float, used: str) -> tuple[np.ndarray, np.ndarray]:
        if (key := (name, cut, used)) not in self._intervals:
            fitted = answering(self._fitted, [name], used)
            self._intervals[key] = profiles.profile_interval(fitted, *key)
        return deepcopy(self._intervals[key])

    @property
    def _interval_names(self) -> tuple[str, ...]:
        return interval_names(self._fitted.options)

    def _calibration(self, asked: str | None) -> str:
        return calibration_of(self._fitted.options, asked)

    def confint(
        self,
        name: str = "theta",
        level: float = 0.95,
        method: str | None = None,
        kind: str = "observed",
        *,
        calibration: str | None = None,
    ) -> Interval[Real]:
        """A confidence interval for one parameter.

        Parameters
        ----------
        name
            "theta", a slope, "tau", "N", "alpha", or one of the model's own, such as "rho".
        level
            The confidence level.
        method
            "profile", the default wherever the fit has a likelihood in the parameter, or "wald". A
            profile interval's ends are the outermost values that `lr_test` accepts.
        kind
            For a Wald interval, the "observed" or the "expected" information.
        calibration
            "adjusted" or "chi2". By default the fit's own.

        Returns
        -------
        Interval
            Its `lower_set_by` and `upper_set_by` name any bound of the region that an end rests on.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> np.round(fit.confint(), 2)
        array([-1.09,  0.37])
        """
        interval = self._interval(name, level, method, kind, calibration)
        if interval.method == "wald":
            self._warn_of_missing_variance(kind, name)
        return interval

    def _interval(
        self, name: str, level: float, method: str | None, kind: str, calibration: str | None
    ) -> Interval[Real]:
        cut, used = normal_quantile(level), self._calibration(calibration)
        if method is None:
            likelihood = method_for(self._fitted.options, [name], used)
            method = "profile" if has_profile(likelihood, used, name) else "wald"
        one_of(method, "method", ("profile", "wald"))
        if name in self._fitted.options.hold and name in self._interval_names:
            value = self._estimate(name)
            return Interval(value, value, level, method="held")
        one_of(name, "the parameter", self._interval_names if method == "profile" else self._names)
        if method == "profile":
            ends, flags = self._profile_interval(name, cut, used)
        else:
            counts: list[str] = ["N"] if self._fitted.options.has_papers_information else []
            if name not in (*counts, *self.information(kind).names):
                raise InputError(f"this fit gives {name} no standard error, so no Wald interval")
            column = self._names.index(name)
            margin = cut * np.sqrt(self._information(kind).covariance[:, column, column])
            ends = self._fitted.peak.parameters[:, column] + np.outer([-1, 1], margin)
            flags = np.zeros(ends.shape, int)
        lower, upper = map(self._out, ends)
        basis = used if method == "profile" else None
        return Interval(
            lower,
            upper,
            level,
            cast("list[BoundFlags]", list(map(self._out, flags))),
            method,
            basis,
        )

    def profile(
        self,
        name: str = "theta",
        values: ArrayLike | None = None,
        points: int = 41,
        *,
        calibration: str | None = None,
    ) -> Profile:
        """The profile log-likelihood of one parameter.

        Parameters
        ----------
        name
            As for `confint`.
        values, points
            Where to evaluate it. By default at so many `points` across the 99% interval.
        calibration
            "adjusted" or "chi2". By default the fit's own.

        Returns
        -------
        Profile
            The log-likelihood and the test statistic at each value.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> fit.profile("theta", [-1, 0]).statistic.round(1)
        array([3.4, 0.2])
        """
        used = self._calibration(calibration)
        if values is None:
            one_of(name, "the parameter", self._interval_names)
            cut = normal_quantile(0.99)
            (lower, upper), _ = self._profile_interval(name, cut, used)
            values = np.linspace(lower, upper, whole_number(points, "points", 2)).T
        curve = profiles.profile_curve(answering(self._fitted, [name], used), name, values, used)
        profile = Profile(name, *map(self._array, curve))
        profile.calibration = used
        return profile

    def lr_test(
        self,
        values: ValuesByName | None = None,
        /,
        *,
        calibration: str | None = None,
        replicates: int = 999,
        key: Key = 0,
        progress: bool = True,
        **named: ArrayLike,
    ) -> LikelihoodRatio[Real]:
        """Test given values of any of the parameters, with the others profiled out.

        Parameters
        ----------
        values, **named
            The hypothesis, as a dict or as in ``lr_test(theta=0.0)``.
        calibration
            "adjusted", "chi2" or "bootstrap", which draws data sets from the null fit. By default
            the fit's own.
        replicates, key, progress
            How many data sets the bootstrap draws, its seed or JAX key, and whether it shows a
            progress bar.

        Returns
        -------
        LikelihoodRatio
            Values that the data rule out, such as N < n, give an infinite statistic.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> round(fit.lr_test(theta=0).p_value, 2)
        0.65
        """
        from scipy.special import chdtrc

        values = {**(values or {}), **named}
        one_of(calibration or self.calibration, "calibration", (*CALIBRATIONS, "bootstrap"))
        fitted = answering(self._fitted, values, calibration or self.calibration)
        if calibration == "bootstrap":
            return self._bootstrap(fitted, values, replicates, key, progress)
        held = profiles.held_values(values, self._fitted.options, self._fitted.rows)
        rule = profiles.rule_for(fitted, held, self._calibration(calibration))
        statistic, null = profiles.judge(rule, held[:, None])
        for name in self.model.unidentifying():
            if not self.fixed_curve and (held[:, self._names.index(name)] == 0).any():
                warn(
                    f"{name} = 0 leaves the curve unidentified, so this test is not χ²: "
                    "use bias_test(), or --bias-test on the command line"
                )
        p_value = chdtrc(max(rule.df, 1), statistic[:, 0])
        return self._ratio(statistic, p_value, rule.df, rule.calibration, null)

    def _ratio(
        self, statistic: np.ndarray, p_value: np.ndarray, df: int, calibration: str, null: Peaks
    ) -> LikelihoodRatio:
        set_by = named_bounds(self._array(null.bounds & ASSUMPTIONS))
        numbers = self._out(statistic[:, 0]), self._out(p_value)
        return LikelihoodRatio(*numbers, df, calibration, set_by)

    def _bootstrap(
        self, fitted: Fitted, values: ValuesByName, replicates: int, key: Key, progress: bool
    ) -> LikelihoodRatio:
        from jaxcopas.inference.bootstrap import bootstrap_p_values

        replicates = whole_number(replicates, "replicates")
        held = profiles.held_values(values, fitted.options, fitted.rows)
        rule = profiles.rule_for(fitted, held, "chi2")
        statistic, null = profiles.judge(rule, held[:, None])
        p_value = bootstrap_p_values(fitted, held, null, replicates, as_key(key), progress)
        return self._ratio(statistic, p_value, rule.df, "bootstrap", null)

    def bias_test(
        self,
        replicates: int = 999,
        key: Key = 0,
        progress: bool = True,
        *,
        calibration: str | None = None,
    ) -> LikelihoodRatio[Real]:
        """Test "no publication bias", by bootstrap from the fit without it.

        The model says which values mean no bias: for the Copas model, ρ = 0.

        Parameters
        ----------
        replicates, key, progress
            How many data sets the bootstrap draws, its seed or JAX key, and whether it shows a
            progress bar.
        calibration
            With "adjusted" the statistic is that of the adjusted likelihood ℓ*, which has more
            power, and with "chi2" that of the fit's own. By default the fit's calibration.

        Returns
        -------
        LikelihoodRatio
            The statistic and its bootstrap p-value.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> fit.bias_test(replicates=19, progress=False).p_value
        0.05
        """
        if not self.model.selects:
            raise InputError("this model has no selection, so it cannot test for publication bias")
        if not (values := self.model.without_bias()):
            raise InputError(
                "only you know which values of your model's parameters mean no bias; test them "
                'with lr_test(..., calibration="bootstrap")'
            )
        if not can_test_bias(self._fitted):
            raise InputError(
                f"without bias the {self.model.noun} model publishes every study, and some are "
                "known to be missing, so it has no test; the average's bf_selection compares "
                "selection with studies lost at random"
            )
        fitted = Rule(self._fitted, list(values), self._calibration(calibration)).likelihoods()[-1]
        return self._bootstrap(fitted, values, replicates, key, progress)

    def effect_at(
        self, values: ModeratorValues | None = None, /, *, level: float = 0.95, **named: float | str
    ) -> Effect[Real]:
        """The corrected effect at given values of the moderators.

        Parameters
        ----------
        values, **named
            A value for each moderator, as a dict or as in ``effect_at(year=1990)``.
        level
            The confidence level.

        Returns
        -------
        Effect
            The estimate, its interval and the test that it is 0.

        Examples
        --------
        >>> studies = jc.load_example("egger2001")
        >>> fit = jc.fit(studies.y, studies.se, moderators={"order": np.arange(16)})
        >>> round(fit.effect_at(order=15).theta, 2)
        0.07
        """
        return self._effect_at(self._fitted.data.coding.row({**(values or {}), **named}), level)

    def _effect_at(
        self, origin: np.ndarray, level: float, calibration: str | None = None
    ) -> Effect[Real]:
        moved = type(self)(measured_from(self._fitted, origin))
        interval = moved.confint("theta", level, calibration=calibration)
        return Effect(
            moved.theta, interval, moved.lr_test(theta=0, calibration=calibration).p_value
        )
